// One event: its columns, its fields, what it changed, and the reveal.

import { changed, go } from "./address.js";
import { ask, Digits, download } from "./api.js";
import { alarm, attempt, badge, button, fill, h, row, table } from "./dom.js";
import { askReason } from "./reason.js";
import { legend, marks, outcome, sentence, shown, together, warnings } from "./rows.js";
import { clock, zoneName } from "./time.js";

/** @import { Entry, Me, Unseen } from "./api.js" */

// What the two sides of a change may be called.
const SIDES = [
  ["oud", "nieuw"],
  ["old", "new"],
  ["before", "after"],
];

/**
 * @param {unknown} value
 * @returns {value is Record<string, unknown>}
 */
function isTree(value) {
  return typeof value === "object" && value !== null && !(value instanceof Digits);
}

/**
 * Each leaf's path and JSON text.
 * @param {unknown} value
 * @returns {[string, string][]}
 */
function leaves(value, path = "") {
  if (!isTree(value) || Object.keys(value).length === 0) {
    return [[path, value instanceof Digits ? value.text : JSON.stringify(value)]];
  }
  const below = (/** @type {string} */ key) =>
    Array.isArray(value) ? `${path}[${key}]` : path ? `${path}.${key}` : key;
  return Object.entries(value).flatMap(([key, child]) => leaves(child, below(key)));
}

/**
 * The first pair of an old and a new body.
 * @param {unknown} value
 * @returns {unknown[] | undefined}
 */
function findChange(value) {
  if (!isTree(value)) return undefined;
  const sides = SIDES.find((names) => names.every((name) => Object.hasOwn(value, name)));
  return sides?.map((name) => value[name]) ?? Object.values(value).map(findChange).find(Boolean);
}

/** @param {unknown} event */
function changes(event) {
  const [before, after] =
    findChange(event)?.map((body) => new Map(body === null ? [] : leaves(body))) ?? [];
  if (!before || !after) return null;
  const paths = [...new Set([...before.keys(), ...after.keys()])];
  const differing = paths.filter((path) => before.get(path) !== after.get(path));
  const rows = differing.map((path) =>
    row(
      path,
      before.has(path) && h("del", {}, before.get(path)),
      after.has(path) && h("ins", {}, after.get(path)),
    ),
  );
  return h(
    "section",
    { class: "card" },
    h("h2", {}, "What changed"),
    table(["Field", "Old", "New"], h("tbody", { class: "fields" }, ...rows)),
    h("p", { class: "quiet" }, `Fields that stayed the same: ${paths.length - differing.length}`),
  );
}

/**
 * @param {Entry} entry
 * @param {boolean} revealed
 */
function fields({ event, secure, erased }, revealed) {
  if (event === null)
    return h("p", {}, "This subject has been erased. Nothing here can be read again.");
  const sealed = revealed ? [] : Object.keys(secure ?? {});
  // An object whose members are all sealed is not empty.
  const isHollow = (/** @type {string} */ path) => sealed.some((it) => it.startsWith(`${path}.`));
  const clear = leaves(event).filter(([path, text]) => path && !(text === "{}" && isHollow(path)));
  const rows = clear.map(([path, text]) => row(path, text));
  /** @type {Map<string, string>} */
  const names = new Map([
    ["$", "(the whole event)"],
    ["*", "(fields that the profile does not name)"],
  ]);
  for (const path of sealed) {
    rows.push(row(names.get(path) ?? path, badge(erased ? "erased" : "sealed", "plain")));
  }
  if (revealed && !isTree(event)) rows.push(row("(the whole message)", `${event}`));
  return table(["Field", "Value"], h("tbody", { class: "fields" }, ...rows));
}

/** @param {Entry} entry */
function facts(entry) {
  const { trail, correlationID, subject } = entry;
  const follow = () => go("timeline", changed(new URLSearchParams({ trail }), { subject }));
  const pairs = Object.entries({
    [`Time (${zoneName()})`]: clock(entry.timeStamp),
    [`Recorded (${zoneName()})`]: clock(entry.recordedAt),
    Trail: trail,
    Id: entry.id,
    "Correlation id": together(entry, shown(correlationID ?? "")),
    Type: entry.type,
    Action: entry.action,
    Outcome: entry.outcome,
    Source: entry.source && shown(entry.source),
    Resource: entry.resource && shown(entry.resource),
    Actor: entry.actor && shown(entry.actor),
    Subject: subject && button(shown(subject), follow, "term"),
    Profile: entry.profile,
    "Replay of": entry.replayOf,
  });
  const items = pairs.map(
    ([name, value]) => value && h("div", {}, h("dt", {}, name), h("dd", {}, value)),
  );
  const list = h("dl", {}, ...items);
  return [list, legend(list)];
}

/**
 * @param {HTMLElement} place
 * @param {Me} me
 * @param {URLSearchParams} parameters
 */
export async function eventPage(place, me, parameters) {
  const [trail, id] = ["trail", "id"].map((name) => encodeURIComponent(parameters.get(name) ?? ""));
  const route = `v1/trails/${trail}/events/${id}`;
  const mayReveal = me.trails.some(({ name, reveal }) => name === trail && reveal);

  /** @param {string} [reason] */
  async function load(reason) {
    /** @type {Unseen & {events: Entry[], more: boolean}} */
    const answer = await (reason ? ask(`${route}/reveal`, { reason }) : ask(route));
    fill(
      place,
      ...warnings(answer),
      ...answer.events.flatMap((entry, index) => sections(entry, index + 1, Boolean(reason))),
      answer.more && alarm("More events have this id. Search for it to see them all."),
    );
  }

  /**
   * @param {Entry} entry
   * @param {number} nth
   * @param {boolean} revealed
   */
  function sections(entry, nth, revealed) {
    const problem = h("div");
    const proof = () =>
      attempt(problem, () => download(`${route}/proof?nth=${nth}`, "event.tlog-proof"));
    const sealed = !revealed && !entry.erased && Object.keys(entry.secure ?? {}).length > 0;
    const gone =
      entry.erased && "Its subject is erased, so no sealed value about it can be read again.";
    const heading = h(
      "div",
      { class: "heading" },
      h("h1", {}, sentence(entry, new URLSearchParams(), revealed)),
      outcome(entry),
      ...marks(entry),
      revealed && badge("revealed", "wait"),
      entry.archived && !entry.erased && entry.kind !== "rejected" && badge("archived", "good"),
      entry.archived && button("Download proof", proof),
      sealed &&
        mayReveal &&
        button("Reveal…", () => askReason("Reveal sealed fields", "Reveal", load), "primary"),
    );
    return [
      h(
        "section",
        { class: "card" },
        heading,
        problem,
        gone && h("p", { class: "note" }, gone),
        ...facts(entry),
      ),
      changes(entry.event),
      h("section", { class: "card" }, h("h2", {}, "Fields"), fields(entry, revealed)),
    ];
  }

  await load().catch((error) => {
    if (error.cause !== 404) throw error;
    throw new Error(
      "This trail has no event with that id. It may have expired, or the link may be cut short.",
    );
  });
}
