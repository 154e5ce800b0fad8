// Calls to the server. They carry the token, which is asked for when the server wants one.

import { byId } from "./dom.js";
import { duration } from "./format.js";

const TOKEN_KEY = "ticklane.token";
/** Longer than the server waits for a tick, so that the server's own error arrives first. */
const QUERY_TIMEOUT_MS = 45_000;

/** No response came, so what the server did is unknown. */
export class Unreachable extends Error {}

let tokenEntered = null;

/** Shows the token form in place of the console, until it is submitted. All rejected calls wait for the same form. */
function askForToken() {
  const [form, input] = [byId("token-form"), byId("token")];
  return (tokenEntered ??= new Promise((resolve) => {
    byId("description").close();
    byId("token-refused").hidden = !sessionStorage.getItem(TOKEN_KEY);
    form.hidden = false;
    input.focus();
    form.onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem(TOKEN_KEY, input.value.trim());
      form.reset();
      form.hidden = true;
      tokenEntered = null;
      resolve();
    };
  }));
}

/** Returns the JSON at `path`, or throws the server's reason. A 401 ran nothing, so that call is sent again. */
export async function call(path, { timeoutMs, signal: cancelled, ...request }) {
  const unreachable = (error) => {
    const isTimeout = error.name === "TimeoutError";
    throw new Unreachable(isTimeout ? `No answer came within ${duration(timeoutMs)}.` : "The connection failed.");
  };
  for (;;) {
    const token = sessionStorage.getItem(TOKEN_KEY);
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const signal = AbortSignal.any([cancelled, timeoutMs && AbortSignal.timeout(timeoutMs)].filter(Boolean));
    const response = await fetch(path, { signal, ...request, headers, cache: "no-store" }).catch(unreachable);
    const text = await response.text().catch(unreachable);
    if (response.ok) return JSON.parse(text);
    if (response.status !== 401) throw new Error(text || `The server answered with status ${response.status}.`);
    if (token === sessionStorage.getItem(TOKEN_KEY)) await askForToken();
  }
}

/** Runs a script. Returns the results of the statements that have succeeded, and the error of the one that has not. */
export const run = (script, options) => call("/console/sql", { method: "POST", body: script, ...options });

/** Returns the results of the console's own statements, or throws their error. */
export async function query(script, signal) {
  const { results, error } = await run(script, { timeoutMs: QUERY_TIMEOUT_MS, signal });
  if (error) throw new Error(error);
  return results;
}

// Users' text gets into the console's own statements only through these.
export const sqlName = (name) => `"${name.replaceAll('"', '""')}"`;
export const sqlText = (text) => `'${text.replaceAll("'", "''")}'`;

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const nextEvent = (event) => new Promise((resolve) => document.addEventListener(event, resolve, { once: true }));

/** Runs `step` at this interval forever: never twice at once, and not while the tab is hidden. */
export async function poll(intervalMs, step, onError) {
  for (;;) {
    while (document.hidden) await nextEvent("visibilitychange");
    await Promise.all([step().catch(onError), sleep(intervalMs)]);
  }
}
