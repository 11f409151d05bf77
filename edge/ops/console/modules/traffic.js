// Requests, refusals and usage over the last minutes, and who is being refused.

import { callAdmin } from "./admin.js";
import { $, element, updateChildren } from "./dom.js";
import { counted, duration, moment } from "./words.js";

const CHARTS = [
  { counter: "requests", title: "Requests from SDKs", className: "" },
  { counter: "evaluations", title: "Flag uses that SDKs report", className: "" },
  { counter: "refusals", title: "Refused keys", className: "bad" },
  { counter: "failures", title: "Failed requests (5xx)", className: "bad" },
];
const CAUSES = {
  missing: "No key was sent.",
  unknown: "No environment lists this key.",
  revoked: "It has been revoked in Unleash.",
  rejected: "Unleash does not accept it: it is revoked, expired or mistyped.",
  wrong_kind: "It is the wrong kind of key for this route.",
  unchecked: "It is new here, and Unleash could not check it.",
};

function svgElement(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// The rate a second between each sample and the one before it.
function ratesOf(samples, counter) {
  return samples.slice(1).map((sample, index) => {
    const before = samples[index];
    const seconds = Math.max(sample.at - before.at, 1);
    // A total can fall, as when a flag is deleted.
    return Math.max(0, sample[counter] - before[counter]) / seconds;
  });
}

const perSecond = (rate) => `${rate.toLocaleString(undefined, { maximumFractionDigits: 1 })}/s`;

function chart({ counter, title, className }, samples) {
  const rates = ratesOf(samples, counter);
  const peak = Math.max(...rates);
  const last = rates.length - 1;
  const points = rates.map((rate, index) => `${index},${1 - rate / (peak || 1)}`).join(" ");

  const drawing = svgElement(
    "svg",
    {
      class: peak > 0 ? className : "",
      viewBox: `0 0 ${last} 1`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `${title}: ${perSecond(rates[last])} now, ${perSecond(peak)} at most`,
    },
    svgElement("polygon", { points: `0,1 ${points} ${last},1` }),
    svgElement("polyline", { points }),
  );

  const span = duration(samples.at(-1).at - samples[1].at);
  const axis = [`${span} ago`, `peak ${perSecond(peak)}`, "now"];
  return element(
    "div",
    "card",
    element("div", "chart-heading", element("b", "", title), perSecond(rates[last])),
    drawing,
    element("div", "chart-axis quiet", ...axis.map((text) => element("span", "", text))),
  );
}

function refusedCard({ fingerprint, cause, environment, route, count, last_at: lastAt }) {
  const place = environment ? `${route}, for ${environment}` : route;
  return element(
    "div",
    "card",
    element("code", "", fingerprint || "(none)"),
    " ",
    element("b", "bad", CAUSES[cause]),
    element("div", "quiet", `${counted(count, "request")}; the last on ${place}, at ${moment(lastAt)}`),
  );
}

export const trafficView = {
  load: () => callAdmin("traffic"),
  loadOften: () => callAdmin("traffic"),

  draw(data) {
    const { samples = [], refused_keys: refused = [] } = data ?? {};
    let charts = [element("p", "quiet", "The charts appear once this instance has run for 10 s.")];
    if (samples.length > 2) charts = CHARTS.map((description) => chart(description, samples));
    updateChildren($("#charts"), data ? charts : []);

    const none = element("div", "card", "None since this instance started.");
    updateChildren($("#refused"), refused.length > 0 || !data ? refused.map(refusedCard) : [none]);
  },
};
