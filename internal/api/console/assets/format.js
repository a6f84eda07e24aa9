// Figures and names as people read them.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const short = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

export const count = (n) => whole.format(n);
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;
export const rate = (n) => (n >= 100 ? count(n) : short.format(Math.round(n * 10) / 10));
export const percent = (fraction) => `${Math.round(100 * fraction)}%`;
export const sum = (items, of = (n) => n) => items.reduce((total, item) => total + of(item), 0);
export const words = (name) => name.replaceAll("_", " ");
export const tableID = (name) => name.slice(name.lastIndexOf("/") + 1);
export const namespace = (name) => `${name.split("/")[1]} / ${name.split("/")[3]}`;
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  // 1,000 of a unit is shown in the next, which keeps to three figures.
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(bytes * 1.025, 1)) / 10));
  return `${short.format(bytes / 1024 ** power)} ${units[power]}`;
}

export function duration(seconds) {
  if (seconds < 1) return `${short.format(Math.round(seconds * 1e4) / 10)} ms`;
  if (seconds < 120) return `${short.format(seconds)} s`;
  return seconds < 7200 ? `${short.format(seconds / 60)} min` : `${short.format(seconds / 3600)} h`;
}

// elide cuts the middle out of a long key, since neighbours tend to differ at the end.
export function elide(text, most) {
  const chars = [...text];
  if (chars.length <= most) return text;
  const head = Math.floor((most - 1) / 2);
  return `${chars.slice(0, head).join("")}…${chars.slice(head + 1 - most).join("")}`;
}

// timeTicks returns about wanted round times between two, in milliseconds.
export function timeTicks(from, until, wanted) {
  const steps = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
  const least = (until - from) / 1000 / Math.max(wanted, 1);
  const step = 1000 * (steps.find((seconds) => seconds >= least) ?? 86400 * Math.ceil(least / 86400));
  const ticks = [];
  for (let at = Math.ceil(from / step) * step; at <= until; at += step) ticks.push(at);
  return ticks;
}
