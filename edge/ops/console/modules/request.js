// Reads what was pasted into the question that /admin/explain takes.

const SHELL_WORD = /(?:\$'(?:[^'\\]|\\.)*'|'[^']*'|"(?:[^"\\]|\\.)*"|\\.|[^\s'"\\])+/gs;
const QUOTED_PART = /\$'((?:[^'\\]|\\.)*)'|'([^']*)'|"((?:[^"\\]|\\.)*)"|\\(.)/gs;
const BODY_OPTIONS = ["-d", "--data", "--data-raw", "--data-binary", "--json"];

export const isUrl = (text) => /^(https?:|\/)/.test(text);

// Browsers write $'...' for text with quotes, line breaks or other scripts in it.
function withoutEscapes(text) {
  return text.replace(/\\(?:u([0-9a-f]{4})|x([0-9a-f]{2})|(.))/gis, (_, wide, narrow, letter) => {
    if (letter) return { n: "\n", r: "\r", t: "\t" }[letter] ?? letter;
    return String.fromCharCode(parseInt(wide ?? narrow, 16));
  });
}

function shellWords(command) {
  const words = command.replace(/\\\r?\n/g, " ").match(SHELL_WORD) ?? [];
  return words.map((word) =>
    word.replace(QUOTED_PART, (_, escaped, single, double, character) => {
      if (escaped !== undefined) return withoutEscapes(escaped);
      return single ?? double?.replace(/\\(["\\$`])/g, "$1") ?? character;
    }),
  );
}

function readCurl(command) {
  const question = { headers: {} };
  const words = shellWords(command);
  for (const [index, word] of words.entries()) {
    const option = words[index - 1];
    if (option === "-H" || option === "--header") {
      const [name, ...value] = word.split(":");
      question.headers[name] = value.join(":").trim();
    } else if (option === "-b" || option === "--cookie") {
      question.headers.Cookie = word;
    } else if (BODY_OPTIONS.includes(option)) {
      question.body = word;
    } else if (isUrl(word) && !question.url) {
      // Browsers escape the brackets, which curl would take for a range.
      question.url = word.replace(/\\([[\]{}])/g, "$1");
    }
  }
  return question;
}

export function questionFor({ pasted, key, address, token, body }) {
  let question = { body: pasted || "{}" };
  if (pasted.startsWith("curl ")) {
    question = readCurl(pasted);
  } else if (isUrl(pasted)) {
    question = { url: pasted };
    if (body) question.body = body;
  }

  if (key) question.key = key;
  if (address) question.address = address;
  if (token) question.token = token;
  return question;
}
