"""The job of examples/totals.rs, whose state fits in memory: its throughput on a backlog, and its latency at a set rate."""

import contextlib

from .keyed import INPUT, Keyed
from .options import COMMIT_MS_MIN, Options
from .runs import Figures

TOTALS = """
    SELECT customer, count(*) OVER so_far AS purchases, sum(cents) OVER so_far AS cents FROM {}
    WINDOW so_far AS (PARTITION BY customer ORDER BY number ROWS UNBOUNDED PRECEDING)"""


class Node(Keyed):
    example = "totals"
    output = "totals"

    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        super().__init__(options, stack)
        self.settings += (
            f", {options.keys:,} keys; latency over {options.latency_s} s at {options.rate:,} a second, "
            f"with all committing every {options.commit_ms} ms, and every {COMMIT_MS_MIN} ms for latency-best"
        )
        self.commits_ms = {"latency": options.commit_ms, "latency-best": COMMIT_MS_MIN}
        self.lead_in = options.rate * options.latency_s // 3
        paced = self.lead_in + options.rate * options.latency_s
        self.counts = {"throughput": options.events} | dict.fromkeys(self.commits_ms, paced)
        for workload in options.workloads:
            # DuckDB keeps the order of a range, so nothing is sorted or held.
            purchases = f"SELECT customer, cents FROM {self.purchases(workload)}"
            self.answers.database.execute(f"COPY ({purchases}) TO ? (FORMAT json)", [str(self.folder / workload)])

    def purchases(self, workload: str) -> str:
        return f"""(
            SELECT number, 'customer-' || hash(number) % {self.options.keys} AS customer,
                CAST(1 + hash(-1 - number) % 10000 AS BIGINT) AS cents
            FROM range({self.counts[workload]}) numbers(number))"""

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        options = self.options
        count = self.counts[workload]
        commit_ms = self.commits_ms.get(workload)
        is_paced = commit_ms is not None
        purchases = {"file": self.folder / workload, "key": "customer"}
        with self.run_resources() as resources:
            with self.running(system, resources, commit_ms) as (pids, check):
                if not is_paced:
                    self.hold(self.folder / workload)
                with self.meter(pids) as meter:
                    if is_paced:
                        pace = {"rate": options.rate, "lead_in": self.lead_in, "timeout_s": options.timeout_s // 2}
                        paced = self.clients.call("pace", **purchases, **pace, input=INPUT, output=self.output)
                        start = paced["from_ms"] / 1000
                        percentiles = dict(sorted(paced["percentiles"].items()))
                    else:
                        start = self.release()
                        percentiles = {}
                    self.await_output(count, check)
            if is_warm_up:
                return {}
            end, _ = self.check(resources, self.output, "append", TOTALS.format(self.purchases(workload)))
        # A peer's commit is its checkpoint.
        checkpoint_s = commit_ms / 1000 if commit_ms and system in self.peers else options.checkpoint_s
        figures = self.figures(system, meter, start, end, checkpoint_s)
        return (percentiles if is_paced else {"events_per_s": count / figures["seconds"]}) | figures
