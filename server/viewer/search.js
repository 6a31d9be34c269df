// The search page.

import { changed, go, request, share } from "./address.js";
import { allTrails, ask, download } from "./api.js";
import { countForm, countTable, facets } from "./counts.js";
import { attempt, button, card, count, fill, h, note, quiet } from "./dom.js";
import { chips, filterForm } from "./filters.js";
import { histogram } from "./histogram.js";
import { liveSwitch } from "./live.js";
import { askReason } from "./reason.js";
import { Rows } from "./rows.js";

/**
 * @import { Me, Unseen } from "./api.js"
 * @import { Bars } from "./histogram.js"
 */

/**
 * What can be done with the rows of a search.
 * @param {Me} me
 * @param {Rows} rows
 * @param {HTMLElement} status
 */
export function actions(me, rows, status) {
  const { query, body } = rows;
  const named = query.get("trail")?.split(",");
  const trails = me.trails.filter(({ name }) => named?.includes(name) ?? name !== me.accessTrail);
  const closed = trails.filter(({ reveal }) => !reveal).map(({ name }) => name);
  const mayReveal = named
    ? named.every((it) => trails.some(({ name, reveal }) => name === it && reveal))
    : closed.length < trails.length;
  if (closed.length > 0) rows.openable = trails.flatMap(({ name, reveal }) => (reveal ? name : []));
  const but = closed.length > 0 ? `, leaving out ${closed.join(", ")}` : "";
  const live = liveSwitch(rows, status);
  const reveal = () =>
    askReason(`Reveal the rows on this page${but}`, "Reveal", (reason) => {
      live.stop();
      return rows.load(reason);
    });
  /** @type {(label: string, route: string, name: string, opens: () => unknown, format?: string) => HTMLElement} */
  const file = (label, route, name, opens, format) =>
    button(label, () => {
      const save = (/** @type {string=} */ reason) =>
        download(route, name, { ...rows.request(reason), format });
      if (!opens()) return attempt(status, () => save(undefined));
      return askReason(`Save every match with its sealed values${but}`, "Save", save, rows.reason);
    });
  const files = [
    file("Export CSV", "v1/export", "events.csv", () => rows.reason, "csv"),
    file("Export JSONL", "v1/export", "events.jsonl", () => rows.reason, "jsonl"),
    file("Evidence package", "v1/evidence", "evidence.zip", () => false),
    mayReveal && file("Evidence with values", "v1/evidence", "evidence.zip", () => true),
  ];
  const isOver = Date.parse(`${body.to}`) < Date.now();
  const hasRows = !query.has("by");
  return [
    hasRows && body.order === "newest" && !body.related && !isOver && live.toggle,
    hasRows && mayReveal && button("Reveal…", reveal),
    ...files,
  ];
}

/**
 * @param {HTMLElement} place
 * @param {Me} me
 * @param {URLSearchParams} query
 */
export async function searchPage(place, me, query) {
  if (!query.has("trail") && allTrails(me) !== "*") query.set("trail", allTrails(me));
  const body = request(query);
  const rows = new Rows(query, { ...body, order: "newest" });
  const [found, chart] = [
    h("h2", { class: "found", "aria-live": "polite" }, "Searching…"),
    h("div"),
  ];
  const [status, answer] = [h("div", { role: "status" }), h("div", {}, quiet("Searching…"))];
  const side = h("aside", { class: "card facets", "aria-label": "Most common values" });
  const named = query.get("trail")?.split(",") ?? [];
  const strange = named.filter(
    (it) => it && it !== "*" && !me.trails.some(({ name }) => name === it),
  );
  const barred = (/** @type {string} */ name) => note(`${name} is not a trail that you may read.`);
  const copy = button("Copy link", () => share(query, status));
  const heading = h("div", { class: "heading" }, found, copy, ...actions(me, rows, status));
  fill(
    place,
    h("h1", { class: "unseen" }, "Events"),
    card(filterForm(me, query), chips(query), ...strange.map(barred)),
    h("div", { class: "results" }, card(heading, status, chart, countForm(query), answer), side),
  );

  async function summary() {
    /** @type {Unseen & Bars} */
    const bars = await ask("v1/histogram", body);
    const total = bars.counts.reduce((sum, number) => sum + number, 0);
    fill(found, `${bars.damaged > 0 || bars.behind ? "At least " : ""}${count(total)} found`);
    if (total === 0) return;
    fill(
      chart,
      histogram(bars, (when) => go("search", changed(query, { when }))),
    );
    await attempt(side, () => facets(side, query, body));
  }

  const list = () => rows.load().then(() => fill(answer, rows.element));
  await Promise.all([
    attempt(answer, () => (query.has("by") ? countTable(answer, query, body) : list())),
    summary().catch(() => fill(found, "Not counted")),
  ]);
}
