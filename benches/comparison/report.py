"""Summarizes runs: the median and the range of each figure, and each of our systems' ratio to the best peer.

A system with one failed run has no figure for that workload. Runs with other settings, hardware or versions never mix.
"""

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .options import OURS
from .processes import Failure
from .runs import Run


@dataclass(frozen=True)
class Metric:
    name: str
    title: str
    more_is_better: bool = False
    is_drawn: bool = True


CPU = Metric("cpu_s", "CPU seconds", is_drawn=False)
MEMORY = Metric("peak_memory_mib", "peak resident memory, MiB")
HEAP = Metric("heap_after_gc_mib", "peak heap after a collection, MiB", is_drawn=False)
EVENTS = Metric("events_per_s", "events a second", more_is_better=True)
LATENCIES = [Metric("p50_ms", "median time, ms"), Metric("p99_ms", "99th percentile, ms")]
METRICS = {
    "nexmark": [EVENTS, CPU, MEMORY, HEAP],
    "node": [EVENTS, *LATENCIES, CPU, MEMORY, HEAP],
    "state": [
        EVENTS,
        CPU,
        MEMORY,
        Metric("state_mib", "working files of the state, MiB"),
        Metric("recovery_mib", "checkpoints and logs for recovery, MiB", is_drawn=False),
        HEAP,
        Metric("gc_pause_s", "seconds in garbage collection", is_drawn=False),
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
        return f"{self.suite}: {self.metric.title} ({'more' if self.metric.more_is_better else 'less'} is better)"

    def systems(self) -> list[str]:
        return sorted(
            {system for row in self.cells.values() for system in row}, key=lambda name: (name not in OURS, name)
        )

    def ratio(self, workload: str, system: str) -> float | None:
        """The ratio of one of our systems to the best peer. It is None unless every peer has a figure."""
        row = self.cells[workload]
        peers = [row.get(peer) for peer in self.systems() if peer not in OURS]
        medians = [peer.median for peer in peers if peer]
        own = row.get(system)
        if system not in OURS or not own or not medians or len(medians) < len(peers):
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
        if any(run.error for run in runs):
            row[system] = None
        elif values := [run.figures[metric.name] for run in runs if metric.name in run.figures]:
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
        ratios = [ratio for workload in table.cells if (ratio := table.ratio(workload, system))]
        return f"{number(statistics.geometric_mean(ratios))}x over {len(ratios)}" if ratios else ""

    systems = table.systems()
    rows = [[workload, *(cell(workload, system) for system in systems)] for workload in table.cells]
    if table.suite == "nexmark" and any(map(mean, systems)):
        rows.append(["geometric mean", *map(mean, systems)])
    rows = [["workload", *systems], ["---"] * (len(systems) + 1), *rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([table.title(), "", *(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)])


def text(summary: Sequence[Table], runs: Sequence[Run]) -> str:
    legend = "A cell is the median, the range of the runs, and the median's ratio to that of the best peer."
    failures = [f"FAILED: {line(run)}" for run in runs if run.error]
    return "\n\n".join([*map(markdown, summary), "\n".join([legend, *conditions(runs)]), *failures])
