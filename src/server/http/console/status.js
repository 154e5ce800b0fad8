// The banner, which says whether the server is ready and what is wrong, and the rows of `ticklane status`.

import { byId, html, patch, table } from "./dom.js";
import { duration } from "./format.js";

/** The banner lists this many warnings, and this many unhealthy rows. */
const LISTED_MAX = 5;
/** The banner, the graph and the table of streams show these. */
const KINDS_SHOWN_ELSEWHERE = ["time", "node", "stream", "warning"];

const TONES = {
  healthy: "good",
  committed: "good",
  initializing: "warning",
  abnormal: "bad",
  failed: "bad",
  silent: "bad",
};

/** Whether this row of `ticklane status` has a bad state. */
export const isUnhealthy = (line) => TONES[line.state] === "bad";

export function showBanner(tone, verdict, causes) {
  byId("banner").className = tone;
  patch(byId("verdict"), [new Text(verdict)]);
  patch(byId("causes"), causes.map((cause) => html("li", {}, cause)));
  document.title = `${verdict} · Ticklane`;
}

function firstFew(texts) {
  return texts.length > LISTED_MAX ? [...texts.slice(0, LISTED_MAX), `and ${texts.length - LISTED_MAX} more below`] : texts;
}

export function showReadiness({ problem, holder, lines, warnings }) {
  const describe = ({ kind, name, address, state, detail }) =>
    `${kind} ${name}${address ? ` at ${address}` : ""}, ${state}: ${detail}`;
  const causes = [
    holder && html("b", {}, `Time is held back: ${holder}`),
    !holder?.startsWith(problem) && problem,
    ...firstFew(lines.filter(isUnhealthy).map(describe)),
    ...firstFew(warnings.map(({ name, message }) => `stream ${name}: ${message}`)),
  ].filter(Boolean);
  if (problem) showBanner("bad", "Not ready", causes);
  else showBanner(causes.length ? "warning" : "good", "Ready", causes);
}

export function showLines({ lines }) {
  const time = (ms) => (ms === null ? "" : duration(ms));
  const columns = Object.entries({
    kind: (line) => line.kind,
    name: (line) => html("b", {}, line.name),
    ...(lines.some((line) => line.address) && { id: (line) => line.id ?? "", address: (line) => line.address ?? "" }),
    state: (line) => html("span", { class: `state ${TONES[line.state] ?? ""}` }, line.state),
    heartbeat: (line) => time(line.heartbeat_ms),
    lag: (line) => time(line.lag_ms),
    detail: (line) => line.detail,
  });
  const shown = lines.filter((line) => !KINDS_SHOWN_ELSEWHERE.includes(line.kind));
  const rows = shown.map((line) => columns.map(([, cell]) => cell(line)));
  patch(byId("lines"), [table(columns.map(([name]) => name), rows)]);
}
