"""Runs one of Nexmark's queries on an engine alone: the events are in memory, and the changes stay there.

Each run is a new process that reads the same files and times only its own ticks.
"""

import contextlib
import re
import tomllib
from pathlib import Path

from ..answers import json_lines
from ..nexmark import dialects
from ..nexmark.queries import QUERIES
from ..nexmark.suite import Nexmark
from ..options import DBSP, Options
from ..paths import HOME, scratch
from ..processes import Failure, log_progress, run_command
from ..runs import Figures
from ..usage import await_idle_cores

DBSP_MANIFEST = Path(__file__).parent / "dbsp/Cargo.toml"
# The four queries read no person.
ENTITIES = ["auction", "bid"]
# The generator's rate, in event time.
EVENTS_PER_MS = 10


def build_dbsp() -> tuple[Path, str]:
    """Returns the program, and its version."""
    log_progress("building the queries on dbsp")
    target = HOME / "dbsp"
    run_command(["cargo", "build", "--release", "--locked", "--manifest-path", DBSP_MANIFEST, "--target-dir", target])
    version = tomllib.loads(DBSP_MANIFEST.read_text())["dependencies"]["dbsp"].removeprefix("=")
    return target / "release/nexmark-dbsp", f"dbsp {version}"


def script(query: str) -> str:
    """Ticklane's definitions. Its sink has no topic behind it, and gives every change, as dbsp does."""
    sql = dialects.expand_windows(QUERIES[query].sql, dialects.TICKLANE_WINDOWS)
    time = dialects.with_clause({"event_time": "date_time", "lateness": f"{dialects.LATENESS_S} seconds"})
    sink = {"connector": "kafka", "connection": "shop", "topic": "results", "format": "json", "mode": "debezium"}
    read = [entity for entity in ENTITIES if re.search(rf"(FROM |JOIN |tumble\(){entity}\b", sql)]
    streams = [f"CREATE STREAM {entity} ({dialects.ENTITIES[entity]}, date_time TIMESTAMP) {time}" for entity in read]
    return "; ".join([*streams, f"CREATE SINK results AS {sql} {dialects.with_clause(sink)}"])


class Engine(Nexmark):
    """It takes its events and its answers from the suite `nexmark`."""

    needs_warm_up = False

    def __init__(self, options: Options, stack: contextlib.ExitStack) -> None:
        self.dbsp, dbsp_version = build_dbsp() if DBSP in options.systems else (Path(), "")
        super().__init__(options, stack)
        self.settings = f"{options.events:,} events in ticks of {options.tick_events:,}"
        self.versions = {**self.versions, DBSP: dbsp_version}
        first_ms = "SELECT epoch_ms(min(date_time)) FROM person"
        tick = f"(epoch_ms(date_time) - ({first_ms})) * {EVENTS_PER_MS} // {options.tick_events} AS tick"
        for entity in ENTITIES:
            rows = self.in_microseconds(f"SELECT *, {tick} FROM {entity}")
            self.answers.database.execute(f"COPY ({rows}) TO ? (FORMAT json)", [str(self.folder / f"{entity}.json")])
        run_command(["sync", "-f", self.folder], options.timeout_s)

    def in_microseconds(self, query: str) -> str:
        columns = self.answers.columns(query).items()
        values = [f"epoch_us({name}) AS {name}" if kind == "TIMESTAMP" else name for name, kind in columns]
        return f"SELECT {', '.join(values)} FROM ({query})"

    def check_changes(self, changes: Path, query: str) -> None:
        """Fails unless the changes add up to a query's rows."""
        columns = self.answers.columns(query)
        names = ", ".join(columns)
        given = json_lines(changes, columns | {"diff": "BIGINT"})
        self.answers.database.execute(
            f"CREATE OR REPLACE TABLE sums AS SELECT {names}, sum(diff)::BIGINT AS copies FROM {given} GROUP BY ALL"
        )
        if self.answers.count("sums WHERE copies < 0"):
            raise Failure("wrong answer: a row was deleted more often than created")
        output = changes.with_name("output.json")
        rows = f"SELECT {names} FROM (SELECT *, unnest(range(copies)) FROM sums)"
        self.answers.database.execute(f"COPY ({rows}) TO ? (FORMAT json)", [str(output)])
        self.answers.check(output, query)

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        options = self.options
        program, job = (self.dbsp, workload) if system == DBSP else (options.program, script(workload))
        with scratch(self.folder) as folder:
            changes = folder / "changes.json"
            await_idle_cores()
            seconds = float(run_command([program, self.folder, str(options.cores), changes, job], options.timeout_s))
            self.check_changes(changes, self.in_microseconds(dialects.duckdb_query(QUERIES[workload])))
        return {"events_per_s": options.events / seconds, "seconds": seconds}
