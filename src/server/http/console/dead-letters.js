// The newest dead letters that match a filter, with how many match in all. The filter runs on the server, over all of them.

import { byId, failure, html, note, patch, table } from "./dom.js";
import { counted, exact } from "./format.js";
import { poll, query, sqlText } from "./server.js";

const INTERVAL_MS = 3000;
/** How many are listed at first, and after each "Show more". The server gives no more than the last. */
const LIMITS = [50, 200, 1000];

const [nodeChoice, textFilter, moreButton] = ["node", "filter", "more"].map((id) => byId(`dead-letters-${id}`));
let limit = LIMITS[0];
let request = null;
let countsByNode = null;

/** How many rows of `dead_letters` have this node, or null if the table cannot be read here and now. */
export const deadLetterCount = (node) => (countsByNode ? (countsByNode.get(node) ?? 0) : null);

function condition() {
  const text = textFilter.value.trim();
  const contains = (column) => `strpos(lower(CAST(${column} AS TEXT)), lower(${sqlText(text)})) > 0`;
  const parts = [
    nodeChoice.value && `node = ${sqlText(nodeChoice.value)}`,
    text && `(${contains("reason")} OR ${contains("input")})`,
  ];
  return parts.filter(Boolean).join(" AND ") || "true";
}

function drawNodeChoice() {
  const chosen = nodeChoice.value;
  const nodes = [...new Set([...countsByNode.keys(), chosen])].filter(Boolean).sort();
  const option = (node) => html("option", { value: node }, `${node} (${exact(deadLetterCount(node))})`);
  patch(nodeChoice, [html("option", { value: "" }, "All nodes"), ...nodes.map(option)]);
  nodeChoice.value = chosen;
}

function draw({ columns, rows }, matchCount) {
  const hasMore = rows.length < matchCount;
  const nothing = note(countsByNode.size ? "None matches." : "There are none.");
  const summary = hasMore ? `The newest ${exact(rows.length)} of ${exact(matchCount)}` : counted(rows.length, "row");
  patch(byId("dead-letters"), [rows.length ? table(columns, rows) : nothing]);
  patch(byId("dead-letters-count"), rows.length ? [new Text(summary)] : []);
  moreButton.hidden = !hasMore || rows.length < limit || limit === LIMITS.at(-1);
}

function showError(error) {
  countsByNode = null;
  moreButton.hidden = true;
  patch(byId("dead-letters-count"), []);
  patch(byId("dead-letters"), [failure(error.message)]);
}

async function refresh() {
  // The answer for an earlier filter must not arrive last.
  request?.abort();
  const { signal } = (request = new AbortController());
  const matches = condition();
  const script = `
    SELECT node, count(*), count(*) FILTER (WHERE ${matches}) AS matches FROM dead_letters GROUP BY 1 ORDER BY 3 DESC;
    SELECT failed_at, node, reason, input FROM dead_letters WHERE ${matches} ORDER BY failed_at DESC LIMIT ${limit}`;
  try {
    const [counts, newest] = await query(script, signal);
    countsByNode = new Map(counts.rows.map(([node, count]) => [node, Number(count)]));
    drawNodeChoice();
    draw(newest, counts.rows.reduce((sum, [, , matchCount]) => sum + Number(matchCount), 0));
  } catch (error) {
    if (!signal.aborted) showError(error);
  }
}

function refreshWithLimit(newLimit) {
  limit = newLimit;
  refresh();
}

for (const control of [nodeChoice, textFilter]) control.addEventListener("input", () => refreshWithLimit(LIMITS[0]));
moreButton.addEventListener("click", () => refreshWithLimit(LIMITS.find((larger) => larger > limit) ?? limit));
poll(INTERVAL_MS, refresh, showError);
