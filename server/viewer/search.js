// The search page, and a subject's timeline.

import { ask, download } from "./api.js";
import { alarm, attempt, badge, button, clock, count, fill, h, link, row, table } from "./dom.js";
import { askReason } from "./reason.js";

/** @import { Entry, Me, Unseen } from "./api.js" */

// Filters can hold personal data, so they are kept out of the address and the browser's history.
const FILTERS = "sealtrail.filters";

const FIELDS = [
  ["from", "From", "24h or 2024-01-31"],
  ["to", "To", "now"],
  ["type", "Type", ""],
  ["outcome", "Outcome", ""],
  ["actor", "Actor", "value or pseudonym"],
  ["subject", "Subject", "value or pseudonym"],
  ["correlationID", "Correlation id", ""],
  ["id", "Event id", ""],
];

/** @param {Entry} entry */
function timeLink(entry) {
  const href = link("event", { trail: entry.trail, id: entry.id });
  return h("a", { href, class: "mono" }, clock(entry.timeStamp));
}

/** @param {Entry} entry */
export function subjectLink({ trail, subject }) {
  return subject && h("a", { href: link("timeline", { trail, subject }), class: "mono" }, subject);
}

/** @param {Entry} entry */
export function state(entry) {
  return entry.archived ? badge("archived", "good") : badge("not yet archived", "wait");
}

/**
 * Why an answer may lack rows.
 * @param {Unseen} unseen
 */
export function warnings({ damaged, damage, behind }) {
  const texts = damage.map(({ place, text }) => `Rows may be missing. ${place}: ${text}.`);
  if (damaged > damage.length) texts.push("The integrity page has the rest of the damage.");
  if (behind) texts.push("The latest events, which are not archived yet, may be missing.");
  return texts.map((text) => alarm(text));
}

/** @param {Entry} entry */
function outcome({ outcome }) {
  if (!outcome) return null;
  const failed = /^(fail|refus|[45]\d\d$)/i.test(outcome);
  return h("span", { class: failed ? "failed" : "" }, outcome);
}

/**
 * Loads a search into `list` a page at a time, and gives the element that offers the next.
 * @param {URLSearchParams} query
 * @param {HTMLElement} list
 * @param {(entry: Entry) => HTMLElement} render
 */
async function paged(query, list, render) {
  const more = h("div", { class: "more" });
  /** @param {string} cursor */
  async function load(cursor) {
    /** @type {Unseen & {events: Entry[], next: string?}} */
    const { events, next, ...unseen } = await ask(`v1/events?${query}&limit=50&cursor=${cursor}`);
    const doubts = warnings(unseen);
    const added = events.map(render);
    list.append(...added);
    if (cursor) added[0]?.querySelector("a")?.focus();
    fill(
      more,
      ...doubts,
      !list.firstChild && doubts.length === 0 && h("p", { class: "quiet" }, "Nothing matches."),
      next && button("Show more", () => attempt(more, () => load(next))),
    );
  }
  await load("");
  return more;
}

/**
 * @param {URLSearchParams} query
 * @param {(from: string, to: string) => void} zoom
 */
async function histogram(query, zoom) {
  /** @type {Unseen & {start: number, width: number, counts: number[]}} */
  const { start, width, counts, damaged, behind } = await ask(`v1/histogram?${query}`);
  const edge = (/** @type {number} */ bar) => new Date((start + bar * width) / 1000).toISOString();
  const most = Math.max(1, ...counts);
  const bars = counts.map((number, index) => {
    const bar = button("", () => zoom(edge(index), edge(index + 1)));
    bar.title = bar.ariaLabel = `${count(number)} from ${clock(edge(index))}`;
    bar.style.setProperty("--share", `${number && Math.max(3, (100 * number) / most)}%`);
    bar.tabIndex = index === 0 ? 0 : -1;
    return bar;
  });
  const chart = h("div", { class: "bars", role: "toolbar", "aria-label": "Over time" }, ...bars);
  chart.addEventListener("keydown", ({ key, target }) => {
    const step = Number(key === "ArrowRight") - Number(key === "ArrowLeft");
    bars[bars.indexOf(/** @type {HTMLButtonElement} */ (target)) + step]?.focus();
  });
  const ends = [0, counts.length].map((bar) => h("span", {}, `${clock(edge(bar))} UTC`));
  const total = counts.reduce((sum, number) => sum + number, 0);
  const found = `${damaged > 0 || behind ? "At least " : ""}${count(total)} found`;
  return { found, chart: total > 0 && h("div", {}, chart, h("div", { class: "axis" }, ...ends)) };
}

/**
 * @param {string} name
 * @param {string} label
 * @param {string[][]} options
 */
function choice(name, label, options) {
  const items = options.map(([value = "", text]) => h("option", { value }, text ?? value));
  return h("label", {}, label, h("select", { name }, ...items));
}

/**
 * @param {HTMLElement} place
 * @param {Me} me
 * @param {URLSearchParams} parameters
 */
export async function searchPage(place, me, parameters) {
  const trails = me.trails.map(({ name }) => name);
  if (trails.length === 0) throw new Error("You may not read any trail.");
  const merged = trails.length > 1 ? [[trails.join(), "All trails"]] : [];
  const inputs = FIELDS.map(([name = "", label, placeholder = ""]) =>
    h("label", {}, label, h("input", { name, placeholder, autocomplete: "off" })),
  );
  const form = h(
    "form",
    { class: "card filters", role: "search" },
    choice("trail", "Trail", [...trails.map((name) => [name]), ...merged]),
    choice("kind", "Rows", [
      ["event", "Events"],
      ["rejected", "Rejected"],
      ["system", "System"],
      ["all", "All"],
    ]),
    ...inputs,
    h("button", { class: "primary" }, "Search"),
    button("Clear", () => apply(FIELDS.map(([name]) => [name, ""]))),
  );
  const results = h("section", { class: "card", "aria-live": "polite" });

  /** @param {Iterable<(string | undefined)[]>} values */
  async function apply(values) {
    for (const [name = "", value = ""] of values) {
      const field = form.elements.namedItem(name);
      if (field instanceof HTMLInputElement || field instanceof HTMLSelectElement)
        field.value = value;
    }
    const query = new URLSearchParams(
      [...new FormData(form)].map(([name, value]) => [name, `${value}`.trim()]),
    );
    sessionStorage.setItem(FILTERS, `${query}`);
    query.set("order", "newest");
    const shown = h("div", {}, h("p", { class: "quiet" }, "Searching…"));
    fill(results, shown);
    await attempt(shown, () =>
      showResults(shown, me, query, (from, to) =>
        apply([
          ["from", from],
          ["to", to],
        ]),
      ),
    );
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    apply([]);
  });
  fill(place, h("h1", { class: "unseen" }, "Events"), form, results);
  await apply(
    parameters.size > 0 ? parameters : new URLSearchParams(sessionStorage.getItem(FILTERS) ?? ""),
  );
}

/**
 * The buttons that make an evidence package of a search.
 * @param {Me} me
 * @param {URLSearchParams} query
 * @param {HTMLElement} problem
 */
function packages(me, query, problem) {
  const trails = `${query.get("trail")}`.split(",");
  const mayReveal = trails.every((trail) => me.trails.some((it) => it.name === trail && it.reveal));
  /** @param {unknown} [body] */
  const make = (body) => download(`v1/evidence?${query}`, "evidence.zip", body);
  return [
    button("Evidence", () => attempt(problem, make)),
    mayReveal && button("Evidence with values", () => askReason((reason) => make({ reason }))),
  ];
}

/**
 * @param {HTMLElement} place
 * @param {Me} me
 * @param {URLSearchParams} query
 * @param {(from: string, to: string) => void} zoom
 */
async function showResults(place, me, query, zoom) {
  const body = h("tbody");
  const render = (/** @type {Entry} */ entry) =>
    row(
      timeLink(entry),
      entry.trail,
      entry.type,
      outcome(entry),
      entry.actor,
      subjectLink(entry),
      state(entry),
    );
  const [{ found, chart }, more] = await Promise.all([
    histogram(query, zoom),
    paged(query, body, render),
  ]);
  const problem = h("div");
  const exports = ["csv", "jsonl"].map((format) =>
    button(`Export ${format.toUpperCase()}`, () =>
      attempt(problem, () => download(`v1/export?${query}&format=${format}`, `events.${format}`)),
    ),
  );
  fill(
    place,
    h("div", { class: "heading" }, h("h2", {}, found), ...exports, ...packages(me, query, problem)),
    problem,
    chart,
    body.firstChild &&
      table(["Time (UTC)", "Trail", "Type", "Outcome", "Actor", "Subject", "State"], body),
    more,
  );
}

/**
 * @param {HTMLElement} place
 * @param {Me} _me
 * @param {URLSearchParams} parameters
 */
export async function timelinePage(place, _me, parameters) {
  const list = h("ol", { class: "timeline" });
  const more = await paged(parameters, list, (entry) =>
    h(
      "li",
      {},
      timeLink(entry),
      h("strong", {}, [entry.type, entry.action].filter(Boolean).join(" · ")),
      outcome(entry),
      h("span", { class: "quiet" }, entry.actor && `by ${entry.actor}`),
      !entry.archived && state(entry),
    ),
  );
  const about = h(
    "p",
    { class: "quiet" },
    `${parameters.get("subject")} in ${parameters.get("trail")}, oldest first`,
  );
  fill(
    place,
    h("section", { class: "card" }, h("h1", {}, "Timeline of a subject"), about, list, more),
  );
}
