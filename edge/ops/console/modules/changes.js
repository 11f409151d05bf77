// The timeline: each change, in words.

import { callFor } from "./admin.js";
import { element } from "./dom.js";
import { clockTime, counted, moment } from "./words.js";

// A change that may be this much older than its arrival gets both times.
const UNSURE_SECONDS = 5;

function itemLines({ kind, name, action, lines }) {
  const title = element("b", "", kind === "segment" ? `segment ${name}` : name);
  if (action === "changed" && lines.length === 1) {
    return [element("li", "", title, `: ${lines[0]}`)];
  }

  const heading = element("li", "", title, action === "changed" ? ":" : ` was ${action}`);
  const lineClass = action === "removed" ? "depth-1 quiet" : "depth-1";
  return [heading, ...lines.map((line) => element("li", lineClass, line))];
}

export function changeLines({ items, more_items: more }) {
  const lines = items.flatMap(itemLines);
  if (more > 0) lines.push(element("li", "quiet", `and ${more.toLocaleString()} more`));
  if (lines.length === 0) lines.push(element("li", "quiet", "No flag or segment changed."));
  return lines;
}

function changeCard(change) {
  const card = element("div", "card", element("span", "quiet", moment(change.at)));
  if (change.at - change.earliest > UNSURE_SECONDS) {
    const text = `It arrived after a gap, and was made at some time since ${clockTime(change.earliest)}.`;
    card.append(element("p", "quiet", text));
  }
  card.append(element("ul", "", ...changeLines(change)));
  return card;
}

export const changesView = {
  filters: {},
  load: (environment) => callFor(environment, "timeline"),
  rows: (data) => data.changes,
  // A segment's lines name the flags that use it.
  matches: (change, search) =>
    change.items.some(({ name, lines }) => [name, ...lines].join("\n").toLowerCase().includes(search)),
  row: changeCard,
  count: (shown, { changes, since }) =>
    `${shown} of ${counted(changes.length, "change")} since ${clockTime(since)}`,
};
