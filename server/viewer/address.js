// A search is an address that can be shared. What may be personal is hidden by the server before it
// goes there, and only this tab remembers the plain text.

import { ask } from "./api.js";
import { alarm, attempt, fill, h } from "./dom.js";
import { span } from "./time.js";

const PLAIN = "sealtrail.plain.";
/** The parameters that hold nothing from an event. */
const SETTINGS = ["trail", "kind", "when", "related", "by"];
/** The columns that name no person. */
const LABELS = ["id", "correlationID", "type", "action", "outcome", "source"];
export const COLUMNS = [...LABELS, "resource", "actor", "subject"];
export const PSEUDONYM = /(?<!\w)([ps]_[\w-]{21}[AQgw])(?![\w-])/;
const HIDDEN = /^h_[\w-]{80,}$/;

/** Labels that the archive shows in the clear, so an address may too. */
const labels = new Set(["success", "failure", "reveal"]);

/**
 * @param {string} name
 * @param {string} value as a row shows it without a reveal
 */
export function allow(name, value) {
  if (LABELS.includes(name)) labels.add(value);
}

/**
 * A parameter's value, as what comes before its text, and that text.
 * @param {string} name
 * @param {string} value
 * @returns {[string, string]}
 */
export function split(name, value) {
  if (name !== "where") return ["", value];
  // A path may have `[key=value]` in it.
  const path = /^(?:[^=[]|\[[^\]]*\])+=/.exec(value)?.[0];
  if (!path) throw new Error("Write Where as field=value, such as data.rp=tax*.");
  return [`${path.slice(0, -1).trim()}=`, value.slice(path.length).trim()];
}

/**
 * The text that a value stands for, or null if it was hidden in another tab.
 * @param {string} text
 */
export function plain(text) {
  return sessionStorage.getItem(PLAIN + text) ?? (HIDDEN.test(text) ? null : text);
}

/**
 * @param {string} name
 * @param {string} value
 */
async function hide(name, value) {
  const [path, text] = split(name, value);
  const isStandIn = HIDDEN.test(text) || PSEUDONYM.exec(text)?.[0] === text;
  const isLabel = LABELS.includes(name) && labels.has(text);
  if (SETTINGS.includes(name) || isLabel || isStandIn || !text) return path + text;
  /** @type {{hidden: string[]}} */
  const { hidden } = await ask("v1/hide", { trail: "*", value: text }).catch(async (error) => {
    // `*` leaves out the access trail, which may be all that someone can read.
    const me = await ask("v1/me");
    if (me.trails.length !== 1) throw error;
    return ask("v1/hide", { trail: me.trails[0].name, value: text });
  });
  sessionStorage.setItem(PLAIN + hidden[0], text);
  return path + hidden[0];
}

/**
 * A search with some parameters replaced or removed. A `where` is added to the others.
 * @param {URLSearchParams} query
 * @param {Record<string, string?>} changes
 */
export function changed(query, changes) {
  const next = new URLSearchParams(query);
  for (const [name, value] of Object.entries(changes)) {
    if (name !== "where") next.delete(name);
    if (value) next.append(name, value);
  }
  return next;
}

/**
 * The change that asks for a value of a column or a field.
 * @param {string} term
 * @param {string} value
 */
export function asking(term, value) {
  const isNamed = [...COLUMNS, "trail", "kind"].includes(term);
  return isNamed ? { [term]: value } : { where: `${term}=${value}` };
}

/**
 * @param {string} page
 * @param {URLSearchParams} query
 */
async function addressOf(page, query) {
  const present = new URLSearchParams(location.hash.split("?")[1]);
  for (const [name, value] of present) allow(name, value);
  const pairs = [...query].map(async ([name, value]) => [name, await hide(name, value)]);
  return `#${page}?${new URLSearchParams(await Promise.all(pairs))}`;
}

/**
 * Shows a page. A failure appears at the top of the present one.
 * @param {string} page
 * @param {URLSearchParams} query
 */
export async function go(page, query) {
  try {
    span(query.get("when"));
    const address = await addressOf(page, query);
    if (address === location.hash) window.dispatchEvent(new Event("hashchange"));
    else location.hash = address;
  } catch (error) {
    document.getElementById("astray")?.remove();
    const problem = h("div", { id: "astray" }, alarm(error));
    document.getElementById("page")?.prepend(problem);
    problem.scrollIntoView({ block: "nearest" });
  }
}

/**
 * A search as the server takes it.
 * @param {URLSearchParams} query
 * @returns {Record<string, unknown>}
 */
export function request(query) {
  const names = [...COLUMNS, "where", "kind", "related"].filter((name) => query.has(name));
  const values = (/** @type {string} */ name) =>
    query.getAll(name).map((value) => {
      const [path, text] = split(name, value);
      return path + (plain(text) ?? text);
    });
  const filters = Object.fromEntries(names.map((name) => [name, values(name)]));
  return { trail: query.get("trail") || "*", ...span(query.get("when")), ...filters };
}

/**
 * Copies the address of a search, with its times fixed so that it means the same to anyone.
 * @param {URLSearchParams} query
 * @param {HTMLElement} place for what came of it
 */
export function share(query, place) {
  return attempt(place, async () => {
    const { from, to = new Date().toJSON() } = span(query.get("when"));
    const fixed = changed(query, { when: from ? `${from} to ${to}` : null });
    const value = location.origin + location.pathname + (await addressOf("search", fixed));
    const copied = await navigator.clipboard?.writeText(value).then(
      () => true,
      () => false,
    );
    const input = h("input", { value, readonly: "" });
    const about = "Personal values in it are hidden, and it grants no access.";
    fill(place, h("label", {}, `${copied ? "Link copied" : "Link to copy"}. ${about}`, input));
    input.select();
  });
}
