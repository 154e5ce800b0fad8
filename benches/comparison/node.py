"""The job of examples/totals.rs as a Ticklane node, a Kafka Streams processor and a Flink process function.

Each starts on empty topics. For throughput, the input is then written in one transaction, whose commit starts the clock:
so every system is deployed and connected, and finds all input at once.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

from . import peers
from .options import Options
from .processes import wait_until
from .runs import Figures
from .streaming import RunResources, Streaming

# The topics that the example names.
INPUT, OUTPUT = "purchases", "totals"
TOTALS = """
    SELECT customer, count(*) OVER so_far AS purchases, sum(cents) OVER so_far AS cents FROM {}
    WINDOW so_far AS (PARTITION BY customer ORDER BY number ROWS UNBOUNDED PRECEDING)"""


class Node(Streaming):
    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        super().__init__(options, stack)
        self.settings += (
            f", {options.keys:,} keys; latency over {options.latency_s} s at {options.rate:,} a second, "
            f"with the peers committing every {options.commit_ms} ms"
        )
        self.lead_in = options.rate * options.latency_s // 3
        self.counts = {"throughput": options.events, "latency": self.lead_in + options.rate * options.latency_s}
        for workload in options.workloads:
            self.answers.database.execute(f"""
                CREATE TABLE {workload} AS
                SELECT number, 'customer-' || hash(number) % {options.keys} AS customer,
                    CAST(1 + hash(-1 - number) % 10000 AS BIGINT) AS cents
                FROM range({self.counts[workload]}) numbers(number)""")
            purchases = f"SELECT customer, cents FROM {workload} ORDER BY number"
            self.answers.database.execute(f"COPY ({purchases}) TO ? (FORMAT json)", [str(self.folder / workload)])

    @contextlib.contextmanager
    def running(
        self, system: str, resources: RunResources, commit_ms: int
    ) -> Iterator[tuple[list[int], Callable[[], object]]]:
        """Gives the job's processes, and a check that fails once they have died."""
        if system not in self.peers:
            server = self.start_ticklane(system, resources)
            server.await_healthy("source", INPUT)
            server.await_healthy("sink", OUTPUT)
            yield server.pids, server.is_alive
            server.finish()
            return
        with self.job(system) as jvm:
            start = functools.partial(jvm.call, "totals", input=INPUT, output=OUTPUT)
            brokers = {"bootstrap.servers": self.kafka.brokers}
            if system == "flink":
                settings = peers.flink(self.options, resources.folder, commit_ms)
                consumer = peers.CONSUMER | brokers | {"group.id": resources.name}
                start(settings=settings, name=resources.name, consumer=consumer, producer=peers.PRODUCER | brokers)
            else:
                settings = peers.streams(self.options, resources.folder, commit_ms)
                start(settings=settings | brokers | {"application.id": resources.name}, backend=self.options.backend)
            yield [jvm.running().child.pid], functools.partial(jvm.call, "check")

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        options = self.options
        count = self.counts[workload]
        is_paced = workload == "latency"
        purchases = {"file": self.folder / workload, "key": "customer"}
        with self.run_resources() as resources:
            for topic in [INPUT, OUTPUT]:
                resources.stack.enter_context(self.kafka.topic(topic))
            commit_ms = options.commit_ms if is_paced else options.checkpoint_s * 1000
            with self.running(system, resources, commit_ms) as (pids, check):
                if not is_paced:
                    self.clients.call("fill", **purchases, topic=INPUT, holds=True)
                with self.meter(pids) as meter:
                    if is_paced:
                        pace = {"rate": options.rate, "lead_in": self.lead_in, "timeout_s": options.timeout_s // 2}
                        paced = self.clients.call("pace", **purchases, **pace, input=INPUT, output=OUTPUT)
                        start = paced["from_ms"] / 1000
                        percentiles = dict(sorted(paced["percentiles"].items()))
                    else:
                        start = self.clients.call("release")["released_ms"] / 1000
                        percentiles = {}

                    def is_written() -> bool:
                        check()
                        return self.kafka.end(OUTPUT) >= count

                    wait_until("a total for each purchase", is_written, options.timeout_s, 0.5)
                    self.kafka.await_idle(OUTPUT)
            if is_warm_up:
                return {}
            end, _ = self.check(resources, OUTPUT, "append", TOTALS.format(workload))
        figures = meter.between(start, end) | self.heap(system)
        return (percentiles if is_paced else {"events_per_s": count / figures["seconds"]}) | figures
