// The console's core: DOM helpers, calls to the server, and the overview. `graph.js` and `sql.js` build on it.
//
// Each panel is a function from the server's answer to fresh nodes, which `patch` merges into the page. Text reaches
// the page only as text nodes and is never parsed, so no name, row or error can become markup.

const OVERVIEW_INTERVAL_MS = 1000;
const OVERVIEW_TIMEOUT_MS = 10_000;
const UNHEALTHY_LISTED_MAX = 5;
const TOKEN_KEY = "ticklane.token";

// DOM helpers

export const byId = (id) => document.getElementById(id);

const elementFactory = (namespace) => (tag, attributes, ...children) => {
  const element = document.createElementNS(namespace, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
};

export const html = elementFactory("http://www.w3.org/1999/xhtml");
export const svg = elementFactory("http://www.w3.org/2000/svg");
export const note = (text) => html("p", { class: "note" }, text);
export const failure = (text) => html("p", { class: "error" }, text);

/** Makes the children of `parent` equal to `nodes`. Only what differs changes, so focus and selection stay. */
export function patch(parent, nodes) {
  const oldNodes = [...parent.childNodes];
  for (const surplus of oldNodes.slice(nodes.length)) surplus.remove();
  for (const [index, node] of nodes.entries()) {
    const old = oldNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) continue;
    else if (old.nodeName !== node.nodeName || node instanceof Text) old.replaceWith(node);
    else {
      for (const name of old.getAttributeNames()) if (!node.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of node.attributes) old.setAttribute(name, value);
      patch(old, [...node.childNodes]);
    }
  }
}

/** A table that scrolls. Each cell is a string, a node, or null for SQL's NULL. */
export function table(columns, rows) {
  const cell = (value) => (value === null ? html("td", { class: "null" }, "NULL") : html("td", {}, value));
  const head = html("thead", {}, html("tr", {}, ...columns.map((name) => html("th", { scope: "col" }, name))));
  const body = html("tbody", {}, ...rows.map((row) => html("tr", {}, ...row.map(cell))));
  return html("div", { class: "scroll", tabindex: 0 }, html("table", {}, head, body));
}

export function duration(ms) {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 100_000) return `${(ms / 1000).toFixed(1)} s`;
  if (ms < 6_000_000) return `${Math.round(ms / 60_000)} min`;
  return `${(ms / 3_600_000).toFixed(1)} h`;
}

// Calls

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
export async function call(path, { timeoutMs, ...request }) {
  const unreachable = (error) => {
    const isTimeout = error.name === "TimeoutError";
    throw new Unreachable(isTimeout ? `No answer came within ${duration(timeoutMs)}.` : "The connection failed.");
  };
  for (;;) {
    const token = sessionStorage.getItem(TOKEN_KEY);
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const signal = timeoutMs ? AbortSignal.timeout(timeoutMs) : null;
    const response = await fetch(path, { signal, ...request, headers, cache: "no-store" }).catch(unreachable);
    const text = await response.text().catch(unreachable);
    if (response.ok) return JSON.parse(text);
    if (response.status !== 401) throw new Error(text || `The server answered with status ${response.status}.`);
    if (token === sessionStorage.getItem(TOKEN_KEY)) await askForToken();
  }
}

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const nextEvent = (event) => new Promise((resolve) => document.addEventListener(event, resolve, { once: true }));

/** Runs `step` at this interval forever: never twice at once, and not while the tab is hidden. */
export async function poll(intervalMs, step, onError) {
  for (;;) {
    while (document.hidden) await nextEvent("visibilitychange");
    await Promise.all([step().catch(onError), sleep(intervalMs)]);
  }
}

// The overview

const listeners = [];
let refreshedAt = null;

/** Calls `listener` with each overview. */
export const onOverview = (listener) => listeners.push(listener);

const TONES = {
  healthy: "good",
  committed: "good",
  initializing: "warning",
  abnormal: "bad",
  failed: "bad",
  silent: "bad",
};

/** Whether this row of `ticklane status` has a bad state. */
export const isUnhealthy = (line) => TONES[line.state] === "bad";

function showBanner(tone, verdict, causes) {
  byId("banner").className = tone;
  patch(byId("verdict"), [new Text(verdict)]);
  patch(byId("causes"), causes.map((cause) => html("li", {}, cause)));
  document.title = `${verdict} · Ticklane`;
}

function showReadiness({ problem, holder, lines }) {
  const unhealthy = lines.filter(isUnhealthy);
  const describe = ({ kind, name, address, state, detail }) =>
    `${kind} ${name}${address ? ` at ${address}` : ""}, ${state}: ${detail}`;
  const causes = [
    holder && html("b", {}, `Time is held back: ${holder}`),
    !holder?.startsWith(problem) && problem,
    ...unhealthy.slice(0, UNHEALTHY_LISTED_MAX).map(describe),
    unhealthy.length > UNHEALTHY_LISTED_MAX && `and ${unhealthy.length - UNHEALTHY_LISTED_MAX} more below`,
  ].filter(Boolean);
  if (problem) showBanner("bad", "Not ready", causes);
  else showBanner(causes.length ? "warning" : "good", "Ready", causes);
}

/** The rows of `ticklane status`, without those that the banner and the graph show. */
function showLines({ lines }) {
  const time = (ms) => (ms === null ? "" : duration(ms));
  const columns = Object.entries({
    kind: (line) => line.kind,
    name: (line) => html("b", {}, line.name),
    ...(lines.some((line) => line.address) && { id: (line) => line.id ?? "", address: (line) => line.address ?? "" }),
    state: (line) => html("span", { class: `state ${TONES[line.state] ?? ""}` }, line.state),
    heartbeat: (line) => time(line.heartbeat_ms),
    lag: (line) => time(line.lag_ms),
    detail: (line) => line.detail,
  });
  const shown = lines.filter((line) => line.kind !== "time" && line.kind !== "node");
  const rows = shown.map((line) => columns.map(([, cell]) => cell(line)));
  patch(byId("lines"), [table(columns.map(([name]) => name), rows)]);
}

async function refresh() {
  const overview = await call("/console/overview", { timeoutMs: OVERVIEW_TIMEOUT_MS });
  refreshedAt = new Date();
  document.body.classList.remove("stale");
  for (const listener of listeners) listener(overview);
}

function showOutage(error) {
  const age = refreshedAt ? [`What is shown is from ${refreshedAt.toLocaleTimeString()}.`] : [];
  document.body.classList.add("stale");
  showBanner("bad", error instanceof Unreachable ? "Server unreachable" : "No overview", [error.message, ...age]);
}

byId("host").textContent = location.host;
onOverview(showReadiness);
onOverview(showLines);
// By then the other modules have run, so none misses the first overview.
nextEvent("DOMContentLoaded").then(() => poll(OVERVIEW_INTERVAL_MS, refresh, showOutage));
