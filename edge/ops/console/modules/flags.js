// Each flag's rules in words, with the usage that SDKs have reported.

import { callFor } from "./admin.js";
import { element, expandable } from "./dom.js";
import { counted } from "./words.js";

const usageOf = (flag, { usage }) => (Object.hasOwn(usage, flag.name) ? usage[flag.name] : null);

function flagRow(flag, data) {
  const summary = [element("b", "", flag.name)];
  if (flag.is_off) summary.push(element("span", "", "switched off"));
  if (flag.override) summary.push(element("span", "hint", flag.override));
  if (flag.borrowed_from) summary.push(element("span", "", `borrowed from ${flag.borrowed_from}`));

  const usage = usageOf(flag, data);
  let usageText = "no usage reported";
  if (usage) {
    usageText = `reported ${usage.true.toLocaleString()} on, ${usage.false.toLocaleString()} off`;
  }
  summary.push(element("span", "quiet", usageText));

  const lines = flag.rules.map((rule) => element("li", "", rule));
  if (flag.hidden_from.length > 0) {
    lines.push(element("li", "hint", `Hidden from ${flag.hidden_from.join(" and ")} keys.`));
  }
  return expandable(`flags/${flag.name}`, summary, element("ul", "", ...lines));
}

export const flagsView = {
  filters: {
    "Switched on": (flag) => !flag.is_off,
    "Switched off": (flag) => flag.is_off,
    "Overridden": (flag) => Boolean(flag.override),
    "In use": (flag, data) => usageOf(flag, data) !== null,
    "No usage reported": (flag, data) => usageOf(flag, data) === null,
  },
  load: async (environment) => ({ usage: {}, ...(await callFor(environment, "flags")) }),
  loadOften: (environment) => callFor(environment, "usage"),
  rows: (data) => data.flags,
  matches: (flag, search) => flag.name.toLowerCase().includes(search),
  row: flagRow,
  count: (shown, data) => `${shown.toLocaleString()} of ${counted(data.flags.length, "flag")}`,
};
