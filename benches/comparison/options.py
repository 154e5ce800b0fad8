"""The command line. Bad input is refused here, before anything is installed or started."""

import argparse
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from .nexmark.queries import QUERIES
from .paths import ROOT

OURS = ["ticklane", "ticklane-in-place", "ticklane-cluster", "ticklane-cluster-in-place", "ticklane-embedded"]
CLUSTERS = ["ticklane-cluster", "ticklane-cluster-in-place"]
IN_PLACE = ["ticklane-in-place", "ticklane-cluster-in-place"]
JVM_SYSTEMS = ["flink", "kafka-streams"]
# It only fetches the input, and so is neither ours nor a peer.
FLOOR = "floor"
DBSP = "dbsp"
SYSTEMS = {
    "nexmark": [*OURS, "flink", FLOOR],
    "engine": ["ticklane", DBSP],
    "node": ["ticklane", "ticklane-in-place", "ticklane-cluster", "ticklane-embedded", "kafka-streams", "flink"],
    # A cluster would have the memory once for each process.
    "state": ["ticklane", "ticklane-embedded", "kafka-streams", "flink"],
    "milvus": ["ticklane-embedded", "milvus", "milvus-10ms"],
}
WORKLOADS = {
    "nexmark": list(QUERIES),
    "engine": ["q2", "q4", "q7", "q20"],
    "node": ["throughput", "latency", "latency-best"],
    "state": ["fill", "uniform", "skewed"],
    "milvus": ["ingest-1000", "ingest-10000", "delay", "search", "idle", "lifecycle"],
}
# The suites, workloads and systems that have no run together.
UNSUPPORTED = {("nexmark", name, "flink") for name, query in QUERIES.items() if query.flink is None}
ABOUT = {
    "nexmark": "Nexmark's queries, beside Flink",
    "engine": "four of those queries on the engine alone, beside Feldera's dbsp",
    "node": "a keyed job with state, beside Kafka Streams and Flink",
    "state": "a keyed job whose state is far larger than memory, beside Kafka Streams and Flink on RocksDB",
    "milvus": "ingest, delay, search and idle cost, beside Milvus",
}
# The suites that run an example in place of `ticklane`.
EXAMPLES = {"engine": "engine", "node": "totals", "state": "signatures"}
SIGNATURE_BYTES = 256
# The format of Nexmark's records, and their producer's compression.
INPUTS = {
    "json": ("json", "none"),
    "json-zstd": ("json", "zstd"),
    "json-lz4": ("json", "lz4"),
    "avro": ("avro", "none"),
}
# Flink accepts no shorter time between checkpoints.
COMMIT_MS_MIN = 10


class Options(argparse.Namespace):
    """A suite has only the options that `--help` lists for it."""

    suite: str
    files: list[Path]
    format: str
    chart: Path | None
    save: Path | None
    program: Path
    systems: list[str]
    workloads: list[str]
    repeats: int
    cores: int
    timeout_s: int
    quick: bool
    # With Kafka.
    events: int
    input: str
    warm_ups: int
    kafka: str | None
    etcd: str | None
    partitions: int
    checkpoint_s: int
    backend: str
    java_flags: str
    keys: int
    rate: int
    latency_s: int
    commit_ms: int
    memory_mib: int
    # Beside dbsp.
    tick_events: int
    # Beside Milvus.
    server: str | None
    rows: int
    search_rows: int
    rounds: int
    idle_s: int
    shards: int
    in_flight: int


def at_least(least: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"it must be at least {least}")
        return int(text)

    return number


def subset_of(known: Sequence[str]) -> Callable[[str], list[str]]:
    def names(text: str) -> list[str]:
        if unknown := [name for name in text.split(",") if name not in known]:
            raise argparse.ArgumentTypeError(f"{unknown[0]!r} is none of {', '.join(known)}")
        return list(dict.fromkeys(text.split(",")))

    return names


def add_number(parser: argparse.ArgumentParser, flag: str, default: int, meaning: str, least: int = 1) -> None:
    parser.add_argument(flag, type=at_least(least), default=default, metavar="N", help=f"{meaning} ({default:,})")


def add_shared(parser: argparse.ArgumentParser, suite: str) -> None:
    release = Path(os.environ.get("CARGO_TARGET_DIR") or ROOT / "target") / "release"
    example = EXAMPLES.get(suite)
    flag, program = (
        (f"--{example}", release / "examples" / example) if example else ("--ticklane", release / "ticklane")
    )
    parser.add_argument(flag, dest="program", type=Path, default=program, metavar="PATH", help=f"({program})")
    for flags, known in [(["--systems"], SYSTEMS[suite]), (["--workloads", "--queries"], WORKLOADS[suite])]:
        parser.add_argument(*flags, type=subset_of(known), default=known, metavar="A,B", help=f"of {', '.join(known)}")
    add_number(parser, "--repeats", 1 if suite == "state" else 3, "measured runs of each system on each workload")
    add_number(parser, "--cores", len(os.sched_getaffinity(0)), "the cores that everything shares")
    add_number(parser, "--timeout-s", 3600 if suite == "state" else 600, "how long one step of a run may take")
    parser.add_argument("--format", choices=["table", "json"], default="table", help="a summary, or a row for each run")
    parser.add_argument("--save", type=Path, metavar="FILE", help="adds each run to this file, for `report`")


def add_streaming(parser: argparse.ArgumentParser, events: int, warm_ups: int = 1, heap: str = "8g") -> None:
    add_number(parser, "--events", events, "the records of the input", least=1000)
    add_number(parser, "--warm-ups", warm_ups, "unmeasured runs of a JVM on each workload; 0 for none at all", least=0)
    add_number(parser, "--partitions", 4, "of the input and the output")
    add_number(parser, "--checkpoint-s", 10, "the time between checkpoints")
    # A heap that could shrink would do so between runs, and collect more often while it grew again.
    parser.add_argument(
        "--java-flags", default=f"-XX:+UseG1GC -Xms{heap} -Xmx{heap}", help="for the peers (%(default)s)"
    )
    parser.add_argument("--kafka", metavar="HOST:PORT", help="a broker on this machine, in place of a new one")
    parser.add_argument("--etcd", metavar="HOST:PORT", help="an etcd, in place of a new one")


def parse() -> Options:
    parser = argparse.ArgumentParser(prog="benches/compare", description="Measures Ticklane beside its peers.")
    commands = parser.add_subparsers(dest="suite", required=True)
    suites = {suite: commands.add_parser(suite, help=about, description=about) for suite, about in ABOUT.items()}
    for suite, subparser in suites.items():
        add_shared(subparser, suite)
    nexmark, engine, node, state, milvus = suites.values()

    add_streaming(nexmark, 2_000_000)
    nexmark.add_argument("--input", choices=INPUTS, default="json", help="the input's format and compression (json)")
    nexmark.add_argument("--quick", action="store_true", help="makes the defaults q1, q4 and q7, and 1,000,000 events")

    add_number(engine, "--events", 5_000_000, "the events of the input", least=1000)
    add_number(engine, "--tick-events", 40_000, "the events of one tick, or of one of dbsp's transactions", least=10)
    # Only for generating the events, which also go to a topic.
    engine.set_defaults(input="json-lz4", partitions=1, checkpoint_s=0, kafka=None, etcd=None)

    add_streaming(node, 5_000_000)
    add_number(node, "--keys", 100_000, "the customers")
    add_number(node, "--rate", 10_000, "records a second, for latency")
    add_number(node, "--latency-s", 15, "how long latency is measured, after a third as long to lead in")
    add_number(node, "--commit-ms", 100, "every system's time between commits, for `latency`", least=COMMIT_MS_MIN)

    for peers in [nexmark, node]:
        peers.add_argument("--backend", choices=["heap", "rocksdb"], default="heap", help="for the peers' state (heap)")

    add_streaming(state, 2_000_000, warm_ups=0, heap="1g")
    add_number(state, "--memory-mib", 512, "for all of Ticklane, and for a peer's RocksDB alone", least=64)
    meaning = (
        f"the customers, each once in `fill`, before the phases of --events (10 x the memory / {SIGNATURE_BYTES} B)"
    )
    state.add_argument("--keys", type=at_least(1000), metavar="N", help=meaning)
    state.set_defaults(backend="rocksdb")

    add_number(milvus, "--rows", 300_000, "the rows of an ingest")
    add_number(milvus, "--search-rows", 50_000, "the rows that are searched", least=5000)
    add_number(milvus, "--rounds", 200, "the writes that are timed for delay, and the searches")
    add_number(milvus, "--idle-s", 15, "how long idling is measured")
    add_number(milvus, "--shards", 1, "of each collection")
    add_number(milvus, "--in-flight", 4, "the inserts under way at once")
    milvus.add_argument("--server", metavar="HOST:PORT", help="measures only this running server")

    report = commands.add_parser("report", help="the summary and the chart of saved runs")
    report.add_argument("files", type=Path, nargs="+", metavar="FILE")
    for subparser in [*suites.values(), report]:
        subparser.add_argument("--chart", type=Path, metavar="FILE.svg", help="draws the summary")

    options = parser.parse_args(namespace=Options())
    if options.suite == "nexmark" and options.quick:
        nexmark.set_defaults(workloads=["q1", "q4", "q7"], events=1_000_000)
        options = parser.parse_args(namespace=Options())
    if options.suite == "state":
        options.keys = options.keys or 10 * (options.memory_mib << 20) // SIGNATURE_BYTES
        # The other phases need the state that `fill` leaves.
        options.workloads = [phase for phase in WORKLOADS["state"] if phase in ["fill", *options.workloads]]
    if options.suite == "milvus" and options.server:
        options.systems = ["server"]
    for path in [options.chart, getattr(options, "save", None)]:
        if path and not path.parent.is_dir():
            parser.error(f"there is no folder {path.parent}")
    if options.suite != "report":
        if options.cores > len(os.sched_getaffinity(0)):
            parser.error(f"there are only {len(os.sched_getaffinity(0))} cores")
        found = shutil.which(options.program.resolve()) or shutil.which(options.program)
        if not found and set(options.systems) & set(OURS):
            parser.error(f"there is no program {options.program}; run: cargo build --release --bins --examples")
        options.program = Path(found or options.program).resolve()
    return options
