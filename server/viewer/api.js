// Calls to the server. The token stays in this tab's session storage.

/**
 * @typedef {{name: string, accessTrail: string, trails: {name: string, reveal: boolean}[]}} Me
 * @typedef {{
 *   trail: string, id: string, kind: string, timeStamp: string, recordedAt: string,
 *   correlationID: string, type: string?, action: string?, outcome: string?, source: string?,
 *   resource: string?, actor: string?, subject: string?, profile: string, replayOf: string?,
 *   secure: Record<string, unknown>?, archived: boolean, event: unknown,
 *   origin: string, position: number, erased: boolean?, ending: string?,
 *   sentence: {text: string, term: string?}[],
 * }} Entry
 * @typedef {{
 *   damaged: number, damage: {place: string, text: string}[], behind: boolean, notes: string[],
 * }} Unseen
 * @typedef {Unseen & {events: Entry[], next: string?}} Page
 * @typedef {{by: string[], groups: number, rows: Group[], notes: string[]}} Table
 * @typedef {Record<string, string?> & {count: number}} Group
 * @typedef {Unseen & {total: number, more: boolean, tables: Table[]}} Counts
 */

const TOKEN = "sealtrail.token";
/** The window's event for a call whose token was refused. */
export const SIGNED_OUT = "sealtrail.signed-out";

/**
 * All that someone can search at once. `*` leaves out the access trail, which may be all they have.
 * @param {Me} me
 */
export function allTrails({ trails, accessTrail }) {
  return trails.every(({ name }) => name === accessTrail) ? accessTrail : "*";
}

/** @param {string?} token */
export function useToken(token) {
  sessionStorage.clear();
  if (token) sessionStorage.setItem(TOKEN, token);
}

/** @returns {never} */
function unreachable() {
  throw new Error("The server cannot be reached. Check your connection, and try again.");
}

/**
 * The `cause` of a refusal is its status.
 * @param {string} route
 * @param {unknown} [body] makes it a POST
 */
async function send(route, body) {
  const token = sessionStorage.getItem(TOKEN);
  const headers = new Headers({ "content-type": "application/json" });
  // Without one, a proxy that signs people in can add its own.
  if (token) headers.set("authorization", `Bearer ${token}`);
  const method = body ? "POST" : "GET";
  const response = await fetch(route, { method, headers, body: JSON.stringify(body) }).catch(
    unreachable,
  );
  if (response.ok) return response;
  if (response.status === 401) window.dispatchEvent(new Event(SIGNED_OUT));
  const { detail } = await response.json().catch(() => ({}));
  const text = detail ?? `the server answered with error ${response.status}; try again later`;
  throw new Error(`${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, "")}.`, {
    cause: response.status,
  });
}

/** A number that JavaScript would round or respell. */
export class Digits {
  /** @param {string} text */
  constructor(text) {
    this.text = text;
  }
}

/**
 * @param {string} _key
 * @param {unknown} value
 * @param {{source?: string}} [context]
 */
function keepDigits(_key, value, context) {
  const respelled = typeof value === "number" && context?.source && context.source !== `${value}`;
  return respelled ? new Digits(`${context.source}`) : value;
}

/**
 * @template T
 * @param {string} route
 * @param {unknown} [body]
 * @returns {Promise<T>}
 */
export async function ask(route, body) {
  return JSON.parse(await (await send(route, body)).text().catch(unreachable), keepDigits);
}

/**
 * Saves a file, and gives the reasons why it may lack rows.
 * @param {string} route
 * @param {string} name
 * @param {unknown} [body]
 */
export async function download(route, name, body) {
  const anchor = document.createElement("a");
  const response = await send(route, body);
  anchor.href = URL.createObjectURL(await response.blob().catch(unreachable));
  anchor.download = name;
  anchor.click();
  URL.revokeObjectURL(anchor.href);
  const lacks = response.headers.get("sealtrail-incomplete") ?? "";
  return [
    lacks.includes("damaged") && "The file may lack rows: the archive is damaged.",
    lacks.includes("unarchived") &&
      "The file may lack the latest events, which are not archived yet.",
  ].flatMap((it) => it || []);
}
