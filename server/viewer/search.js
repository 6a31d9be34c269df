// The search page.

import { changed, go, request, share } from "./address.js";
import { allTrails, ask, download } from "./api.js";
import { countForm, countTable, facets } from "./counts.js";
import { alarm, attempt, button, card, count, fill, h, note, quiet } from "./dom.js";
import { chips, filterForm } from "./filters.js";
import { histogram } from "./histogram.js";
import { liveSwitch } from "./live.js";
import { askReason } from "./reason.js";
import { narrowness, Rows } from "./rows.js";

/**
 * @import { Me, Unseen } from "./api.js"
 * @import { Bars } from "./histogram.js"
 */

/**
 * What can be done with the rows of a search.
 * @param {Me} me
 * @param {Rows} rows
 * @param {HTMLElement} status
 * @param {() => unknown} recount for when the page's counts are out of date
 * @param {(reason: string) => Promise<void>} open reveals what the page shows
 */
export function actions(me, rows, status, recount = () => {}, open = (it) => rows.load(it)) {
  const { query, body } = rows;
  const named = query.get("trail")?.split(",");
  const trails = me.trails.filter(({ name }) => named?.includes(name) ?? name !== me.accessTrail);
  const closed = trails.filter(({ reveal }) => !reveal).map(({ name }) => name);
  const mayReveal = named
    ? named.every((it) => trails.some(({ name, reveal }) => name === it && reveal))
    : closed.length < trails.length;
  if (closed.length > 0) rows.openable = trails.flatMap(({ name, reveal }) => (reveal ? name : []));
  const but = closed.length > 0 ? `, leaving out ${closed.join(", ")}` : "";
  const [watching, saved] = [h("div"), h("div")];
  status.append(watching, saved);
  const live = liveSwitch(rows, watching, recount);
  const hasRows = !query.has("by");
  const title = hasRows
    ? "Reveal the rows on this page"
    : "Reveal every match, to count its values";
  const reveal = () =>
    askReason(title + but, "Reveal", (reason) => {
      live.stop();
      return open(reason);
    });
  /** @type {(label: string, route: string, name: string, opens: () => unknown, format?: string) => HTMLElement} */
  const file = (label, route, name, opens, format) => {
    /** @param {string} [reason] */
    async function save(reason) {
      fill(saved);
      const lacks = await download(route, name, { ...rows.request(reason), format });
      const isPackage = route === "v1/evidence";
      const only = isPackage && " A package has only the rows that are archived by now.";
      const late = isPackage && rows.hasUnarchived && lacks.length === 0;
      if (late) lacks.push("The file may lack the rows that are marked as not yet archived.");
      fill(saved, quiet(`Saved as ${name}.`, only), ...lacks.map(alarm));
    }
    return button(label, () => {
      if (!opens()) return attempt(saved, save);
      return askReason(`Save every match with its sealed values${but}`, "Save", save, rows.reason);
    });
  };
  const files = [
    file("Export CSV", "v1/export", "events.csv", () => rows.reason, "csv"),
    file("Export JSONL", "v1/export", "events.jsonl", () => rows.reason, "jsonl"),
    file("Evidence package", "v1/evidence", "evidence.zip", () => false),
    mayReveal && file("Evidence with values", "v1/evidence", "evidence.zip", () => true),
  ];
  const isOver = Date.parse(`${body.to}`) < Date.now();
  return [
    hasRows && body.order === "newest" && !body.related && !isOver && live.toggle,
    mayReveal && button("Reveal…", reveal),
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
    h("div", { class: "chart" }),
  ];
  const [status, answer] = [h("div", { role: "status" }), h("div", {}, quiet("Searching…"))];
  const side = h("aside", { class: "card facets", "aria-label": "Most common values" });
  const named = query.get("trail")?.split(",") ?? [];
  const strange = named.filter(
    (it) => it && it !== "*" && !me.trails.some(({ name }) => name === it),
  );
  const barred = (/** @type {string} */ name) => note(`${name} is not a trail that you may read.`);
  const copied = status.appendChild(h("div"));
  const copy = button("Copy link", () => share(query, copied));
  const heading = h(
    "div",
    { class: "heading" },
    found,
    copy,
    ...actions(me, rows, status, recount, query.has("by") ? countRevealed : undefined),
  );
  const results = h(
    "div",
    { class: "results" },
    card(heading, status, chart, countForm(query), answer),
    side,
  );
  fill(
    place,
    h("h1", { class: "unseen" }, "Events"),
    card(filterForm(me, query), chips(query), ...strange.map(barred), narrowness(query)),
    results,
  );

  /** @type {{total: number, isWhole: boolean}?} */
  let counted = null;

  /** The count is made once and without a reveal, so the rows can come to differ from it. */
  function tell() {
    if (!counted) return;
    let { total, isWhole } = counted;
    const isOther = Boolean(rows.reason && (rows.openable || query.has("where")));
    if (isOther) {
      total = Math.max(rows.places.size, rows.hasMore && !rows.openable ? total : 0);
      isWhole &&= !rows.hasMore;
    } else if (rows.arrived > 0) [total, isWhole] = [total + rows.arrived, false];
    results.classList.toggle("uncounted", isOther && total !== counted.total);
    const number = `${isWhole ? "" : "At least "}${count(total)} found`;
    fill(found, total > 0 || isWhole ? number : "0 found, maybe more");
  }
  rows.onChange = tell;

  /** @param {string} reason */
  async function countRevealed(reason) {
    const { total, damaged, behind } = await countTable(answer, query, rows.request(reason));
    if (total === counted?.total) return;
    counted = { total, isWhole: damaged === 0 && !behind };
    fill(chart);
    fill(side);
    tell();
  }

  function recount() {
    return summary().catch(() => fill(found, "Not counted"));
  }

  async function summary() {
    /** @type {Unseen & Bars} */
    const bars = await ask("v1/histogram", body);
    const total = bars.counts.reduce((sum, number) => sum + number, 0);
    counted = { total, isWhole: bars.damaged === 0 && !bars.behind };
    tell();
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
    recount(),
  ]);
}
