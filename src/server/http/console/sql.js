// The panels that run SQL: the editor, collections and dead letters.
//
// During a stall a statement can wait for long, so each panel calls on its own, and none holds up the overview.

import { Unreachable, byId, call, duration, failure, html, note, patch, poll, table } from "./console.js";

const INTERVAL_MS = 3000;
/** Longer than the server waits for a tick, so that the server's own error arrives first. */
const TIMEOUT_MS = 45_000;
const DEAD_LETTERS = "SELECT failed_at, node, reason, input FROM dead_letters ORDER BY failed_at DESC LIMIT 50";

const run = (script, options) => call("/console/sql", { method: "POST", body: script, ...options });

/** Returns the result of one of the console's own statements, or throws its error. */
async function query(statement, options) {
  const { results, error } = await run(statement, { timeoutMs: TIMEOUT_MS, ...options });
  if (error) throw new Error(error);
  return results[0];
}

const rowCount = (rows) => (rows.length === 1 ? "1 row" : `${rows.length.toLocaleString("en")} rows`);

// The editor

function drawResult({ notice, columns, rows, is_cut }) {
  if (notice !== undefined) return [html("p", {}, notice)];
  return [table(columns, rows), note(is_cut ? `Only the first ${rowCount(rows)} are shown.` : rowCount(rows))];
}

async function runScript() {
  const [button, outcome, started] = [byId("run"), byId("outcome"), performance.now()];
  const showOutcome = (tone, text) => Object.assign(outcome, { className: tone, textContent: text });
  // Unlike `disabled`, this leaves the focus on the button.
  if (button.ariaDisabled) return;
  button.ariaDisabled = "true";
  byId("results").replaceChildren();
  showOutcome("note", "Running…");
  try {
    const { results, error } = await run(byId("script").value, {});
    byId("results").replaceChildren(...results.flatMap(drawResult));
    if (error) showOutcome("error", error);
    else showOutcome("note", `Done in ${duration(performance.now() - started)}.`);
  } catch (error) {
    const caveat = error instanceof Unreachable ? " The script may or may not have run." : "";
    showOutcome("error", error.message + caveat);
  } finally {
    button.ariaDisabled = null;
  }
}

byId("sql").addEventListener("submit", (event) => {
  event.preventDefault();
  runScript();
});
byId("script").addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("sql").requestSubmit();
});

// Collections

let collections = null;
let describeRequest = null;

function drawCollections() {
  if (!collections) return;
  const { columns, rows, is_cut } = collections;
  const text = byId("collections-filter").value.trim().toLowerCase();
  const matches = rows.filter(([name]) => name.toLowerCase().includes(text));
  const linked = matches.map(([name, ...rest]) => [html("button", { class: "link" }, name), ...rest]);
  patch(byId("collections"), [
    matches.length ? table(columns, linked) : note("No name matches."),
    ...(is_cut ? [note(`Cut at ${rowCount(rows)}. The flow graph finds any name.`)] : []),
  ]);
}

async function describe(name) {
  // A browser has few connections to a server, and calls left waiting would take those of the overview.
  describeRequest?.abort();
  const { signal } = (describeRequest = new AbortController());
  byId("described").textContent = name;
  byId("columns").replaceChildren(note("Loading…"));
  byId("description").showModal();
  const drawn = await query(`DESCRIBE "${name.replaceAll('"', '""')}"`, { signal }).then(
    ({ columns, rows }) => table(columns, rows),
    (error) => failure(error.message),
  );
  if (!signal.aborted) byId("columns").replaceChildren(drawn);
}

async function refreshCollections() {
  collections = await query("SHOW COLLECTIONS");
  drawCollections();
}

byId("collections-filter").addEventListener("input", drawCollections);
byId("collections").addEventListener("click", ({ target }) => {
  if (target.matches("button")) describe(target.textContent);
});
poll(INTERVAL_MS, refreshCollections, (error) => {
  collections = null;
  patch(byId("collections"), [failure(error.message)]);
});

// Dead letters

async function refreshDeadLetters() {
  const { columns, rows } = await query(DEAD_LETTERS);
  patch(byId("dead-letters"), [rows.length ? table(columns, rows) : note("There are none.")]);
}

poll(INTERVAL_MS, refreshDeadLetters, (error) => patch(byId("dead-letters"), [failure(error.message)]));
