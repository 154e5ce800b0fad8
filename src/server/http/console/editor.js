// The SQL editor. One click or key press runs its script once, and the script outlives a reload of the tab.

import { byId, html, note, table } from "./dom.js";
import { counted, duration, exact } from "./format.js";
import { Unreachable, run } from "./server.js";

const SCRIPT_KEY = "ticklane.script";

const [box, runButton, cancelButton] = [byId("script"), byId("run"), byId("cancel")];
/** Cancels the script that is running, if one is. */
let running = null;

function describeRows({ rows, is_cut, row_count }) {
  if (!is_cut) return counted(rows.length, "row");
  const shown = `Only the first ${counted(rows.length, "row")} are shown`;
  if (row_count !== null) return `${shown}, of ${exact(row_count)}.`;
  return `${shown}. The query was stopped before its end, so a later row may still fail.`;
}

function drawResult(result) {
  if (result.notice !== undefined) return [html("p", {}, result.notice)];
  return [table(result.columns, result.rows), note(describeRows(result))];
}

const showOutcome = (tone, text) => Object.assign(byId("outcome"), { className: tone, textContent: text });

function setRunning(controller) {
  running = controller;
  // Unlike `disabled`, this leaves the focus on the button.
  runButton.ariaDisabled = running ? "true" : null;
  if (!running && document.activeElement === cancelButton) box.focus();
  cancelButton.hidden = !running;
}

async function runScript() {
  const started = performance.now();
  setRunning(new AbortController());
  byId("results").replaceChildren();
  showOutcome("note", "Running…");
  try {
    const { results, error } = await run(box.value, { signal: running.signal });
    byId("results").replaceChildren(...results.flatMap(drawResult));
    const verb = results.some((result) => result.row_count === null) ? "Stopped after" : "Done in";
    if (error) showOutcome("error", error);
    else showOutcome("note", `${verb} ${duration(performance.now() - started)}.`);
  } catch (error) {
    const caveat = error instanceof Unreachable ? " The script may or may not have run." : "";
    if (running.signal.aborted) showOutcome("note", "Cancelled. What the script had written by then stays written.");
    else showOutcome("error", error.message + caveat);
  } finally {
    setRunning(null);
  }
}

function saveScript() {
  try {
    sessionStorage.setItem(SCRIPT_KEY, box.value);
  } catch {
    // It is too long to keep, and an older script must not come back in its place.
    sessionStorage.removeItem(SCRIPT_KEY);
  }
}

box.value = sessionStorage.getItem(SCRIPT_KEY) ?? "";
box.addEventListener("input", saveScript);
box.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  if (!event.repeat) byId("sql").requestSubmit();
});
// A write can be over before the second click of a double click, or before a held key repeats.
runButton.addEventListener("click", (event) => event.detail > 1 && event.preventDefault());
runButton.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && event.preventDefault());
// The server drops a request whose connection has closed.
cancelButton.addEventListener("click", () => running?.abort());
byId("sql").addEventListener("submit", (event) => {
  event.preventDefault();
  if (!running) runScript();
});
