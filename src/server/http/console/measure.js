// Compares each overview with the one before, to get the rates of the flow graph's vertices and what is wrong with them.

import { deadLetterCount } from "./dead-letters.js";
import { History } from "./history.js";
import { isUnhealthy } from "./status.js";

/** A shorter call is normal. The server uses the same threshold to report what holds back ticks. */
const BUSY_MS_MIN = 250;
/** How long a vertex stays marked after its last failure. */
const FAILING_MS = 10_000;

const byName = (list) => new Map(list.map((item) => [item.name, item]));

/** What the overview's other lists say of each vertex. Nodes and topics can have the names of collections. */
function collectionFacts({ collections, sources, sinks, lines }) {
  const [collection, source, sink] = [collections, sources, sinks].map(byName);
  const unhealthy = byName(lines.filter((line) => ["source", "sink", "view"].includes(line.kind) && isUnhealthy(line)));
  return ({ kind, name }) => {
    if (["node", "topic", "destination"].includes(kind)) return {};
    const { rows = null, memory_bytes, written_rows } = collection.get(name) ?? {};
    return {
      stored: rows === null ? null : { rows, memory_bytes },
      writtenRows: written_rows,
      isPaused: source.get(name)?.paused,
      isStalled: sink.get(name)?.stalled,
      isUnhealthy: unhealthy.has(name),
    };
  };
}

function markOf(vertex, now) {
  if (vertex.counts?.busy_ms >= BUSY_MS_MIN) return "busy";
  if (vertex.isStalled) return "stalled";
  // The counter of a view also rises when a row that failed is mended.
  const isMended = vertex.kind === "view" && deadLetterCount(vertex.dead_letter_node) === 0;
  if (vertex.isUnhealthy || (now - vertex.failedAt < FAILING_MS && !isMended)) return "failing";
  return vertex.isPaused ? "paused" : null;
}

/** Returns the overview's vertices by id, each with its neighbours, and its rates since `before`, an earlier result. */
export function measure(overview, before, now) {
  const factsOf = collectionFacts(overview);
  const graph = new Map();
  for (const listed of overview.vertices) {
    const vertex = { ...listed, ...factsOf(listed), measuredAt: now, inputs: [], outputs: [] };
    const old = before.get(vertex.id);
    // A counter that has fallen was reset, and tells nothing until the next overview.
    const rate = (counterOf) => {
      const rise = old ? counterOf(vertex) - counterOf(old) : NaN;
      return rise >= 0 ? (1000 * rise) / (now - old.measuredAt) : null;
    };
    vertex.rateIn = rate(({ counts, writtenRows }) => counts?.rows_in ?? writtenRows);
    vertex.rateOut = rate(({ counts, writtenRows }) => counts?.rows_out ?? writtenRows);
    vertex.rates = (old?.rates ?? new History()).add(now, vertex.rateIn);
    vertex.failedAt = rate(({ counts }) => counts?.failures) > 0 ? now : (old?.failedAt ?? -Infinity);
    vertex.mark = markOf(vertex, now);
    graph.set(vertex.id, vertex);
  }
  for (const [from, to] of overview.edges.map((ids) => ids.map((id) => graph.get(id)))) {
    if (!from || !to) continue;
    from.outputs.push(to);
    to.inputs.push(from);
  }
  return graph;
}
