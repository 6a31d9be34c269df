// All that shares a correlation id, or concerns a subject, oldest first.

import { plain, request } from "./address.js";
import { card, fill, h, quiet } from "./dom.js";
import { narrowness, Rows, shown } from "./rows.js";
import { actions } from "./search.js";

/**
 * @param {HTMLElement} place
 * @param {import("./api.js").Me} me
 * @param {URLSearchParams} query
 */
export async function timelinePage(place, me, query) {
  const rows = new Rows(query, { kind: "all", ...request(query) });
  rows.list.classList.add("timeline");
  await rows.load();
  const [subject, status] = [query.get("subject"), h("div", { role: "status" })];
  const title = h("h1", {}, `Timeline of a ${subject ? "subject" : "correlation id"}`);
  const value = plain(subject ?? query.get("correlationID") ?? "") ?? "A hidden value";
  const about = quiet(shown(value), ` in ${query.get("trail") ?? "all trails"}, oldest first`);
  const heading = h("div", { class: "heading" }, title, ...actions(me, rows, status));
  fill(place, card(heading, about, narrowness(query), status, rows.element));
}
