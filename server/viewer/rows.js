// Rows as sentences, and lists of them.

import { allow, asking, changed, go, PSEUDONYM } from "./address.js";
import { ask } from "./api.js";
import { alarm, attempt, badge, button, fill, h, link, note, prose, quiet } from "./dom.js";
import { clock } from "./time.js";

/** @import { Entry, Page, Unseen } from "./api.js" */

const PAGE = 50;

/**
 * A text with its pseudonyms shortened.
 * @param {string} text
 */
export function shown(text) {
  const standIn = (/** @type {string} */ name) =>
    h("span", { class: "stand-in", title: `A pseudonym: ${name}` }, `${name.slice(0, 8)}…`);
  return h("span", {}, ...text.split(PSEUDONYM).map((it, index) => (index % 2 ? standIn(it) : it)));
}

/** @param {Element} element */
export function legend(element) {
  const text = "A name in a dashed box is a pseudonym. The same person has another in each trail.";
  return element.querySelector(".stand-in") && quiet(text);
}

/**
 * A warning, if a search is for a pseudonym.
 * @param {URLSearchParams} query
 */
export function narrowness(query) {
  const people = [...query.getAll("actor"), ...query.getAll("subject")];
  return (
    people.some((it) => it.startsWith("p_") && PSEUDONYM.test(it)) &&
    note(
      "A pseudonym finds a person in one trail only, and not across a change of keys. Search for the plain value to find all their rows.",
    )
  );
}

/**
 * A value that narrows a search when it is pressed.
 * @param {URLSearchParams} query
 * @param {string} name
 * @param {string} value
 * @param {boolean} [revealed]
 */
export function term(query, name, value, revealed = false) {
  const narrow = () => {
    if (!revealed) allow(name, value);
    go("search", changed(query, asking(name, value)));
  };
  const element = button(shown(value), narrow, "term");
  element.title = `Only rows with this ${name}`;
  return element;
}

/**
 * @param {Entry} entry
 * @param {URLSearchParams} query what its parts narrow
 * @param {boolean} revealed
 */
export function sentence({ sentence, kind, trail }, query, revealed) {
  const wide =
    query.size > 0 ? query : changed(query, { trail, kind: kind === "event" ? null : kind });
  const words = kind === "rejected" ? prose : shown;
  const parts = sentence.map((it) =>
    it.term ? term(wide, it.term, it.text, revealed) : words(it.text),
  );
  return h("span", { class: "sentence" }, ...parts);
}

/** @param {Entry} entry */
export function outcome({ ending, outcome }) {
  const code = outcome && outcome.toLowerCase() !== ending ? ` (${outcome})` : "";
  if (ending === "failure") return badge(`failed${code}`, "bad");
  return h("span", { class: "quiet" }, ending ? "succeeded" : outcome);
}

/**
 * What sets a row apart from an archived event.
 * @param {Entry} entry
 */
export function marks({ erased, kind, archived }) {
  return [
    erased && kind !== "system" && badge("erased", "plain"),
    kind !== "event" && badge(kind, kind === "rejected" ? "bad" : "plain"),
    !archived && badge("not yet archived", "wait"),
  ];
}

/**
 * Why an answer may lack rows.
 * @param {Unseen} unseen
 */
export function warnings({ damaged, damage, behind, notes }) {
  const texts = damage.map(({ place, text }) => `Rows may be missing. ${place}: ${text}.`);
  if (damaged > damage.length) texts.push("The integrity page has the rest of the damage.");
  if (behind) texts.push("The latest events, which are not archived yet, may be missing.");
  return [...texts.map(alarm), ...notes.map(note)];
}

/**
 * A link to all rows with this one's correlation id.
 * @param {Entry} entry
 * @param {Node | string} label
 */
export function together({ trail, kind, correlationID, profile }, label) {
  // A system row has only its number there, which other trails use for something else.
  if (!correlationID || kind === "system") return null;
  // All trails are those but the access trail.
  const href = link("timeline", { correlationID, ...(profile.startsWith("access@") && { trail }) });
  return h("a", { href, title: "All rows with its correlation id" }, label);
}

/**
 * @param {Entry} entry
 * @param {URLSearchParams} query
 * @param {boolean} revealed
 */
function item(entry, query, revealed) {
  const { trail, id } = entry;
  return h(
    "li",
    { class: entry.erased && entry.kind !== "system" ? "erased" : entry.kind },
    h("a", { href: link("event", { trail, id }), class: "mono" }, clock(entry.timeStamp)),
    sentence(entry, query, revealed),
    h("span", { class: "marks" }, ...marks(entry), outcome(entry)),
    h("span", { class: "marks quiet" }, trail, together(entry, "timeline")),
  );
}

/** The rows of a search, a page at a time. */
export class Rows {
  list = h("ol", { class: "rows", "aria-label": "Rows" });
  notes = h("div");
  more = h("div", { class: "more" });
  element = h("div", {}, this.notes, this.list, this.more);
  /** @type {Set<string>} */
  places = new Set();
  /** Why they were revealed, if they were. */
  reason = "";
  /** The trails that may be revealed, if those are not all that are searched. @type {string[]?} */
  openable = null;
  hasMore = false;
  hasUnarchived = false;
  /** How many have come while the search was followed. */
  arrived = 0;
  onChange = () => {};

  /**
   * @param {URLSearchParams} query
   * @param {Record<string, unknown>} body
   */
  constructor(query, body) {
    this.query = query;
    this.body = body;
  }

  /**
   * The search. The server refuses a reveal that takes in a trail which may only be read.
   * @param {string} [reason]
   */
  request(reason) {
    return { ...this.body, reason, ...(reason && this.openable && { trail: this.openable }) };
  }

  /**
   * The items of those that are not shown yet.
   * @param {Entry[]} entries
   */
  fresh(entries) {
    return entries.flatMap((entry) => {
      const place = `${entry.trail} ${entry.origin} ${entry.position}`;
      if (this.places.has(place)) return [];
      this.places.add(place);
      this.hasUnarchived ||= !entry.archived;
      return [item(entry, this.query, Boolean(this.reason))];
    });
  }

  /**
   * Without a cursor, it loads anew as many as are shown.
   * @param {string} [reason]
   * @param {string} [cursor]
   */
  async load(reason, cursor) {
    const limit = cursor ? PAGE : Math.min(1000, Math.max(PAGE, this.places.size));
    /** @type {Page} */
    const { events, next, ...unseen } = await ask("v1/events", {
      ...this.request(reason),
      limit,
      cursor,
    });
    this.reason = reason ?? "";
    if (!cursor) {
      this.places.clear();
      this.hasUnarchived = false;
      fill(this.list);
      const only = this.openable && `Only rows of ${this.openable.join(", ")} are shown.`;
      fill(
        this.notes,
        reason && quiet(badge("revealed", "wait"), ` On record as: ${reason}`),
        reason && only && note(only),
      );
    }
    const [added, said] = [this.fresh(events), this.notes.textContent ?? ""];
    this.list.append(...added);
    this.notes.append(...warnings(unseen).filter((it) => !said.includes(it.textContent ?? "")));
    if (cursor) added[0]?.querySelector("a")?.focus();
    const problem = h("div");
    const onward = () => attempt(problem, () => this.load(reason, next ?? ""));
    fill(
      this.more,
      this.places.size === 0 &&
        unseen.damaged === 0 &&
        h(
          "p",
          { class: "quiet empty" },
          "Nothing matches.",
          this.query.has("subject") &&
            " A subject that was erased is no longer found by its value.",
        ),
      legend(this.list),
      next && button(reason ? "Reveal more" : "Show more", onward),
      problem,
    );
    this.hasMore = Boolean(next);
    this.onChange();
  }
}
