"""Runs one query on one system, over a topic that was filled once for all runs.

The clock starts when the job is planned and deployed, and has read nothing: for Flink when its last task runs, and for
Ticklane just before its source is resumed.
"""

import contextlib
import time

from .. import peers
from ..options import Options
from ..processes import log_progress, run_command, wait_until
from ..runs import Figures
from ..streaming import RunResources, Streaming, new_name
from ..usage import Meter
from . import dialects
from .queries import QUERIES, Query


class Nexmark(Streaming):
    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        super().__init__(options, stack)
        log_progress(f"generating {options.events:,} events")
        file = self.folder / "events.json"
        self.input = stack.enter_context(self.kafka.topic(new_name()))
        self.clients.call("generate", file=file, events=options.events, partitions=options.partitions)
        self.clients.call("fill", file=file, topic=self.input)
        self.answers.database.execute(dialects.duckdb_tables(file))
        file.unlink()
        # Otherwise the kernel would write the input to disk during the first runs.
        run_command(["sync", "-f", self.folder], options.timeout_s)

    def on_ticklane(self, system: str, query: Query, resources: RunResources, output: str) -> tuple[Meter, float]:
        server = self.start_ticklane(system, resources)
        end = self.kafka.end(self.input)
        server.call("sql", dialects.ticklane_script(query, (self.input, output), resources.name))
        server.await_healthy("sink", "results")
        with self.meter(server.pids) as meter:
            start = time.time()
            server.call("sql", "ALTER SOURCE events RESUME")
            wait_until(
                "the input to be read",
                lambda: server.is_alive() and self.kafka.consumed(resources.name) >= end,
                self.options.timeout_s,
                0.5,
            )
            # `finish` takes a checkpoint, which must not compete with the last of the output.
            self.kafka.await_idle(output)
            server.finish()
        return meter, start

    def on_flink(self, query: Query, resources: RunResources, output: str) -> tuple[Meter, float]:
        columns = self.answers.columns(dialects.duckdb_query(query))
        topics = (self.input, output)
        definitions, insert = dialects.flink_statements(query, columns, topics, self.kafka.brokers, resources.name)
        settings = peers.flink(self.options, resources.folder, self.options.checkpoint_s * 1000)
        with self.job("flink") as flink, self.meter([flink.running().child.pid]) as meter:
            start = flink.call("sql", settings=settings, definitions=definitions, insert=insert)["running_ms"] / 1000
            flink.call("finish")
        # The job is over before the markers of its last commit are written.
        self.kafka.await_idle(output)
        return meter, start

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        query = QUERIES[workload]
        with self.run_resources() as resources:
            output = resources.stack.enter_context(self.kafka.topic(f"{resources.name}-results"))
            if system == "flink":
                meter, start = self.on_flink(query, resources, output)
            else:
                meter, start = self.on_ticklane(system, query, resources, output)
            if is_warm_up:
                return {}
            end, records = self.check(resources, output, query.mode, dialects.duckdb_query(query), query.ties)
        figures = meter.between(start, end) | self.heap(system)
        return {"events_per_s": self.options.events / figures["seconds"], **figures, "output_records": records}
