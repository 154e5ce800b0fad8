// The last five minutes of a number, and a small chart of them. They are kept in this page, and a reload forgets them.

import { svg } from "./dom.js";
import { duration } from "./format.js";

const SPAN_MS = { min: 30_000, max: 300_000 };
const SAMPLES_MAX = 300;
/** Samples that are further apart are not joined: the tab was hidden, or the server did not answer. */
const GAP_MS = 5000;

export class History {
  times = [];
  values = [];

  /** Adds a sample, which is null if the number is not known. `now` is from `performance.now()`. */
  add(now, value) {
    this.times.push(now);
    this.values.push(value);
    while (this.times.length > SAMPLES_MAX || this.times[0] < now - SPAN_MS.max) {
      this.times.shift();
      this.values.shift();
    }
    return this;
  }

  get last() {
    return this.values.at(-1) ?? null;
  }
}

/** A line that ends with the newest sample. All charts have the same time axis, which grows with the page's age. */
export function chart({ times, values }, { format, startsAtZero = true, width = 96, height = 18, ...position }) {
  const known = values.filter((value) => value !== null);
  const [lowest, highest] = [Math.min(...known), Math.max(...known)];
  const bottom = startsAtZero ? Math.min(0, lowest) : lowest;
  const now = times.at(-1);
  const span = Math.min(Math.max(now, SPAN_MS.min), SPAN_MS.max);
  const steps = values.map((value, index) => {
    if (value === null) return "";
    const x = width * (1 - (now - times[index]) / span);
    const y = height - 1 - ((height - 2) * (value - bottom)) / (highest - bottom || 1);
    const point = `${x.toFixed(1)} ${y.toFixed(1)}`;
    const isJoined = index > 0 && values[index - 1] !== null && times[index] - times[index - 1] < GAP_MS;
    return isJoined ? `L${point}` : `M${point}h0`;
  });
  const summary = known.length ? `Last ${duration(span)}: ${format(lowest)} to ${format(highest)}` : "No history yet";
  return svg(
    "svg",
    { class: "chart", role: "img", width, height, ...position },
    svg("title", {}, summary),
    svg("path", { class: "axis", d: `M0 ${height - 1}h${width}` }),
    svg("path", { class: "line", d: steps.join("") }),
  );
}
