// Starts the console, and gives each overview to the panels that show it.
//
// In a stall a statement can wait for long, so the panels that run SQL call on their own, and none holds up the overview.

import "./collections.js";
import "./dead-letters.js";
import "./editor.js";
import { showBuilds } from "./builds.js";
import { byId } from "./dom.js";
import { showGraph } from "./graph.js";
import { showLag } from "./lag.js";
import { measure } from "./measure.js";
import { Unreachable, call, poll } from "./server.js";
import { showBanner, showLines, showReadiness } from "./status.js";

const INTERVAL_MS = 1000;
const TIMEOUT_MS = 10_000;

let refreshedAt = null;
let graph = new Map();

async function refresh() {
  const overview = await call("/console/overview", { timeoutMs: TIMEOUT_MS });
  const now = performance.now();
  refreshedAt = new Date();
  document.body.classList.remove("stale");
  graph = measure(overview, graph, now);
  showReadiness(overview);
  showBuilds(overview);
  showGraph(graph);
  showLag(overview, graph, now);
  showLines(overview);
}

function showOutage(error) {
  const age = refreshedAt ? [`What is shown is from ${refreshedAt.toLocaleTimeString()}.`] : [];
  document.body.classList.add("stale");
  showBanner("bad", error instanceof Unreachable ? "Server unreachable" : "No overview", [error.message, ...age]);
}

byId("host").textContent = location.host;
poll(INTERVAL_MS, refresh, showOutage);
