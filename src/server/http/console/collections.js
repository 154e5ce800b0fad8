// The list of collections, and the dialog with the columns of one.

import { byId, failure, html, note, patch, table } from "./dom.js";
import { counted } from "./format.js";
import { poll, query, sqlName } from "./server.js";

const INTERVAL_MS = 3000;

let collections = null;
let describeRequest = null;

function draw() {
  if (!collections) return;
  const { columns, rows, is_cut } = collections;
  const text = byId("collections-filter").value.trim().toLowerCase();
  const matches = rows.filter(([name]) => name.toLowerCase().includes(text));
  const linked = matches.map(([name, ...rest]) => [html("button", { class: "link" }, name), ...rest]);
  patch(byId("collections"), [
    matches.length ? table(columns, linked) : note("No name matches."),
    ...(is_cut ? [note(`Cut at ${counted(rows.length, "row")}. The flow graph finds any name.`)] : []),
  ]);
}

async function describe(name) {
  // A browser has few connections to a server, and calls left waiting would take those of the overview.
  describeRequest?.abort();
  const { signal } = (describeRequest = new AbortController());
  byId("described").textContent = name;
  byId("columns").replaceChildren(note("Loading…"));
  byId("description").showModal();
  const drawn = await query(`DESCRIBE ${sqlName(name)}`, signal).then(
    ([{ columns, rows }]) => table(columns, rows),
    (error) => failure(error.message),
  );
  if (!signal.aborted) byId("columns").replaceChildren(drawn);
}

async function refresh() {
  [collections] = await query("SHOW COLLECTIONS");
  draw();
}

byId("collections-filter").addEventListener("input", draw);
byId("collections").addEventListener("click", ({ target }) => {
  if (target.matches("button")) describe(target.textContent);
});
poll(INTERVAL_MS, refresh, (error) => {
  collections = null;
  patch(byId("collections"), [failure(error.message)]);
});
