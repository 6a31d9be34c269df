// The messages that were rejected, by reason.

import { allow, changed, go } from "./address.js";
import { allTrails, ask } from "./api.js";
import { button, card, count, fill, h, prose, quiet, row, table } from "./dom.js";
import { warnings } from "./rows.js";

/**
 * @param {HTMLElement} place
 * @param {import("./api.js").Me} me
 */
export async function rejectionsPage(place, me) {
  const body = { trail: allTrails(me), kind: "rejected", by: "trail,type,reason", limit: 1000 };
  /** @type {import("./api.js").Counts} */
  const answer = await ask("v1/counts", body);
  const { rows = [], groups = 0 } = answer.tables[0] ?? {};
  const lines = rows.map(({ trail = null, type = null, reason, count: number }) => {
    const open = () => {
      allow("type", type ?? "");
      const where = reason ? `reason=${reason}` : null;
      go("search", changed(new URLSearchParams(), { trail, kind: "rejected", type, where }));
    };
    return row(prose(reason ?? ""), type, trail, button(`Show ${count(number)}`, open, "term"));
  });
  const list = table(
    ["Reason", "Type", "Trail", "Messages"],
    h("tbody", { class: "prose" }, ...lines),
  );
  fill(
    place,
    card(
      h("h1", {}, "Rejections"),
      quiet("A message that does not fit its trail's profile is kept, sealed, with the reason."),
      ...warnings({ ...answer, notes: [] }),
      rows.length > 0
        ? list
        : h("p", {}, "No rejected message was found in the trails that you may read."),
      groups > rows.length && quiet(`These are the ${count(rows.length)} most common reasons.`),
    ),
  );
}
