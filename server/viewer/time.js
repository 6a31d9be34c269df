// The clock, local or UTC, and reading a span of time in a person's words.

const CLOCK = "sealtrail.clock";
const DAY = 86_400_000;
/** @type {Record<string, number>} */
const UNITS = {
  minute: 60_000,
  hour: DAY / 24,
  day: DAY,
  week: 7 * DAY,
  month: 30 * DAY,
  year: 365 * DAY,
};

export function isLocal() {
  return localStorage.getItem(CLOCK) === "local";
}

/** @param {boolean} local */
export function useLocal(local) {
  localStorage.setItem(CLOCK, local ? "local" : "utc");
}

export function zoneName() {
  return isLocal() ? Intl.DateTimeFormat().resolvedOptions().timeZone : "UTC";
}

/** @param {string | number} time RFC 3339, or milliseconds */
export function clock(time) {
  const date = new Date(time);
  if (Number.isNaN(date.getTime())) return `${time}`;
  const shift = isLocal() ? date.getTimezoneOffset() * 60_000 : 0;
  return new Date(date.getTime() - shift).toISOString().replace("T", " ").slice(0, -5);
}

/**
 * A month, a day, or a moment, which has no length.
 * @param {string} text
 * @returns {[number, number] | undefined}
 */
function dated(text) {
  const form =
    /^(\d{4}-\d\d)(?:-(\d\d)(?:[t ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(z|[+-]\d\d:\d\d)?)?)?$/;
  const [, month, day, time, zone = isLocal() ? "" : "z"] = form.exec(text) ?? [];
  const [date, next] = [`${month}-${day ?? "01"}`, new Date(`${month}-${day ?? "01"}T00:00Z`)];
  // Date takes 30 February for a day in March.
  if (!month || next.toJSON()?.slice(0, 10) !== date) return undefined;
  const at = (/** @type {string} */ it) =>
    Date.parse(`${it}T${time ?? "00:00"}${zone.toUpperCase()}`);
  if (!day) next.setUTCMonth(next.getUTCMonth() + 1);
  else if (!time) next.setUTCDate(next.getUTCDate() + 1);
  return Number.isNaN(at(date)) ? undefined : [at(date), at(next.toJSON().slice(0, 10))];
}

/**
 * @param {string} text
 * @returns {[number, number] | undefined}
 */
function period(text) {
  const now = Date.now();
  const today = clock(now).slice(0, 10);
  if (text === "now") return [now, Infinity];
  if (text === "today") return dated(today);
  if (text === "yesterday") return dated(new Date(Date.parse(today) - DAY).toJSON().slice(0, 10));
  const [, number, word] = /^(?:last |past )?(\d{0,4}) ?([a-z]+?)s?(?: ago)?$/.exec(text) ?? [];
  const unit = word && Object.entries(UNITS).find(([name]) => name.startsWith(word));
  return unit ? [Math.max(0, now - Number(number || 1) * unit[1]), Infinity] : dated(text);
}

/**
 * The start and the end of "last week", "24h", "2024-01-15" or "A to B".
 * @param {string?} words
 * @returns {{from?: string, to?: string}}
 */
export function span(words) {
  if (!words) return {};
  const parts = words
    .toLowerCase()
    .replace(/^since /, "")
    .split(/ +to +/)
    .map(period);
  const [first, last] = [parts[0], parts.at(-1)];
  if (!first || !last || parts.length > 2) {
    throw new Error(
      "Write a time like last week, yesterday, 24h, 2024-01-15, or 2024-01-15 09:00 to 2024-01-16.",
    );
  }
  const isOpen = /^since /i.test(words) || (parts.length === 1 && first[0] === first[1]);
  // In "7d to 2d", the end is where "2d" starts.
  const ago = parts.length === 2 && last[1] === Infinity;
  const end = isOpen ? Infinity : last[ago ? 0 : 1];
  if (end <= first[0]) throw new Error("That span of time ends before it starts.");
  const from = new Date(first[0]).toJSON();
  return end === Infinity ? { from } : { from, to: new Date(end).toJSON() };
}

/**
 * The words for a span that mean the same on any clock.
 * @param {number} from
 * @param {number} to
 */
export function between(from, to) {
  return [from, to].map((it) => new Date(it).toJSON().replace(".000", "")).join(" to ");
}
