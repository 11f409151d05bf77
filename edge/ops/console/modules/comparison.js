// The flags to which another environment gives other results, for the requests that are compared.

import { callFor } from "./admin.js";
import { element } from "./dom.js";
import { counted } from "./words.js";

const HOW_TO_START =
  "This environment is compared with no other. To compare its requests, set compare_with.";

// By environment: each flag's count when the view was first loaded. The counters never go back, so
// this is what shows that a flag has been mended.
const countsAtFirst = new Map();

async function load(environment) {
  const data = await callFor(environment, "comparison");
  const differences = new Map(Object.entries(data.differences));
  if (!countsAtFirst.has(environment)) countsAtFirst.set(environment, differences);

  const flags = [...differences].map(([name, count]) => {
    const atFirst = countsAtFirst.get(environment).get(name) ?? 0;
    return { name, count, recent: Math.max(0, count - atFirst) };
  });
  flags.sort((a, b) => b.count - a.count || a.name.localeCompare(b.name));
  return { ...data, flags, compared: data.requests.same + data.requests.different };
}

function flagRow({ name, count, recent }, { compared }) {
  const share = (count / compared).toLocaleString(undefined, {
    style: "percent",
    maximumSignificantDigits: 2,
  });
  return element(
    "div",
    "card",
    element("b", "", name),
    " ",
    element("span", "bad", `differed in ${counted(count, "request")} (${share})`),
    element("div", "quiet", `${recent.toLocaleString()} since this page was opened`),
  );
}

function summary(_shown, { other, requests, compared, flags }) {
  if (other === null) return HOW_TO_START;

  let text = `${counted(compared, "request")} compared with ${other}`;
  if (requests.skipped > 0) text += `, and ${requests.skipped.toLocaleString()} skipped`;
  if (flags.length === 0) return `${text}. No flag has differed.`;
  return `${text}. ${counted(flags.length, "flag")} differed; flag-edge compare says why.`;
}

export const comparisonView = {
  filters: { "Still differing": (flag) => flag.recent > 0 },
  load,
  loadOften: load,
  rows: (data) => data.flags,
  matches: (flag, search) => flag.name.toLowerCase().includes(search),
  row: flagRow,
  count: summary,
};
