-- wrk script. Arguments: a file of requests (user's token, method, path, body and key, split by tabs),
-- the first lap's number, then headers. Text between << and >> in a path is sent as base64url.
local lines, tokens, sent, first_lap, headers = {}, {}, 0, 0, {}
local alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"

local function base64url(text)
  local out = {}
  text = text .. string.rep(" ", -#text % 3)
  for i = 1, #text, 3 do
    local a, b, c = text:byte(i, i + 2)
    local n = a * 65536 + b * 256 + c
    for shift = 18, 0, -6 do
      local digit = bit.band(bit.rshift(n, shift), 63) + 1
      out[#out + 1] = alphabet:sub(digit, digit)
    end
  end
  return table.concat(out)
end

function init(args)
  for line in io.lines(args[1]) do
    local token, rest = line:match("([^\t]*)\t(.*)")
    lines[#lines + 1] = rest
    tokens[#lines] = token ~= "" and token or nil
  end
  first_lap = tonumber(args[2])
  for i = 3, #args do
    local name, value = args[i]:match("([^:]+): (.*)")
    headers[name] = value
  end
end

function request()
  local lap = first_lap + math.floor(sent / #lines)
  local line = lines[sent % #lines + 1]:gsub("LAP", lap > 0 and lap .. "." or "")
  headers["X-User-Token"] = tokens[sent % #lines + 1]
  sent = sent + 1
  local method, path, body, key = line:match("([^\t]*)\t([^\t]*)\t([^\t]*)\t(.*)")
  headers["Authorization"] = key
  return wrk.format(method, (path:gsub("<<(.*)>>", base64url)), headers, body ~= "" and body or nil)
end

function done(summary, latency)
  local e = summary.errors
  io.write(string.format("RESULT %d %d %d %d %d\n", summary.requests, e.connect + e.read + e.write + e.status,
    latency:percentile(99), latency.max, summary.duration))
end
