// How far behind things are: each stream's watermark and late rows, and each source's and sink's lag, with their histories.

import { byId, html, patch, table } from "./dom.js";
import { compact, counted, duration, exact, instant, rowsPerSecond, size } from "./format.js";
import { History, chart } from "./history.js";

const HELD_BECAUSE = { behind: "has unread records", slowest: "is the slowest" };

/** The histories of what the last overview listed. Those of anything else are forgotten. */
let histories = new Map();

const state = (tone, text) => html("span", { class: `state ${tone}` }, text);
const lagText = (ms) => (ms < 0 ? `${duration(-ms)} ahead` : duration(ms));

/** The newest value of a history, and its chart. */
function drawHistory(history, format, options) {
  if (!history) return "";
  const value = html("span", {}, history.last === null ? "–" : format(history.last));
  return html("span", { class: "measure" }, chart(history, { format, ...options }), value);
}

function lateText({ rows, late_rows, recent_rows, recent_late_rows }) {
  const recentPercent = Math.round((100 * recent_late_rows) / recent_rows);
  const recent = recentPercent > 0 ? `; lately ${recentPercent}%` : "";
  return `${exact(late_rows)} of ${compact(rows)}${recent}`;
}

function streamRow(stream, warnings, record) {
  const { name, watermark_ms, lag_ms, held_by_partition: partition, held_because } = stream;
  const own = warnings.filter((warning) => warning.name === name);
  const holder = partition === null ? "–" : `partition ${partition} ${HELD_BECAUSE[held_because] ?? ""}`;
  const usual = watermark_ms === null ? state("", "no watermark yet") : state("good", "healthy");
  return [
    html("b", {}, name),
    drawHistory(record(["watermark", name], watermark_ms), instant, { startsAtZero: false }),
    drawHistory(record(["watermark lag", name], lag_ms), lagText),
    holder,
    lateText(stream),
    own.length ? state("warning", own.map(({ kind }) => kind.replaceAll("_", " ")).join(", ")) : usual,
  ];
}

function sourceRow({ name, topic, paused, lag_records, lag_ms, error }, rates, record) {
  const usual = paused ? state("warning", "paused") : "";
  return [
    "source",
    html("b", {}, name),
    topic,
    drawHistory(rates, rowsPerSecond),
    drawHistory(record(["source lag", name], lag_ms), duration),
    drawHistory(record(["unread", name], lag_records), (count) => counted(count, "record")),
    error ? html("span", { class: "error" }, `The lag is the last known: ${error}`) : usual,
  ];
}

function sinkRow({ name, topic, lag_ms, waiting_bytes, stalled }, rates, record) {
  return [
    "sink",
    html("b", {}, name),
    topic ?? "",
    drawHistory(rates, rowsPerSecond),
    drawHistory(record(["sink lag", name], lag_ms), duration),
    drawHistory(record(["unwritten", name], waiting_bytes), size),
    stalled ? state("bad", "stalled") : "",
  ];
}

function showTable(id, columns, rows) {
  byId(`${id}-panel`).hidden = rows.length === 0;
  patch(byId(id), [table(columns, rows)]);
}

/** `graph` is the result of `measure` for this overview. */
export function showLag({ streams, sources, sinks, warnings }, graph, now) {
  const before = histories;
  histories = new Map();
  const record = (names, value) => {
    const key = JSON.stringify(names);
    histories.set(key, (before.get(key) ?? new History()).add(now, value));
    return histories.get(key);
  };
  const ratesOf = ({ name }) => graph.get(`collection ${name}`)?.rates;

  const streamRows = streams.map((stream) => streamRow(stream, warnings, record));
  showTable("streams", ["stream", "watermark (UTC)", "behind the clock", "held by", "late rows", "state"], streamRows);
  showTable("connectors", ["kind", "name", "topic", "rate in", "lag", "waiting", ""], [
    ...sources.map((source) => sourceRow(source, ratesOf(source), record)),
    ...sinks.map((sink) => sinkRow(sink, ratesOf(sink), record)),
  ]);
}
