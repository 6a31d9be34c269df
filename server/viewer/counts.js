// Counts of a search's matches: the facets, and the table of any grouping.

import { allow, asking, changed, go } from "./address.js";
import { ask } from "./api.js";
import { badge, button, choice, count, field, fill, form, h, quiet, row, table } from "./dom.js";
import { shown, term, warnings } from "./rows.js";
import { between, span, zoneName } from "./time.js";

/** @import { Counts, Group } from "./api.js" */

const FACETS = ["trail", "type", "action", "outcome", "actor", "source"];
const PERIODS = ["hour", "day", "month"];
/** Facets come with every search, so they read no more rows than this. */
const FACET_ROWS = 20_000;

/**
 * @param {HTMLElement} element
 * @param {number} share
 */
function shaded(element, share) {
  element.style.setProperty("--share", `${100 * share}%`);
  return element;
}

/**
 * @param {HTMLElement} place
 * @param {URLSearchParams} query
 * @param {Record<string, unknown>} body
 */
export async function facets(place, query, body) {
  /** @type {Counts} */
  const { tables, total, more } = await ask("v1/counts", {
    ...body,
    by: FACETS,
    limit: 7,
    most: FACET_ROWS,
  });
  const [types, deeds] = ["type", "action"].map((name) =>
    tables
      .find(({ by }) => by[0] === name)
      ?.rows.map((it) => `${it[name]} ${it.count}`)
      .join(),
  );
  // Some profiles make both from one field.
  const telling = tables.filter(({ by }) => by[0] !== "action" || types !== deeds);
  const groups = telling.map(({ by: [name = ""], rows, groups }) => {
    const items = rows.flatMap(({ [name]: value, count: number }) => {
      const item = value && h("li", {}, term(query, name, value), count(number));
      return item ? [shaded(item, number / total)] : [];
    });
    const all = () => go("search", changed(query, { by: name }));
    const rest = groups > rows.length && button(`All ${count(groups)}…`, all, "term quiet");
    return (
      items.length > 0 &&
      h("div", {}, h("h2", {}, name), h("ul", { "aria-label": name }, ...items), rest)
    );
  });
  fill(place, ...groups, more && quiet(`Counted in the latest ${count(total)} rows.`));
}

/** @param {URLSearchParams} query */
export function countForm(query) {
  const keys = query.get("by")?.split(",") ?? [];
  const value = keys.filter((key) => !PERIODS.includes(key)).join();
  const periods = [["", "in all"], ...PERIODS.map((it) => [it])];
  /** @param {(name: string) => string} text */
  const submit = (text) =>
    go(
      "search",
      changed(query, { by: [text("by"), text("per")].filter(Boolean).join() || "type" }),
    );
  return form(
    { class: "count-by" },
    submit,
    field("by", "Count by", { value, placeholder: "type, or a field" }, [
      ...FACETS,
      "subject",
      "resource",
    ]),
    choice("per", "Per", periods, keys.find((key) => PERIODS.includes(key)) ?? null),
    h("button", { id: "count" }, "Count"),
    keys.length > 0 && button("Show rows", () => go("search", changed(query, { by: null }))),
  );
}

/**
 * The search for the rows of one group.
 * @param {URLSearchParams} query
 * @param {string[]} by
 * @param {Group} group
 * @param {boolean} revealed
 */
function within(query, by, group, revealed) {
  return by.reduce(
    (next, name) => {
      const value = group[name] ?? "";
      if (!revealed) allow(name, value);
      if (!PERIODS.includes(name)) return changed(next, asking(name, value));
      const [own, outer] = [span(value), span(next.get("when"))];
      const from = Date.parse(own.from ?? "");
      const to = own.to ? Date.parse(own.to) : from + 3_600_000;
      const [least, most] = [
        Date.parse(outer.from ?? "") || from,
        Date.parse(outer.to ?? "") || to,
      ];
      return changed(next, { when: between(Math.max(from, least), Math.min(to, most)) });
    },
    changed(query, { by: null }),
  );
}

/**
 * @param {HTMLElement} place
 * @param {URLSearchParams} query
 * @param {Record<string, unknown>} body
 */
export async function countTable(place, query, body) {
  /** @type {Counts} */
  const answer = await ask("v1/counts", {
    ...body,
    by: query.get("by"),
    zone: zoneName(),
    limit: 1000,
  });
  const { by = [], rows = [], groups = 0, notes = [] } = answer.tables[0] ?? {};
  const most = Math.max(...rows.map((group) => group.count));
  const lines = rows.map((group) => {
    const open = () => go("search", within(query, by, group, Boolean(body.reason)));
    // No filter asks for the lack of a value.
    const number = by.every((name) => group[name])
      ? button(count(group.count), open, "term")
      : count(group.count);
    const bar = shaded(h("div", { class: "share" }, number), group.count / most);
    return row(...by.map((name) => shown(group[name] ?? "(none)")), bar);
  });
  fill(
    place,
    Boolean(body.reason) && quiet(badge("revealed", "wait"), ` On record as: ${body.reason}`),
    ...warnings({ ...answer, notes: [...answer.notes, ...notes] }),
    rows.length > 0 && table([...by, "count"], h("tbody", {}, ...lines)),
    rows.length === 0 && answer.damaged === 0 && quiet("Nothing matches."),
    groups > rows.length &&
      quiet(`These are the first ${count(rows.length)} of ${count(groups)} groups.`),
  );
  return answer;
}
