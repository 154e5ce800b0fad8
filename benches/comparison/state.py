"""The job of examples/signatures.rs, whose state is far larger than the memory that each system gets.

One job runs the phases in a row, so that its state is filled once. Each phase is a backlog, and the next is written
only once its output has committed. The output of all is checked at the end, and a wrong row fails every phase.
"""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import peers
from .keyed import Keyed
from .options import Options
from .processes import Failure, log_progress, run_command
from .runs import Figures
from .streaming import RunResources, collecting
from .usage import MIB, Meter, disk_bytes, peak_resident_bytes, unnamed_bytes

PRODUCTS = 1_000_000


def customers(options: Options) -> dict[str, str]:
    """For each phase, an expression that gives a purchase's customer from its `number`, which no two share."""
    keys = options.keys
    # A stride without a factor in common with the keys maps ranks to keys one to one. The golden ratio spreads them.
    stride = next(stride for stride in range(int(keys * 0.618), keys) if math.gcd(stride, keys) == 1)
    # Rank r has the probability log(1 + 1/r) / log(keys + 1), which is nearly proportional to 1/r.
    rank = f"CAST(floor(pow({keys + 1}, hash(number) / pow(2, 64))) AS BIGINT)"
    return {"fill": "number", "uniform": f"hash(number) % {keys}", "skewed": f"{rank} * {stride} % {keys}"}


def hash_of(number: int) -> str:
    """The example's hash of `product`, in integers that are too wide to wrap."""
    return f"CAST((CAST(product + {number + 1} AS HUGEINT) * {0x2545_F491_4F6C_DD1D}) & {2**63 - 1} AS BIGINT)"


# The first purchase of each customer is numbered as the customer. Most have no other, and those skip the window's sort.
BUCKETS = f"""
    WITH hashes AS NOT MATERIALIZED (SELECT number, id, {hash_of(0)} AS head, {hash_of(31)} AS tail FROM purchases),
        regulars AS (SELECT DISTINCT id FROM purchases WHERE number != id)
    SELECT 'customer-' || id AS customer, 1 AS purchases, xor(head, tail) AS bucket
    FROM hashes ANTI JOIN regulars USING (id)
    UNION ALL
    SELECT 'customer-' || id, count(*) OVER so_far, xor(min(head) OVER so_far, min(tail) OVER so_far)
    FROM hashes SEMI JOIN regulars USING (id)
    WINDOW so_far AS (PARTITION BY id ORDER BY number ROWS UNBOUNDED PRECEDING)"""


@dataclass(frozen=True)
class Phase:
    """What is known of a phase before its output is read."""

    start: float
    meter: Meter
    figures: Figures
    pauses_ms: list[list[int]]


class State(Keyed):
    example = "signatures"
    output = "buckets"

    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        super().__init__(options, stack)
        self.settings += f", {options.keys:,} keys, {options.memory_mib:,} MiB of memory"
        self.counts = {phase: options.keys if phase == "fill" else options.events for phase in options.workloads}
        log_progress(f"generating {sum(self.counts.values()):,} purchases")
        database = self.answers.database
        first = 0
        ranges = []
        for phase, count in self.counts.items():
            rows = f"""
                SELECT number, CAST({customers(options)[phase]} AS BIGINT) AS id,
                    CAST(hash(-1 - number) % {PRODUCTS} AS BIGINT) AS product
                FROM range({first}, {first + count}) numbers(number)"""
            order = "hash(number)" if phase == "fill" else "number"
            purchases = f"SELECT 'customer-' || id AS customer, product FROM ({rows} ORDER BY {order})"
            database.execute(f"COPY ({purchases}) TO ? (FORMAT json)", [str(self.folder / phase)])
            ranges.append(rows)
            first += count
        database.execute(f"CREATE VIEW purchases AS {' UNION ALL '.join(ranges)}")

    def tuning(self, system: str, folder: Path) -> dict[str, str]:
        if system == "flink":
            return peers.bounded_flink(self.options, folder)
        if system == "kafka-streams":
            return peers.bounded_streams(self.options)
        return {"memory_budget": f"{self.options.memory_mib}MiB"}

    def disk(self, system: str, resources: RunResources, pids: list[int]) -> Figures:
        """The files that a system works on, and those from which it would recover if it lost them."""
        folder = resources.folder
        working = disk_bytes(folder / "state") if system in self.peers else unnamed_bytes(pids, folder)
        figures = {"state_mib": working / MIB}
        # The files of another's broker are out of sight.
        if self.kafka.folder:
            copies = [folder / "checkpoints", folder / "data", *self.kafka.folder.glob(f"{resources.name}*")]
            figures["recovery_mib"] = sum(map(disk_bytes, copies)) / MIB
        return figures

    def run_phase(
        self, phase: str, system: str, resources: RunResources, pids: list[int], check: Callable[[], object]
    ) -> Phase:
        log_progress(f"{phase} on {system}: writing {self.counts[phase]:,} purchases")
        end = self.kafka.end(self.output) + self.counts[phase]
        self.hold(self.folder / phase)
        # Otherwise the kernel would write the input to disk on the clock.
        run_command(["sync", "-f", self.folder], self.options.timeout_s)
        with self.meter(pids) as meter:
            start = self.release()
            self.await_output(end, check)
        # Ticklane commits output ahead of its checkpoints, so its files and its peak are complete only after the next.
        time.sleep(self.options.checkpoint_s)
        check()
        figures = {"peak_memory_mib": peak_resident_bytes(pids) / MIB} | self.disk(system, resources, pids)
        figures |= self.heap(system)
        pauses_ms = self.pauses_ms(system) if system in self.peers else []
        log_progress(f"{phase} on {system}: committed within {meter.samples[-1][0] - start:.0f} s, not yet checked")
        return Phase(start, meter, figures, pauses_ms)

    def measure_phases(self, system: str, is_warm_up: bool) -> dict[str, Figures]:
        self.kafka.await_freed()
        with self.run_resources() as resources:
            with self.running(system, resources) as (pids, check):
                phases = {name: self.run_phase(name, system, resources, pids, check) for name in self.counts}
            if is_warm_up:
                return {}
            # The kernel's peak is that of a process's whole life, and an idle JVM would take memory from the next run.
            if system in self.peers and not self.options.warm_ups:
                self.peers[system].kill()
            log_progress(f"checking the output of {system}")
            file = resources.folder / "output.json"
            starts_ms = [round(phase.start * 1000) for phase in phases.values()]
            spans = self.clients.call("dump", topic=self.output, mode="append", file=file, starts_ms=starts_ms)["spans"]
            self.answers.check_distinct(file, BUCKETS)
        measured = {}
        for (name, phase), span in zip(phases.items(), spans, strict=True):
            if span["records"] != self.counts[name]:
                raise Failure(f"{name} wrote {span['records']} records for {self.counts[name]} purchases")
            end = span["last_ms"] / 1000
            figures = phase.meter.between(phase.start, end) | phase.figures
            figures["checkpoints"] = figures["seconds"] / self.options.checkpoint_s
            if system in self.peers:
                figures |= collecting(phase.pauses_ms, phase.start, end)
                # A JVM that is reused keeps the memory of earlier jobs.
                if self.options.warm_ups:
                    del figures["peak_memory_mib"]
            measured[name] = {"events_per_s": self.counts[name] / figures["seconds"]} | figures
        return measured
