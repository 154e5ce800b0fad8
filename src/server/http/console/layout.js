// Places the flow graph's boxes in layers, from left to right.
//
// The layout depends only on which vertices and edges are shown, so nothing moves when only the numbers change.
// A slot is a place in a layer: a vertex's box, or a dummy for an edge that crosses the layer. Its `y` is its middle.

export const BOX_WIDTH = 184;
export const GAP = { x: 40, y: 14 };
const ISOLATED_COLUMNS_MIN = 4;
const SWEEPS = 4;
/** A vertex sits level with this many of its topmost neighbours, so that the root of a wide fan stays in view. */
const NEIGHBOURS_AVERAGED = 5;

export const layerX = (layer) => layer * (BOX_WIDTH + GAP.x);
const mean = (numbers) => numbers.reduce((sum, number) => sum + number, 0) / numbers.length;

/** The `starts`, and every vertex that `step` reaches from them, breadth first. */
export function reachable(starts, step) {
  const reached = new Set(starts);
  for (const vertex of reached) for (const neighbour of step(vertex)) reached.add(neighbour);
  return reached;
}

/** Puts each vertex one layer past its furthest input. Returns the boxes, and each edge as the slots on its route. */
function makeSlots(vertices, heightOf) {
  const shown = new Set(vertices);
  const started = new Set();
  const boxes = new Map();
  const routes = [];
  const slot = (layer, height) => ({ layer, height, y: 0, inputs: [], outputs: [] });
  const boxOf = (vertex) => {
    if (boxes.has(vertex)) return boxes.get(vertex);
    started.add(vertex);
    // Steps that share a name are one vertex, so there can be cycles. The edge that would close one is left out.
    const closesCycle = (input) => started.has(input) && !boxes.has(input);
    const inputs = vertex.inputs.filter((input) => shown.has(input) && !closesCycle(input)).map(boxOf);
    const box = { vertex, ...slot(Math.max(-1, ...inputs.map((input) => input.layer)) + 1, heightOf(vertex)) };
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
export function layOut(vertices, heightOf) {
  const { boxes, routes } = makeSlots(vertices, heightOf);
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
  while (isolated.length) {
    const row = isolated.splice(0, columns);
    for (const [layer, box] of row.entries()) Object.assign(box, { layer, y: top + box.height / 2 });
    top += Math.max(...row.map((box) => box.height)) + GAP.y;
  }
  const width = Math.max(0, ...boxes.map((box) => layerX(box.layer) + BOX_WIDTH));
  const height = Math.max(0, ...boxes.map((box) => box.y + box.height / 2));
  return { boxes, routes, width, height };
}
