// The form of a search, and the chips that show its filters.

import { COLUMNS, changed, go, plain, split } from "./address.js";
import { button, choice, field, form, h } from "./dom.js";
import { shown } from "./rows.js";
import { clock, span, zoneName } from "./time.js";

/** @import { Me } from "./api.js" */

const TYPED = [
  ["actor", "Actor", "who did it"],
  ["subject", "Subject", "whom it concerns"],
  ["resource", "Resource", "what it was done to"],
  ["correlationID", "Correlation id", ""],
];
const TIMES = ["last hour", "24h", "today", "yesterday", "last week", "last month"];
const OUTCOMES = [
  ["", "Any"],
  ["failure", "Failed"],
  ["success", "Succeeded"],
];
const KINDS = [
  ["", "Events"],
  ["rejected", "Rejected"],
  ["system", "System"],
  ["all", "All"],
];

/**
 * @param {Me} me
 * @param {URLSearchParams} query
 */
export function filterForm(me, query) {
  /** @param {(name: string) => string} text */
  function submit(text) {
    const kept = ["trail", "when", "kind", "related", "where"];
    let next = changed(query, Object.fromEntries(kept.map((name) => [name, text(name)])));
    if (text("outcome") || ending) next = changed(next, { outcome: text("outcome") });
    for (const [name = ""] of TYPED) {
      const value = text(name);
      const change = value.includes("*") ? { where: `${name}=${value}` } : { [name]: value };
      if (value) next = changed(next, change);
    }
    return go("search", next);
  }
  const ending = OUTCOMES.find(([it]) => it === query.get("outcome"))?.[0] ?? null;
  const label = (/** @type {string} */ name) =>
    name === me.accessTrail ? `${name} (who looked)` : name;
  const trails = [["", "All trails"], ...me.trails.map(({ name }) => [name, label(name)])];
  const related = h("input", { type: "checkbox", name: "related", id: "related", value: "true" });
  related.checked = query.get("related") === "true";
  const where = field("where", "Where", { placeholder: "field=value, with * and ? as wildcards" });
  where.classList.add("wide");
  const element = form(
    { class: "filters", role: "search" },
    submit,
    choice("trail", "Trail", trails, query.get("trail")),
    field(
      "when",
      "Time",
      { placeholder: "last week, 2024-01-15", value: query.get("when") ?? "" },
      TIMES,
    ),
    ...TYPED.map(([name = "", text = "", placeholder = ""]) => field(name, text, { placeholder })),
    where,
    choice("outcome", "Outcome", OUTCOMES, ending),
    choice("kind", "Kind of row", KINDS, query.get("kind")),
    h(
      "label",
      { class: "switch", title: "Add the rows that share a correlation id with a match" },
      related,
      "Related rows too",
    ),
    h("button", { class: "primary", id: "search" }, "Search"),
  );
  related.addEventListener("change", () => element.requestSubmit());
  return element;
}

/**
 * @param {string} name
 * @param {string} value
 */
function describe(name, value) {
  if (name === "when") {
    const { from = "", to } = span(value);
    return `${clock(from)} to ${to ? clock(to) : "now"} ${zoneName()}`;
  }
  const [path, text] = split(name, value);
  return `${path.slice(0, -1) || name}: ${plain(text) ?? "(hidden in this link)"}`;
}

/** @param {URLSearchParams} query */
export function chips(query) {
  const pairs = [...query];
  const items = pairs.flatMap(([name, value], index) => {
    if (![...COLUMNS, "where", "when", "trail"].includes(name)) return [];
    const remove = () => go("search", new URLSearchParams(pairs.toSpliced(index, 1)));
    const text = describe(name, value);
    const chip = button(shown(text), remove, "chip");
    chip.ariaLabel = `Remove ${text}`;
    return [chip];
  });
  const clear = button("Clear", () => go("search", new URLSearchParams()), "term");
  return items.length > 0 && h("div", { class: "heading chips" }, ...items, clear);
}
