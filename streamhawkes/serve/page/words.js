// Numbers, times and addresses as the page writes them. The API gives a date as text, and a time
// that is no date as a number. Here both are numbers, and a `clock` says which kind they are.

const UNITS = [["year", 31557600], ["day", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3], ["µs", 1e-6]];
const AGES = 1000 * UNITS[0][1];

export function number(value, digits = 3) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(1);
  if (size >= 1e6) return value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
  if (size >= 100) return Math.round(value).toLocaleString("en");
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

export function counted(count, noun) {
  return `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
}

export function signed(value) {
  return value == null ? "–" : `${value < -0.05 ? "−" : "+"}${Math.abs(value).toFixed(1)}`;
}

export function duration(seconds) {
  if (seconds < 1e-6) return "0 s";
  const [unit, size] = UNITS.find(([, size]) => seconds >= size);
  const amount = number(seconds / size, 2);
  return `${amount} ${unit}${size >= 86400 && amount !== "1" ? "s" : ""}`;
}

export function instant(time) {
  return typeof time === "string" ? Date.parse(time) / 1000 : time;
}

/** The feed's clock, from its status. */
export function clockOf(status) {
  const isDated = typeof status.time === "string", now = instant(status.time);
  // Times of day without a date are on the first day of 1970, and in no zone.
  const hasDays = Math.abs(now) > 2 * 86400, timeZone = hasDays ? undefined : "UTC";
  const write = (time, form) => new Date(time * 1000).toLocaleString("en-GB", { timeZone, ...form });
  const length = (value) => (isDated ? duration(value) : number(value));
  const minutes = { hour: "2-digit", minute: "2-digit" }, day = { day: "numeric", month: "short" };
  const isThisYear = new Date(now * 1000).getFullYear() === new Date().getFullYear();
  const date = { weekday: "short", ...day, year: isThisYear ? undefined : "numeric" };
  return {
    isDated, now, length,
    offset: isDated && hasDays ? new Date(now * 1000).getTimezoneOffset() * 60 : 0,
    ago(time) {
      const age = now - instant(time);
      return age > (isDated ? 1 : 0) ? `${length(age)} ago` : "just now";
    },
    full(time) {
      if (!isDated) return instant(time).toLocaleString("en", { maximumFractionDigits: 3 });
      return write(instant(time), { ...(hasDays && date), ...minutes, second: "2-digit" });
    },
    /** A label on an axis whose labels are `step` apart. */
    label(time, step) {
      if (!isDated) return time.toLocaleString("en", { maximumSignificantDigits: 12 });
      if (step < 1) return write(time, { minute: "2-digit", second: "2-digit", fractionalSecondDigits: 3 });
      if (step < 60) return write(time, { ...minutes, second: "2-digit" });
      const text = write(time, minutes);
      return hasDays && (step >= 86400 || text === "00:00") ? write(time, day) : text;
    },
    rarity(between) {
      if (isDated && between > AGES) return "Rarer than once in 1,000 years";
      return `As rare as once in ${length(between)}`;
    },
  };
}

export function nameOf(key) {
  return key == null ? "The stream" : key === "" ? "(empty key)" : key;
}

/** A path with a query, from which what is null is left out. */
export function address(path, query = {}) {
  const text = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null)).toString();
  return text ? `${path}?${text}` : path;
}

export function linkTo({ key, partition }) {
  return address("#/key", { key, partition });
}
