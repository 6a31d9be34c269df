// What a person may ask: for a copy of their data, and who has opened it.

import { go } from "./address.js";
import { download } from "./api.js";
import { alarm, card, field, fill, form, h, quiet } from "./dom.js";
import { askReason } from "./reason.js";

/**
 * @param {HTMLElement} place
 * @param {import("./api.js").Me} me
 */
export async function personPage(place, me) {
  const status = h("div", { role: "status" });
  /** @param {(name: string) => string} text */
  async function submit(text) {
    const subject = text("subject");
    if (!subject) throw new Error("Say who the person is.");
    if (text("wish") === "events") return go("search", new URLSearchParams({ subject }));
    if (text("wish") === "opened")
      return go("search", new URLSearchParams({ trail: me.accessTrail, subject, type: "reveal" }));
    askReason("Answer an access request", "Save", async (reason) => {
      const lacks = await download("v1/access-request", "access-request.zip", {
        trail: "*",
        subject,
        reason,
      });
      fill(
        status,
        h("p", {}, "Saved as access-request.zip. Read it before you pass it on."),
        ...lacks.map(alarm),
      );
    });
  }
  /** @type {(value: string, label: string, about: string, lack: string | false) => HTMLElement} */
  const wish = (value, label, about, lack) =>
    h(
      "div",
      {},
      h("button", { name: "wish", value, ...(lack && { disabled: "" }) }, label),
      quiet(lack || about),
    );
  const mayReveal = me.trails.some(({ name, reveal }) => reveal && name !== me.accessTrail);
  const mayAudit = me.trails.some(({ name }) => name === me.accessTrail);
  const content = form(
    { class: "person" },
    submit,
    field("subject", "Subject", {
      required: "",
      placeholder: "a personal number or other id, as events give it",
    }),
    wish(
      "events",
      "Show events",
      "The events about this person, in each trail that you may read.",
      false,
    ),
    wish(
      "request",
      "Access request…",
      "A zip with a readable report of their data, sealed values included.",
      !mayReveal && "This needs the right to reveal.",
    ),
    wish(
      "opened",
      "Who opened this data",
      "Each time that someone revealed their sealed values in Sealtrail.",
      !mayAudit && "This needs the right to read the access trail.",
    ),
  );
  fill(place, card(h("h1", {}, "A person's data"), content, status));
}
