// A card for each environment: where its flags come from, and what is wrong.

import { element } from "./dom.js";
import { counted, duration, moment } from "./words.js";

function describeSource({ age_seconds: age, silent_seconds: silence, source, mode, last_error }) {
  if (age === null) return "No flags yet";
  if (source === "backup") return `Serving from the backup, which is ${duration(age)} old`;
  if (last_error?.ongoing || mode === "reconnecting") {
    return `Not in sync: the flags are ${duration(age)} old`;
  }

  if (source === "file") return "In sync with its file";
  if (mode === "streaming") return `Streaming, last heard from ${duration(silence)} ago`;
  return `Polling, last checked ${duration(age)} ago`;
}

function isHealthy({ age_seconds: age, source, mode, last_error }) {
  return age !== null && source !== "backup" && mode !== "reconnecting" && !last_error?.ongoing;
}

const MAX_OVERRIDE_LINES = 5;

function firstLines(texts, className) {
  const shown = texts.slice(0, MAX_OVERRIDE_LINES);
  if (texts.length > shown.length) shown.push(`and ${texts.length - shown.length} more`);
  return shown.map((text) => element("span", className, text));
}

function overrideLines({ in_force: inForce, problems, error }) {
  const errors = error ? [`The last good overrides stay in force: ${error}`] : [];
  return [...firstLines(inForce, "hint"), ...firstLines([...errors, ...problems], "bad")];
}

export function environmentCard(name, status) {
  const totals = `${counted(status.flags, "flag")}, ${counted(status.streams, "stream")}`;
  const card = element(
    "button",
    "",
    element("b", "", name),
    element("span", "quiet", `${status.vendor}: ${totals}`),
    element("span", isHealthy(status) ? "good" : "bad", describeSource(status)),
  );

  if (status.overrides) card.append(...overrideLines(status.overrides));
  if (status.borrow) {
    const text = `Borrows ${counted(status.borrow.flags.length, "flag")} from ${status.borrow.from}`;
    card.append(element("span", "quiet", text));
  }
  if (status.problems.lender_has_no_flags) {
    card.append(element("span", "bad", `Its keys get 503, as ${status.borrow.from} has no flags`));
  }
  if (status.polling_reason) {
    card.append(element("span", "quiet", `It polls, as ${status.polling_reason}`));
  }
  if (status.compare_with) {
    card.append(element("span", "quiet", `Compared with ${status.compare_with}`));
  }

  const error = status.last_error;
  if (error) {
    const heading = error.ongoing ? "Failing, last at" : "Recovered from an error at";
    const text = `${heading} ${moment(Date.parse(error.at) / 1000)}: ${error.message}`;
    card.append(element("span", error.ongoing ? "bad" : "quiet", text));
  }
  for (const job of status.failing_jobs) {
    card.append(element("span", "bad", `The job "${job}" keeps failing; the log says where`));
  }
  if (status.backup_error) {
    card.append(element("span", "bad", `Backup: ${status.backup_error}`));
  }
  if (status.sdk_store?.behind_seconds > 0) {
    const cause = status.sdk_store.error ?? "they have not been written yet";
    card.append(element("span", "bad", `The flags in Redis are behind: ${cause}`));
  }
  const segments = status.big_segments;
  if (segments && (segments.status !== "HEALTHY" || segments.error)) {
    const text = `Big segments: ${segments.error ?? "not filled yet, or out of date"}`;
    card.append(element("span", "bad", text));
  }
  if (status.identity?.error) {
    const effect = status.identity.keys ? "The last signing keys stay" : "No token can be verified";
    card.append(element("span", "bad", `${effect}: ${status.identity.error}`));
  }
  if (status.revoked_tokens > 0) {
    const text = `SDKs have sent ${counted(status.revoked_tokens, "revoked token")}; see Traffic`;
    card.append(element("span", "bad", text));
  }
  return card;
}
