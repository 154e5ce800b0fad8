"""Runs one query on one system, over a topic that was filled once for all runs.

The clock starts when the job is planned and deployed, and has read nothing: for Flink when its last task runs, and for
Ticklane just before its source is resumed. The floor runs no query: it only fetches the topic.
"""

import contextlib
import re
import time
from collections.abc import Callable
from pathlib import Path

from .. import peers
from ..options import FLOOR, IN_PLACE, INPUTS, Options
from ..processes import Failure, log_progress, run_command, wait_until
from ..runs import Figures
from ..streaming import RunResources, Streaming, new_name
from ..ticklane import Ticklane
from ..usage import Meter
from . import dialects
from .queries import CLOCK_WINDOW_S, QUERIES, Query


class Nexmark(Streaming):
    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        super().__init__(options, stack)
        has_links = any(QUERIES[workload].needs_links for workload in options.workloads)
        self.settings += f", input {options.input}{' with links' if has_links else ''}"
        self.versions = {**self.versions, FLOOR: "the floor fetches the input and checks its CRCs"}
        input_format, compression = INPUTS[options.input]
        self.events = dialects.Input(input_format, has_links)
        log_progress(f"generating {options.events:,} events")
        self.input = stack.enter_context(self.kafka.topic(new_name()))
        encoding = {"format": input_format, "compression": compression, "has_links": has_links}
        self.clients.call("generate", topic=self.input, folder=self.folder, events=options.events, **encoding)
        log_progress("loading them for DuckDB")
        for entity in dialects.ENTITIES:
            csv = self.folder / f"{entity}.csv"
            self.answers.database.execute(dialects.duckdb_view(entity, self.events, csv))
            csv.unlink()
        # Otherwise the kernel would write the input to disk during the first runs.
        run_command(["sync", "-f", self.folder], options.timeout_s)

    def await_output(self, query: Query, group: str, end: int, output: str, is_alive: Callable[[], bool]) -> None:
        """Waits until a job that does not end by itself has read its input up to `end`, and has written all."""
        timeout_s = self.options.timeout_s
        wait_until("the input to be read", lambda: is_alive() and self.kafka.consumed(group) >= end, timeout_s, 0.5)
        if dialects.follows_clock(query):
            # The last window is still open, and an idle system may take a moment to see it end.
            time.sleep(CLOCK_WINDOW_S + 3)
        self.kafka.await_idle(output)

    def await_files(self, server: Ticklane, rows: int) -> None:
        def published() -> int:
            sinks = [line for line in server.call("status") if line["kind"] == "sink"]
            return sum(int(count) for line in sinks for count in re.findall(r"^(\d+) rows", line["detail"]))

        wait_until("the files", lambda: server.is_alive() and published() >= rows, self.options.timeout_s, 1)

    def on_ticklane(self, system: str, query: Query, resources: RunResources, output: str) -> tuple[Meter, float]:
        server = self.start_ticklane(system, resources)
        end = self.kafka.end(self.input)
        script = dialects.ticklane_script(query, (self.input, output), resources.name, self.events, system in IN_PLACE)
        server.call("sql", script)
        server.await_healthy("sink", "results")
        expected_rows = self.answers.count(f"({dialects.duckdb_query(query)})") if query.partition_by else 0
        with self.meter(server.pids) as meter:
            start = time.time()
            server.call("sql", "ALTER SOURCE events RESUME")
            # `finish` takes a checkpoint, which must not compete with the last of the output.
            if query.partition_by:
                self.await_files(server, expected_rows)
            else:
                self.await_output(query, resources.name, end, output, server.is_alive)
            server.finish()
        return meter, start

    def on_flink(self, query: Query, resources: RunResources, output: str) -> tuple[Meter, float]:
        columns = self.answers.columns(dialects.duckdb_query(query))
        topics = (self.input, output)
        definitions, insert = dialects.flink_statements(
            query, columns, topics, self.kafka.brokers, resources.name, self.events
        )
        settings = peers.flink(self.options, resources.folder, self.options.checkpoint_s * 1000)
        with self.job("flink") as flink, self.meter([flink.running().child.pid]) as meter:
            start = flink.call("sql", settings=settings, definitions=definitions, insert=insert)["running_ms"] / 1000
            if dialects.follows_clock(query):
                end = self.kafka.end(self.input)
                self.await_output(query, resources.name, end, output, lambda: flink.call("check") is not None)
            else:
                flink.call("finish")
        if not query.partition_by:
            # The job is over before the markers of its last commit are written.
            self.kafka.await_idle(output)
        return meter, start

    def floor(self) -> Figures:
        with self.meter([self.clients.running().child.pid]) as meter:
            read = self.clients.call("floor", topic=self.input)
        # Each partition ends with an event that closes all windows.
        written = self.options.events + self.options.partitions
        if read["records"] != written:
            raise Failure(f"wrong answer: {read['records']} records for {written}")
        figures = meter.between(read["from_ms"] / 1000, read["last_ms"] / 1000)
        # That is the memory of all the harness's clients.
        del figures["peak_memory_mib"]
        return {"events_per_s": self.options.events / figures["seconds"], **figures}

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        if system == FLOOR:
            return self.floor()
        query = QUERIES[workload]
        answer = dialects.duckdb_query(query)
        with self.run_resources() as resources:
            if query.partition_by:
                output = str(resources.folder / "results")
            else:
                output = resources.stack.enter_context(self.kafka.topic(f"{resources.name}-results"))
            if system == "flink":
                meter, start = self.on_flink(query, resources, output)
            else:
                meter, start = self.on_ticklane(system, query, resources, output)
            if is_warm_up:
                return {}
            if query.partition_by:
                files = sorted(Path(output).glob("**/part-*"))
                records = self.answers.check_partitioned(files, answer, query.partition_by.split(", "))
                end = max(file.stat().st_mtime for file in files)
            else:
                end, records = self.check(resources, output, query.mode, answer, query.ties, query.invariant)
        figures = self.figures(system, meter, start, end, self.options.checkpoint_s)
        return {"events_per_s": self.options.events / figures["seconds"], **figures, "output_records": records}
