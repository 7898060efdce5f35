// Numbers and times, for people.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const precise = new Intl.NumberFormat("en", { maximumSignificantDigits: 6 });
const clock = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
const calendar = new Intl.DateTimeFormat("en-GB", { month: "short", day: "numeric" });

export const NONE = "–";

export const number = (value) => (value === null || value === undefined ? NONE : compact.format(value));
export const exact = (value) => (value === null ? "no value" : precise.format(value));
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
export const sentence = (text) => text[0].toUpperCase() + text.slice(1);
export const sum = (values) => values.reduce((total, value) => total + value, 0);

export function duration(seconds) {
  if (seconds === null || seconds === undefined) return NONE;
  if (seconds >= 120) return `${+(seconds / 60).toFixed(1)} min`;
  if (seconds >= 0.9995) return `${+seconds.toPrecision(3)} s`;
  return `${+(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
}

/** Of Unix seconds or an ISO date. The day is left out if it is today. */
export function time(moment) {
  const date = new Date(typeof moment === "number" ? moment * 1000 : moment);
  const today = date.toDateString() === new Date().toDateString();
  return today ? clock.format(date) : `${calendar.format(date)} ${clock.format(date)}`;
}
