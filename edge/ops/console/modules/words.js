// Times and numbers, in words.

const MINUTE = 60;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;

export function duration(seconds) {
  if (seconds < MINUTE) return `${Math.round(seconds)} s`;
  if (seconds < 2 * HOUR) return `${Math.round(seconds / MINUTE)} min`;
  if (seconds < 2 * DAY) return `${Math.round(seconds / HOUR)} h`;
  return `${Math.round(seconds / DAY)} days`;
}

// In the reader's own time zone, which is named. The day is left out if it is today.
export function clockTime(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  const options = { hour: "2-digit", minute: "2-digit", second: "2-digit", timeZoneName: "short" };
  if (date.toDateString() !== new Date().toDateString()) {
    Object.assign(options, { day: "numeric", month: "short" });
  }
  return date.toLocaleString(undefined, options);
}

export function moment(unixSeconds) {
  const seconds = Date.now() / 1000 - unixSeconds;
  const ago = seconds < MINUTE ? "just now" : `${duration(seconds)} ago`;
  return `${clockTime(unixSeconds)}, ${ago}`;
}

export function counted(count, noun) {
  return `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
}
