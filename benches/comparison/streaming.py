"""What the suites that go from topic to topic share: services, JVMs, answers, and fresh resources for each run.

A run ends when the broker appends its last output record. So the harness may poll seldom, and reads nothing while the
clock runs, and no system waits for a checkpoint on the clock. Only records that then commit are counted and checked.
"""

import contextlib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from . import peers, ticklane
from .answers import Answers, Ties
from .jvm import Jvm
from .kafka import Kafka, service
from .options import CLUSTERS, OURS, Options
from .paths import scratch
from .runs import Figures
from .ticklane import Ticklane
from .usage import MIB, Meter, await_idle_cores

PROGRAMS = {"flink": "flink", "kafka-streams": "streams"}


def new_name() -> str:
    return f"compare-{uuid.uuid4().hex[:12]}"


def collecting(pauses_ms: Sequence[Sequence[int]], start: float, end: float) -> Figures:
    """How much of the time between two Unix times lies in a JVM's pauses."""
    paused_s = sum(max(0, min(end, last / 1000) - max(start, first / 1000)) for first, last in pauses_ms)
    return {"gc_pause_s": paused_s, "gc_percent": 100 * paused_s / (end - start)}


@dataclass(frozen=True)
class RunResources:
    """What one run owns. Every topic that starts with its name is deleted after it."""

    name: str
    folder: Path
    stack: contextlib.ExitStack


class Streaming:
    needs_warm_up = True

    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        self.options = options
        self.folder = folder = stack.enter_context(scratch())
        self.settings = (
            f"{options.events:,} events in {options.partitions} partitions, checkpoints every {options.checkpoint_s} s"
        )
        self.peers = {
            system: stack.enter_context(Jvm(PROGRAMS[system], folder, options.java_flags, options.timeout_s))
            for system in options.systems
            if system in PROGRAMS
        }
        ours = ticklane.version(options.program) if set(options.systems) & set(OURS) else ""
        self.versions: Mapping[str, str] = dict.fromkeys(OURS, ours) | {
            system: peers.version(system, jvm, options) for system, jvm in self.peers.items()
        }
        self.kafka = Kafka(options, folder, stack)
        self.etcd = options.etcd or ""
        if not self.etcd and set(options.systems) & set(CLUSTERS):
            self.etcd = stack.enter_context(service("etcd", folder))[0]
        clients = Jvm("clients", folder, "-XX:+UseParallelGC", options.timeout_s, self.kafka.brokers)
        self.clients = stack.enter_context(clients)
        self.answers = Answers(folder)

    @contextlib.contextmanager
    def run_resources(self) -> Iterator[RunResources]:
        with contextlib.ExitStack() as stack:
            resources = RunResources(new_name(), stack.enter_context(scratch(self.folder)), stack)
            stack.callback(self.kafka.delete_under, resources.name)
            yield resources

    def start_ticklane(self, system: str, resources: RunResources, **tuning: str) -> Ticklane:
        settings = {
            "cluster": resources.name,
            "connections_shop_brokers": self.kafka.brokers,
            "sink_folder": str(resources.folder),
            "checkpoint_interval": f"{self.options.checkpoint_s}s",
            **tuning,
        }
        if system != "ticklane-embedded":
            settings["kafka_brokers"] = self.kafka.brokers
        if system in CLUSTERS:
            settings["etcd_endpoints"] = self.etcd
        return Ticklane(self.options, system, resources.folder, settings, resources.stack)

    @contextlib.contextmanager
    def job(self, system: str) -> Iterator[Jvm]:
        """A peer's JVM, with earlier jobs' garbage collected. The job that the caller starts is stopped afterwards."""
        jvm = self.peers[system]
        jvm.call("collect")
        try:
            yield jvm
        except BaseException:
            jvm.kill()
            raise
        jvm.call("stop")

    def meter(self, pids: list[int]) -> Meter:
        await_idle_cores()
        return Meter(pids, self.kafka.pids)

    def heap(self, system: str) -> Figures:
        return {"heap_after_gc_mib": self.peers[system].call("heap")["bytes"] / MIB} if system in self.peers else {}

    def pauses_ms(self, system: str) -> list[list[int]]:
        """When each of a peer's pauses for garbage collection began and ended, since its job started."""
        return list(self.peers[system].call("pauses")["spans_ms"])

    def figures(self, system: str, meter: Meter, start: float, end: float, checkpoint_s: float) -> Figures:
        """What a system's last job took between two Unix times."""
        figures = meter.between(start, end) | {"checkpoints": (end - start) / checkpoint_s}
        if system in self.peers:
            figures |= collecting(self.pauses_ms(system), start, end)
            # Without a collection, nothing is known of the job's heap.
            if figures["gc_pause_s"]:
                figures |= self.heap(system)
        return figures

    def check(
        self, resources: RunResources, topic: str, mode: str, query: str, ties: Ties | None = None, invariant: str = ""
    ) -> tuple[float, int]:
        """Fails unless a topic's records give a query's rows. Returns the last record's Unix time, and their count."""
        file = resources.folder / "output.json"
        dumped = self.clients.call("dump", topic=topic, mode=mode, file=file)
        if invariant:
            self.answers.check_invariant(file, query, invariant)
        else:
            self.answers.check(file, query, ties)
        return dumped["last_ms"] / 1000, dumped["records"]
