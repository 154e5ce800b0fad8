// The flow graph. Each overview is compared with the one before to get rates, then filtered, laid out and drawn.
//
// The layout depends only on which vertices and edges are shown, so nothing moves when only the numbers change.

import { byId, duration, html, isUnhealthy, onOverview, patch, svg } from "./console.js";

const VERTICES_MAX = 120;
const MARK_BUTTONS_MAX = 3;
/** A shorter call is normal. The server uses the same threshold to report what holds back ticks. */
const BUSY_MS_MIN = 250;
/** How long a vertex stays marked after its last failure. */
const FAILING_MS = 10_000;

const BOX = { width: 184, height: 78, padding: 12 };
const GAP = { x: 40, y: 14 };
const NAME_LENGTH_MAX = 20;
const ISOLATED_COLUMNS_MIN = 4;
const SWEEPS = 4;
/** A vertex sits level with this many of its topmost neighbours, so that the root of a wide fan stays in view. */
const NEIGHBOURS_AVERAGED = 5;
/** Rather than shrink further, the graph scrolls. */
const SCALE_MIN = 0.75;

// Measuring

/** Returns the overview's vertices by id, each with its neighbours, and its rates since `before`, an earlier result. */
function measure({ vertices, edges, lines }, before, now) {
  const collections = lines.filter((line) => ["source", "sink", "view"].includes(line.kind));
  const unhealthy = new Set(collections.filter(isUnhealthy).map((line) => line.name));
  const graph = new Map();
  for (const vertex of vertices) {
    const { counts } = vertex;
    const old = before.get(vertex.id);
    // A counter that has fallen was reset, and tells nothing until the next overview.
    const rate = (counter) => {
      const rise = counts?.[counter] - old?.counts?.[counter];
      return rise >= 0 ? (1000 * rise) / (now - old.measuredAt) : null;
    };
    const failedAt = rate("failures") > 0 ? now : (old?.failedAt ?? -Infinity);
    const isFailing = now - failedAt < FAILING_MS || (vertex.kind !== "node" && unhealthy.has(vertex.name));
    graph.set(vertex.id, {
      ...vertex,
      measuredAt: now,
      failedAt,
      rateIn: rate("rows_in"),
      rateOut: rate("rows_out"),
      mark: counts?.busy_ms >= BUSY_MS_MIN ? "busy" : isFailing ? "failing" : null,
      inputs: [],
      outputs: [],
    });
  }
  for (const [from, to] of edges.map((ids) => ids.map((id) => graph.get(id)))) {
    if (!from || !to) continue;
    from.outputs.push(to);
    to.inputs.push(from);
  }
  return graph;
}

// Filtering

/** The `starts`, and every vertex that `step` reaches from them, breadth first. */
function reachable(starts, step) {
  const reached = new Set(starts);
  for (const vertex of reached) for (const neighbour of step(vertex)) reached.add(neighbour);
  return reached;
}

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

// Layered layout
//
// A slot is a place in a layer: a vertex's box, or a dummy for an edge that crosses the layer. Its `y` is its middle.

const layerX = (layer) => layer * (BOX.width + GAP.x);
const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / numbers.length;

/** Puts each vertex one layer past its furthest input. Returns the boxes, and each edge as the slots on its route. */
function makeSlots(vertices) {
  const shown = new Set(vertices);
  const boxes = new Map();
  const routes = [];
  const slot = (layer, height) => ({ layer, height, y: 0, inputs: [], outputs: [] });
  const boxOf = (vertex) => {
    if (boxes.has(vertex)) return boxes.get(vertex);
    const inputs = vertex.inputs.filter((input) => shown.has(input)).map(boxOf);
    const box = { vertex, ...slot(Math.max(-1, ...inputs.map((input) => input.layer)) + 1, BOX.height) };
    for (const input of inputs) {
      const route = [input];
      for (let layer = input.layer + 1; layer <= box.layer; layer++) {
        const [last, next] = [route.at(-1), layer === box.layer ? box : slot(layer, 0)];
        last.outputs.push(next);
        next.inputs.push(last);
        route.push(next);
      }
      routes.push(route);
    }
    boxes.set(vertex, box);
    return box;
  };
  return { boxes: vertices.map(boxOf), routes };
}

/** Moves a layer's slots as near to their neighbours on one side as they can be without overlapping. */
function alignLayer(layer, side) {
  for (const slot of layer.filter((slot) => slot[side].length)) {
    const heights = slot[side].map((neighbour) => neighbour.y).sort((a, b) => a - b);
    slot.y = mean(heights.slice(0, NEIGHBOURS_AVERAGED));
  }
  layer.sort((a, b) => a.y - b.y);

  // Slots that would overlap are merged into one stack, at the mean of their preferred positions.
  const stacks = [];
  for (const slot of layer) {
    let stack = { top: slot.y - slot.height / 2, height: slot.height + GAP.y, slots: [slot] };
    while (stacks.length && stacks.at(-1).top + stacks.at(-1).height > stack.top) {
      const above = stacks.pop();
      const slots = [...above.slots, ...stack.slots];
      const top = above.top + ((stack.top - above.height - above.top) * stack.slots.length) / slots.length;
      stack = { top, height: above.height + stack.height, slots };
    }
    stacks.push(stack);
  }
  for (let { top, slots } of stacks) {
    for (const slot of slots) {
      slot.y = top + slot.height / 2;
      top += slot.height + GAP.y;
    }
  }
}

/** Arranges connected slots from `top` down, and returns the top of what comes next. */
function arrangeComponent(slots, top) {
  const layers = [];
  for (const slot of slots) (layers[slot.layer] ??= []).push(slot);
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const layer of layers) alignLayer(layer, "inputs");
    for (const layer of layers.toReversed()) alignLayer(layer, "outputs");
  }
  const shift = top - Math.min(...layers.map(([first]) => first.y - first.height / 2));
  for (const slot of slots) slot.y = Math.round(slot.y + shift);
  return Math.max(...layers.map((layer) => layer.at(-1).y + layer.at(-1).height / 2)) + GAP.y;
}

/** Stacks the connected components of the graph, and puts the vertices with no edge in rows below them. */
function layOut(vertices) {
  const { boxes, routes } = makeSlots(vertices);
  const neighbours = (slot) => [...slot.inputs, ...slot.outputs];
  const unplaced = new Set(boxes.filter((box) => neighbours(box).length));
  const isolated = boxes.filter((box) => !unplaced.has(box));
  let top = 0;
  for (const box of unplaced) {
    const component = reachable([box], neighbours);
    for (const slot of component) unplaced.delete(slot);
    top = arrangeComponent(component, top);
  }
  const columns = Math.max(ISOLATED_COLUMNS_MIN, ...boxes.map((box) => box.layer + 1));
  for (const [index, box] of isolated.entries()) {
    box.layer = index % columns;
    box.y = top + Math.floor(index / columns) * (BOX.height + GAP.y) + BOX.height / 2;
  }
  const width = Math.max(0, ...boxes.map((box) => layerX(box.layer) + BOX.width));
  const height = Math.max(0, ...boxes.map((box) => box.y + BOX.height / 2));
  return { boxes, routes, width, height };
}

// Drawing

const formatCount = new Intl.NumberFormat("en", { notation: "compact" }).format;

function formatBytes(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  const power = Math.min(Math.floor(Math.log2(bytes) / 10), units.length - 1);
  const amount = bytes / 1024 ** power;
  return `${amount.toFixed(power > 0 && amount < 10 ? 1 : 0)} ${units[power]}`;
}

/** Cuts out the middle, as long names tend to differ at an end. */
function shorten(name) {
  const [letters, half] = [[...name], NAME_LENGTH_MAX / 2];
  if (letters.length <= NAME_LENGTH_MAX) return name;
  return [...letters.slice(0, half), "…", ...letters.slice(1 - half)].join("");
}

function warning({ mark, counts }) {
  if (mark === "busy") return `busy ${duration(counts.busy_ms)}`;
  return counts?.failures ? `${formatCount(counts.failures)} failed` : mark;
}

function drawBox({ vertex, layer, y }) {
  const { name, kind, counts, lag_ms, rateIn, rateOut, mark } = vertex;
  const text = (role, x, y, content) => (content ? [svg("text", { class: role, x, y }, content)] : []);
  const [start, end] = [BOX.padding, BOX.width - BOX.padding];
  const rate = (perSecond) => (perSecond === null ? "–" : formatCount(perSecond));
  const totals = counts ? `\n${counts.rows_in} rows in; ${counts.rows_out} rows out; ${counts.failures} failed` : "";
  return svg(
    "g",
    { class: `vertex ${kind} ${mark ?? ""}`, transform: `translate(${layerX(layer)} ${y - BOX.height / 2})` },
    svg("title", {}, `${kind} ${name}${totals}`),
    svg("rect", { width: BOX.width, height: BOX.height, rx: 8 }),
    ...text("kind", start, 17, kind),
    ...text("name", start, 34, shorten(name)),
    ...text("rate", start, 52, counts && `${rate(rateIn)} → ${rate(rateOut)} rows/s`),
    ...text("lag", start, counts ? 68 : 52, lag_ms !== null && `lag ${duration(lag_ms)}`),
    ...text("size", end, 68, counts?.state_bytes && formatBytes(counts.state_bytes)),
    ...text("alert", end, 17, warning(vertex)),
  );
}

function drawRoute(route) {
  const steps = route.slice(1).map(({ layer, y, vertex }, index) => {
    const [x, bend] = [layerX(layer), layerX(layer) - GAP.x / 2];
    const curve = `C${bend} ${route[index].y} ${bend} ${y} ${x} ${y}`;
    return vertex ? curve : `${curve}h${BOX.width}`;
  });
  const [from, to] = [route[0], route.at(-1)];
  const rates = [from.vertex.rateOut, to.vertex.rateIn].filter((rate) => rate !== null);
  const isFlowing = rates.length > 0 && !rates.includes(0);
  const path = `M${layerX(from.layer) + BOX.width} ${from.y}${steps.join("")}m-5 -4l5 4l-5 4`;
  return svg("path", { class: isFlowing ? "edge flowing" : "edge", d: path });
}

/** Buttons that filter to the marked vertices, which may be out of view. Busy ones come first: they hold time back. */
function drawMarks(vertices) {
  const marked = ["busy", "failing"].flatMap((mark) => vertices.filter((vertex) => vertex.mark === mark));
  const button = ({ name, mark }) => html("button", { class: `link ${mark}`, value: name }, `${name} is ${mark}`);
  return marked.slice(0, MARK_BUTTONS_MAX).map(button);
}

let graph = new Map();

function draw() {
  const vertices = [...graph.values()];
  const { shown, wantedCount } = selectVisible(vertices, byId("graph-filter").value.trim());
  const { boxes, routes, width, height } = layOut(shown);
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

onOverview((overview) => {
  graph = measure(overview, graph, performance.now());
  draw();
});
byId("graph-filter").addEventListener("input", draw);
byId("marked").addEventListener("click", ({ target }) => {
  byId("graph-filter").value = target.value;
  draw();
});
