// The views that are being built, each with its progress. The panel is hidden while there are none.

import { byId, html, patch, table } from "./dom.js";
import { counted, exact } from "./format.js";

function drawProgress({ name, records_done: done, records_total: total, error }) {
  const isMeasured = Number.isFinite(done) && Number.isFinite(total);
  // A bar without a value moves, which would tell of work that a failed build does not do.
  const value = isMeasured ? { value: total > 0 ? done / total : 1 } : error ? { value: 0 } : {};
  const text = isMeasured ? `${exact(done)} of ${counted(total, "record")}` : done ? counted(done, "record") : "";
  return html("span", { class: "measure" }, html("progress", { "aria-label": name, ...value }), text);
}

export function showBuilds({ builds = [] }) {
  const state = ({ state, error }) => (error ? html("span", { class: "error" }, `${state}: ${error}`) : state);
  const rows = builds.map((build) => [html("b", {}, build.name), drawProgress(build), state(build)]);
  byId("builds-panel").hidden = builds.length === 0;
  patch(byId("builds"), [table(["name", "progress", "state"], rows)]);
}
