// Legal holds and erasures, as the system chains tell them.

import { allTrails, ask } from "./api.js";
import { badge, card, fill, h, link, quiet, row, table } from "./dom.js";
import { Rows, shown, warnings } from "./rows.js";
import { clock, zoneName } from "./time.js";

/**
 * @import { Entry, Me, Page } from "./api.js"
 * @typedef {{name: string, reason: string, from: number?, to: number?, subjects: string[], placed?: number}} Hold
 */

/** @param {Entry} entry */
function hold(entry) {
  return /** @type {Hold} */ (entry.event);
}

/**
 * @param {Entry} release
 * @param {Entry} placing
 */
function frees(release, placing) {
  const { placed, name } = hold(release);
  if (release.trail !== placing.trail) return false;
  if (placed !== undefined) return placed === placing.position;
  return name === hold(placing).name && release.position > placing.position;
}

/** @param {Hold} hold */
function cover({ subjects, from, to }) {
  const [since, until] = [
    from && ` from ${clock(from / 1000)}`,
    to && ` until ${clock(to / 1000)}`,
  ];
  return shown(`All rows${subjects[0] ? ` of ${subjects[0]}` : ""}${since || ""}${until || ""}`);
}

/** @param {Record<string, string>} system */
async function holds(system) {
  const body = { ...system, type: ["hold-placed", "hold-released"], limit: 1000 };
  /** @type {Page[]} */
  const pages = [await ask("v1/events", body)];
  while (pages.at(-1)?.next)
    pages.push(await ask("v1/events", { ...body, cursor: pages.at(-1)?.next }));
  const entries = pages.flatMap((page) => page.events);
  const releases = entries.filter(({ type }) => type === "hold-released");
  const placings = entries.filter(({ type }) => type === "hold-placed").reverse();
  const all = placings.map((entry) => ({
    entry,
    release: releases.find((it) => frees(it, entry)),
  }));
  all.sort((one, other) => Number(Boolean(one.release)) - Number(Boolean(other.release)));
  const deed = (/** @type {Entry} */ it) =>
    `${clock(it.timeStamp)} by ${it.actor}: ${hold(it).reason}`;
  const lines = all.map(({ entry, release }) =>
    row(
      release ? badge("released", "plain") : badge("in force", "wait"),
      h("a", { href: link("event", { trail: entry.trail, id: entry.id }) }, hold(entry).name),
      entry.trail,
      cover(hold(entry)),
      deed(entry),
      release && deed(release),
    ),
  );
  const header = ["State", "Hold", "Trail", "Covers", `Placed (${zoneName()})`, "Released"];
  return [
    ...pages.flatMap((page) => warnings({ ...page, notes: [] })),
    lines.length > 0
      ? table(header, h("tbody", { class: "prose" }, ...lines))
      : h("p", {}, "No hold was found in the trails that you may read."),
  ];
}

/**
 * @param {HTMLElement} place
 * @param {Me} me
 */
export async function holdsPage(place, me) {
  const system = { trail: allTrails(me), kind: "system" };
  const body = { ...system, type: "erasure", order: "newest" };
  const erasures = new Rows(new URLSearchParams({ kind: "all" }), body);
  const [list] = await Promise.all([holds(system), erasures.load()]);
  const isEmpty = erasures.places.size === 0 && !erasures.notes.querySelector(".alarm");
  fill(
    place,
    h("h1", { class: "unseen" }, "Holds and erasures"),
    card(
      h("h2", {}, "Legal holds"),
      quiet("What a hold covers cannot expire or be erased."),
      ...list,
    ),
    card(
      h("h2", {}, "Erasures"),
      quiet(
        "An erasure destroys a subject's key. The rows stay, but their sealed values are gone.",
      ),
      isEmpty
        ? h("p", {}, "No erasure was found in the trails that you may read.")
        : erasures.element,
    ),
  );
}
