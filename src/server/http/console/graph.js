// The flow graph: which vertices are shown, and what each box says.

import { deadLetterCount } from "./dead-letters.js";
import { byId, html, patch, svg } from "./dom.js";
import { compact, counted, duration, exact, rowsPerSecond, size } from "./format.js";
import { chart } from "./history.js";
import { BOX_WIDTH, GAP, layOut, layerX, reachable } from "./layout.js";

const VERTICES_MAX = 120;
const MARK_BUTTONS_MAX = 3;

const PADDING = 12;
const LINE_HEIGHT = 16;
const NAME_LINE_LENGTH = 20;
const CHART_HEIGHT = 14;
/** Rather than shrink further, the graph scrolls. */
const SCALE_MIN = 0.75;

/** The vertices whose names contain `text`, with what is upstream and downstream. If too many, marked ones come first. */
function selectVisible(vertices, text) {
  const matches = vertices.filter((vertex) => vertex.name.toLowerCase().includes(text.toLowerCase()));
  const upstream = (starts) => reachable(starts, (vertex) => vertex.inputs);
  const wanted = new Set([...upstream(matches), ...reachable(matches, (vertex) => vertex.outputs)]);
  const marked = [...wanted].filter((vertex) => vertex.mark);
  const working = matches.filter((vertex) => vertex.counts);
  const chosen = new Set(marked.slice(0, VERTICES_MAX));
  for (const vertex of [...marked, ...working, ...wanted]) {
    if (chosen.size === VERTICES_MAX) break;
    for (const needed of upstream([vertex])) if (chosen.size < VERTICES_MAX) chosen.add(needed);
  }
  return { shown: vertices.filter((vertex) => chosen.has(vertex)), wantedCount: wanted.size };
}

/** A name is shown whole, as two may differ anywhere. Its lines end after a separator where they can. */
function nameLines(name) {
  const letters = [...name];
  const lines = [];
  while (letters.length > NAME_LINE_LENGTH) {
    const ends = [".", "_", "-"].map((separator) => letters.lastIndexOf(separator, NAME_LINE_LENGTH - 1) + 1);
    lines.push(letters.splice(0, ends.find((end) => end > NAME_LINE_LENGTH / 2) ?? NAME_LINE_LENGTH).join(""));
  }
  return [...lines, letters.join("")];
}

const isExternal = (kind) => kind === "topic" || kind === "destination";
const heightOf = ({ name, kind }) => LINE_HEIGHT * nameLines(name).length + (isExternal(kind) ? 30 : 78);

function alertText({ mark, counts, kind, dead_letter_node }) {
  if (mark === "busy") return `busy ${duration(counts.busy_ms)}`;
  // A view's counter does not fall when a row is mended, so it is no substitute for the dead letters.
  const failed = (dead_letter_node && deadLetterCount(dead_letter_node)) ?? (kind === "node" && counts?.failures);
  if (!failed) return mark;
  return `${mark && mark !== "failing" ? `${mark}, ` : ""}${compact(failed)} failed`;
}

function rateText({ counts, rateIn, rateOut }) {
  const rate = (perSecond) => (perSecond === null ? "–" : compact(perSecond));
  return counts ? `${rate(rateIn)} → ${rate(rateOut)} rows/s` : `${rate(rateIn)} rows/s`;
}

function tooltip({ kind, name, counts, stored }) {
  const lines = [
    `${kind} ${name}`,
    counts && `${counted(counts.rows_in, "row")} in; ${exact(counts.rows_out)} out; ${counted(counts.failures, "failure")}`,
    stored && `${counted(stored.rows, "row")}, with ${size(stored.memory_bytes)} in memory`,
    counts?.state_bytes && `${size(counts.state_bytes)} of state`,
  ];
  return lines.filter(Boolean).join("\n");
}

function drawBox({ vertex, layer, y, height }) {
  const { name, kind, counts, stored, lag_ms, mark, rates } = vertex;
  const text = (role, x, y, content) => (content ? [svg("text", { class: role, x, y }, content)] : []);
  const [start, end] = [PADDING, BOX_WIDTH - PADDING];
  const nameLine = (line, index) => svg("tspan", { x: start, y: 34 + index * LINE_HEIGHT }, line);
  const bytes = (stored?.memory_bytes ?? 0) + (counts?.state_bytes ?? 0);
  const figures = () => [
    ...text("rate", start, height - 42, rateText(vertex)),
    ...text("rows", end, height - 42, stored && !counts && counted(stored.rows, "row", compact)),
    ...text("lag", start, height - 26, lag_ms !== null && `lag ${duration(lag_ms)}`),
    ...text("size", end, height - 26, bytes && size(bytes)),
    chart(rates, { format: rowsPerSecond, x: start, y: height - 21, width: end - start, height: CHART_HEIGHT }),
  ];
  return svg(
    "g",
    { class: `vertex ${kind} ${mark ?? ""}`, transform: `translate(${layerX(layer)} ${y - height / 2})` },
    svg("title", {}, tooltip(vertex)),
    svg("rect", { width: BOX_WIDTH, height, rx: 8 }),
    ...text("kind", start, 17, kind),
    svg("text", { class: "name" }, ...nameLines(name).map(nameLine)),
    ...(isExternal(kind) ? [] : figures()),
    ...text("alert", end, 17, alertText(vertex)),
  );
}

function drawRoute(route) {
  const steps = route.slice(1).map(({ layer, y, vertex }, index) => {
    const [x, bend] = [layerX(layer), layerX(layer) - GAP.x / 2];
    const curve = `C${bend} ${route[index].y} ${bend} ${y} ${x} ${y}`;
    return vertex ? curve : `${curve}h${BOX_WIDTH}`;
  });
  const [from, to] = [route[0], route.at(-1)];
  const rates = [from.vertex.rateOut, to.vertex.rateIn].filter((rate) => rate !== null);
  const isFlowing = rates.length > 0 && !rates.includes(0);
  const path = `M${layerX(from.layer) + BOX_WIDTH} ${from.y}${steps.join("")}m-5 -4l5 4l-5 4`;
  return svg("path", { class: isFlowing ? "edge flowing" : "edge", d: path });
}

/** Buttons that filter to the marked vertices, which may be out of view. Busy ones come first: they hold time back. */
function drawMarks(vertices) {
  const marked = ["busy", "failing", "stalled"].flatMap((mark) => vertices.filter((vertex) => vertex.mark === mark));
  const button = ({ name, mark }) => html("button", { class: `link ${mark}`, value: name }, `${name} is ${mark}`);
  return marked.slice(0, MARK_BUTTONS_MAX).map(button);
}

let graph = new Map();

function draw() {
  const vertices = [...graph.values()];
  const { shown, wantedCount } = selectVisible(vertices, byId("graph-filter").value.trim());
  const { boxes, routes, width, height } = layOut(shown, heightOf);
  const canvas = byId("graph");
  canvas.setAttribute("viewBox", `0 0 ${width} ${height}`);
  Object.assign(canvas.style, { maxWidth: `${width}px`, minWidth: `${width * SCALE_MIN}px` });
  canvas.classList.toggle("empty", shown.length === 0);
  patch(canvas, [svg("g", {}, ...routes.map(drawRoute)), svg("g", {}, ...boxes.map(drawBox))]);
  patch(byId("marked"), drawMarks(vertices));

  let message = "";
  if (shown.length < wantedCount) message = `${shown.length} of ${wantedCount} are shown. Follow a name for the others.`;
  else if (shown.length === 0 && graph.size > 0) message = "No name matches.";
  patch(byId("graph-note"), [new Text(message)]);
}

/** Draws a result of `measure`. */
export function showGraph(measured) {
  graph = measured;
  draw();
}

byId("graph-filter").addEventListener("input", draw);
byId("marked").addEventListener("click", ({ target }) => {
  byId("graph-filter").value = target.value;
  draw();
});
