"""Summarizes runs: the median and the range of each figure, and each of our systems' ratio to the best peer.

A system with one failed run has no figure for that workload. Runs with other settings, hardware or versions never mix.
The summary warns of runs that were too short to trust, and of a JVM that was short of heap.
"""

import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from .nexmark.queries import PUBLISHED_QUERIES
from .options import FLOOR, JVM_SYSTEMS, OURS
from .processes import Failure
from .runs import Run

SECONDS_MIN = 30
CHECKPOINTS_MIN = 2
GC_PERCENT_MAX = 10


@dataclass(frozen=True)
class Metric:
    name: str
    title: str
    # None if neither is.
    more_is_better: bool | None = False
    is_drawn: bool = True
    has_ratio: bool = True


CPU = Metric("cpu_s", "CPU seconds", is_drawn=False)
MEMORY = Metric("peak_memory_mib", "peak resident memory, MiB")
HEAP = Metric("heap_after_gc_mib", "peak heap after a collection, MiB", is_drawn=False)
# A JVM that is reused keeps the memory of earlier jobs, so its heap is shown. The two measures differ, and have no ratio.
NEEDED_MEMORY = Metric(MEMORY.name, "memory, MiB", has_ratio=False)
GC_SHARE = Metric("gc_percent", "percent of a run in garbage collection", is_drawn=False)
SECONDS = Metric("seconds", "seconds that a run lasted", more_is_better=None, is_drawn=False, has_ratio=False)
CHECKPOINTS = Metric(
    "checkpoints", "checkpoints that a run spanned", more_is_better=None, is_drawn=False, has_ratio=False
)
EVENTS = Metric("events_per_s", "events a second", more_is_better=True)
LATENCIES = [Metric("p50_ms", "median time, ms"), Metric("p99_ms", "99th percentile, ms")]
METRICS = {
    "nexmark": [EVENTS, CPU, NEEDED_MEMORY, GC_SHARE, SECONDS, CHECKPOINTS],
    "engine": [EVENTS, SECONDS],
    "node": [EVENTS, *LATENCIES, CPU, NEEDED_MEMORY, GC_SHARE, SECONDS, CHECKPOINTS],
    "state": [
        EVENTS,
        CPU,
        MEMORY,
        Metric("state_mib", "working files of the state, MiB"),
        Metric("recovery_mib", "checkpoints and logs for recovery, MiB", is_drawn=False),
        HEAP,
        Metric("gc_pause_s", "seconds in garbage collection", is_drawn=False),
        GC_SHARE,
        SECONDS,
        CHECKPOINTS,
    ],
    "milvus": [
        Metric("rows_per_s", "rows a second", more_is_better=True),
        *LATENCIES,
        Metric("recall", "recall of the nearest 10", more_is_better=True, is_drawn=False),
        Metric("cpu_percent", "percent of a core"),
        MEMORY,
    ],
}


@dataclass(frozen=True)
class Summary:
    median: float
    minimum: float
    maximum: float


@dataclass(frozen=True)
class Table:
    """One metric of one suite. `cells` has a row for each workload, in which a system that failed is None."""

    suite: str
    metric: Metric
    cells: dict[str, dict[str, Summary | None]]

    def title(self) -> str:
        better = {True: " (more is better)", False: " (less is better)", None: ""}[self.metric.more_is_better]
        return f"{self.suite}: {self.metric.title}{better}"

    def systems(self) -> list[str]:
        names = {system for row in self.cells.values() for system in row}
        return sorted(names, key=lambda name: (name not in OURS, name == FLOOR, name))

    def label(self, system: str) -> str:
        if self.metric != NEEDED_MEMORY:
            return system
        return f"{system} ({'heap after GC' if system in JVM_SYSTEMS else 'peak resident'})"

    def ratios(self, system: str) -> dict[str, float]:
        return {workload: ratio for workload in self.cells if (ratio := self.ratio(workload, system))}

    def ratio(self, workload: str, system: str) -> float | None:
        """The ratio of one of our systems to the best peer. It is None unless every peer has a figure."""
        row = self.cells[workload]
        peers = [row.get(peer) for peer in self.systems() if peer not in [*OURS, FLOOR]]
        medians = [peer.median for peer in peers if peer]
        own = row.get(system)
        if not self.metric.has_ratio or system not in OURS or not own or not medians or len(medians) < len(peers):
            return None
        best = max(medians) if self.metric.more_is_better else min(medians)
        return own.median / best if best and own.median else None


def distinct(items: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(items))


def tables(runs: Sequence[Run]) -> list[Table]:
    groups: dict[str, dict[str, dict[str, list[Run]]]] = {}
    for run in runs:
        groups.setdefault(run.suite, {}).setdefault(run.workload, {}).setdefault(run.system, []).append(run)
    found = []
    for suite, workloads in groups.items():
        own = [run for run in runs if run.suite == suite]
        if len({(run.hardware, run.settings) for run in own}) > 1:
            raise Failure(f"the runs of {suite} differ in their hardware or settings")
        if len({(run.system, run.version) for run in own}) > len({run.system for run in own}):
            raise Failure(f"the runs of {suite} are of several versions of one system")
        for metric in METRICS[suite]:
            cells = {workload: row_of(systems, metric) for workload, systems in workloads.items()}
            if cells := {workload: row for workload, row in cells.items() if any(row.values())}:
                found.append(Table(suite, metric, cells))
    return found


def row_of(systems: dict[str, list[Run]], metric: Metric) -> dict[str, Summary | None]:
    row: dict[str, Summary | None] = {}
    for system, runs in systems.items():
        name = HEAP.name if metric == NEEDED_MEMORY and system in JVM_SYSTEMS else metric.name
        if any(run.error for run in runs):
            row[system] = None
        elif values := [run.figures[name] for run in runs if name in run.figures]:
            row[system] = Summary(statistics.median(values), min(values), max(values))
    return row


def number(value: float) -> str:
    """Three significant digits, which is more than repeated runs agree on."""
    value = float(f"{value:.3g}")
    return f"{value:,.0f}" if value >= 100 else f"{value:g}"


def line(run: Run) -> str:
    outcome = run.error or ", ".join(f"{name} {number(value)}" for name, value in run.figures.items())
    return f"{run.workload} on {run.system}, run {run.repeat}: {outcome}"


def conditions(runs: Sequence[Run]) -> list[str]:
    """The hardware, settings and versions that the figures hold for."""
    return distinct(f"{run.suite}: {run.hardware}; {run.settings}" for run in runs) + distinct(
        run.version for run in runs
    )


def short_runs(summary: Sequence[Table], suite: str) -> Iterator[str]:
    """Warns of the workloads on which the fastest system had a run that was too short. A paced workload has no fastest."""
    cells = {table.metric: table.cells for table in summary if table.suite == suite}
    fastest = {}
    for workload, row in cells.get(EVENTS, {}).items():
        if rates := {system: cell.median for system, cell in row.items() if cell and system != FLOOR}:
            fastest[workload] = max(rates, key=rates.__getitem__)
    for metric, least, complaint in [
        (SECONDS, SECONDS_MIN, f"lasted under {SECONDS_MIN} s"),
        (CHECKPOINTS, CHECKPOINTS_MIN, f"spanned fewer than {CHECKPOINTS_MIN} checkpoints"),
    ]:
        short = [
            f"{workload} ({system}, {number(cell.minimum)})"
            for workload, system in fastest.items()
            if (cell := cells.get(metric, {}).get(workload, {}).get(system)) and cell.minimum < least
        ]
        if short:
            yield f"WARNING: {suite}: the fastest system's runs {complaint} on {', '.join(short)}. Raise --events."


def short_heaps(table: Table) -> Iterator[str]:
    for system in table.systems():
        short = [
            f"{workload} ({number(cell.maximum)}%)"
            for workload, row in table.cells.items()
            if (cell := row.get(system)) and cell.maximum > GC_PERCENT_MAX
        ]
        if short:
            yield (
                f"WARNING: {table.suite}: {system} spent over {GC_PERCENT_MAX}% of a run in garbage collection on "
                f"{', '.join(short)}. Give it more heap with --java-flags."
            )


def headlines(table: Table) -> Iterator[str]:
    """How much of Nexmark was run, and each of our systems' mean ratio."""
    queries = sum(any(cell for system, cell in row.items() if system != FLOOR) for row in table.cells.values())
    yield f"nexmark: ran {queries} of Nexmark's {PUBLISHED_QUERIES} queries."
    for system in table.systems():
        if ratios := table.ratios(system):
            lowest = min(ratios, key=ratios.__getitem__)
            yield (
                f"nexmark: {system} has {number(statistics.geometric_mean(ratios.values()))}x Flink's events a second, "
                f"as a geometric mean over {len(ratios)}; its lowest is {number(ratios[lowest])}x, on {lowest}."
            )


def remarks(summary: Sequence[Table]) -> list[str]:
    """What must be said beside the figures."""
    found: list[str] = []
    for table in summary:
        if table.metric == EVENTS:
            found += headlines(table) if table.suite == "nexmark" else []
            found += short_runs(summary, table.suite)
        elif table.metric == GC_SHARE:
            found += short_heaps(table)
    return found


def markdown(table: Table) -> str:
    def cell(workload: str, system: str) -> str:
        if not (summary := table.cells[workload].get(system)):
            return "failed" if system in table.cells[workload] else ""
        text = number(summary.median)
        ratio = table.ratio(workload, system)
        text += (
            f" ({number(summary.minimum)} to {number(summary.maximum)})" if summary.minimum < summary.maximum else ""
        )
        return text + (f", {number(ratio)}x" if ratio else "")

    def mean(system: str) -> str:
        ratios = table.ratios(system).values()
        return f"{number(statistics.geometric_mean(ratios))}x over {len(ratios)}" if ratios else ""

    systems = table.systems()
    rows = [[workload, *(cell(workload, system) for system in systems)] for workload in table.cells]
    if table.suite in ["nexmark", "engine"] and any(map(mean, systems)):
        rows.append(["geometric mean", *map(mean, systems)])
    rows = [["workload", *map(table.label, systems)], ["---"] * (len(systems) + 1), *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([table.title(), "", *(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)])


def text(summary: Sequence[Table], runs: Sequence[Run]) -> str:
    legend = "A cell is the median, the range of the runs, and the median's ratio to that of the best peer."
    failures = [f"FAILED: {line(run)}" for run in runs if run.error]
    notes = ["\n".join(lines) for lines in [[legend, *conditions(runs)], remarks(summary)] if lines]
    return "\n\n".join([*map(markdown, summary), *notes, *failures])
