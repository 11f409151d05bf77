// What one user gets and why, and when that last changed.

import { callAdmin } from "./admin.js";
import { changeLines } from "./changes.js";
import { $, element, expandable, updateChildren } from "./dom.js";
import { isUrl, questionFor } from "./request.js";
import { clockTime, counted, moment } from "./words.js";

const isHidden = (decision) => decision.reason === "HIDDEN";

function stepLine({ depth, holds, text }) {
  const line = element("li", `depth-${depth}`, text);
  if (holds !== null) line.prepend(element("b", holds ? "good" : "bad", holds ? "✓ " : "✗ "));
  return line;
}

function valueText(decision) {
  if (isHidden(decision)) return "hidden";
  if (decision.value === null) return `no value (${decision.variant})`;
  return JSON.stringify(decision.value);
}

function decisionRow(decision) {
  const { flag, value, summary, steps, hints, sdk_gets: sdkGets } = decision;
  const summaryParts = [
    element("b", "", flag),
    element("code", value === true ? "good" : "", valueText(decision)),
    element("span", "quiet", [summary, ...hints.slice(0, 1)].join(" ")),
  ];

  const lines = [...steps.map(stepLine), ...hints.map((hint) => element("li", "hint", hint))];
  if (sdkGets) {
    lines.push(element("li", "cause", "The SDK gets ", element("code", "", sdkGets)));
  } else if (sdkGets === "") {
    lines.push(element("li", "cause", "The SDK's reply leaves this flag out."));
  }
  return expandable(`user/${flag}`, summaryParts, element("ul", "", ...lines));
}

function readingLines({ environment, request, notes, context }) {
  let text = `Read as ${request.api}'s ${request.method} ${request.route}, in ${environment}`;
  if (request.key) text += `, with key ${request.key}`;

  const asRead = element("p", "", element("code", "", JSON.stringify(context)));
  return [
    expandable("reading", [element("span", "quiet", text)], "The rules see this context:", asRead),
    ...notes.map((note) => element("p", "hint", note)),
  ];
}

function hitCard({ at, results, change }, index) {
  const heading = index === 0 ? "This user's results last changed at" : "Before that, at";
  const lines = results.map(({ flag, before, after }) =>
    element("li", "", element("b", "", flag), " ", element("code", "", `${before} → ${after}`)),
  );

  let cause = [element("li", "", "A date in a rule passed.")];
  if (change) cause = [element("li", "quiet", "The change that did it:"), ...changeLines(change)];
  return element(
    "div",
    "card",
    `${heading} ${moment(at)}`,
    element("ul", "", ...lines),
    element("ul", "cause", ...cause),
  );
}

function historyCards(history) {
  if (!history) return [element("div", "card quiet", "Looking through the changes…")];
  if (history.problem) return [element("div", "card bad", history.problem)];

  const since = clockTime(history.since);
  if (history.hits.length === 0) {
    const text = `No change has touched this user's results since ${since}, where the record begins.`;
    return [element("div", "card", text)];
  }

  const [latest, ...earlier] = history.hits.map(hitCard);
  const label = `${counted(earlier.length, "earlier change")} to them, since ${since}`;
  if (earlier.length === 0) return [latest];
  return [latest, expandable("earlier", [element("span", "quiet", label)], ...earlier)];
}

function currentQuestion(environment) {
  const question = questionFor({
    pasted: $("#context").value.trim(),
    key: $("#sdk-key").value.trim(),
    address: $("#address").value.trim(),
    token: $("#token").value.trim(),
    body: $("#body").value.trim(),
  });
  return { ...question, environment };
}

export const userView = {
  filters: {
    "True": (decision) => decision.value === true,
    "False": (decision) => decision.value === false,
    "Another value": (decision) => decision.value !== null && typeof decision.value !== "boolean",
    "No value": (decision) => decision.value === null && !isHidden(decision),
    "Hidden": isHidden,
    "Overridden": (decision) => decision.override !== null,
    "With a hint": (decision) => decision.hints.length > 0,
  },
  inputs: currentQuestion,
  load: (environment) => callAdmin("explain", currentQuestion(environment)),

  // It takes longer, and so follows the results.
  async loadAfter(environment) {
    try {
      return { history: await callAdmin("history", currentQuestion(environment)) };
    } catch (error) {
      return { history: { problem: error.message } };
    }
  },

  rows: (data) => data.decisions,
  matches: (decision, search) => decision.flag.toLowerCase().includes(search),
  row: decisionRow,
  count: (shown, data) => `${shown.toLocaleString()} of ${counted(data.decisions.length, "flag")}`,

  draw(data) {
    const pasted = $("#context").value.trim();
    $("#body-field").hidden = !isUrl(pasted);
    updateChildren($("#reading"), data && pasted ? readingLines(data) : []);
    updateChildren($("#history"), data && pasted ? historyCards(data.history) : []);
  },
};
