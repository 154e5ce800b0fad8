"""The settings of Flink and Kafka Streams. Both are exactly once, and get the tuning that their manuals give."""

from pathlib import Path

from .jvm import Jvm
from .options import Options
from .processes import START_TIME_MAX_S, run_command

CONSUMER = {
    "isolation.level": "read_committed",
    "auto.offset.reset": "earliest",
    "max.poll.records": "5000",
    # Leaves the size to the kernel, as librdkafka does.
    "receive.buffer.bytes": "-1",
}
PRODUCER = {
    "batch.size": "262144",
    "linger.ms": "10",
    "send.buffer.bytes": "-1",
    "transaction.timeout.ms": "600000",
}
# The share of RocksDB's cache in which indexes and filters outlast data. Flink's tenth is too small for those of state
# that is ten times the memory.
INDEX_SHARE = "0.3"


def version(system: str, jvm: Jvm, options: Options) -> str:
    if system == "flink":
        name = f"Flink {jvm.version('flink-runtime')} with Kafka connector {jvm.version('flink-connector-kafka')}"
    else:
        name = f"Kafka Streams {jvm.version('kafka-streams')}"
    java = run_command(["java", "--version"], START_TIME_MAX_S).splitlines()[0]
    return f"{name}, state in {options.backend}, {java}, {options.java_flags}"


def flink(options: Options, folder: Path, checkpoint_ms: int) -> dict[str, str]:
    return {
        "parallelism.default": str(options.cores),
        "pipeline.object-reuse": "true",
        "state.backend.type": "rocksdb" if options.backend == "rocksdb" else "hashmap",
        "execution.checkpointing.mode": "EXACTLY_ONCE",
        "execution.checkpointing.interval": f"{checkpoint_ms} ms",
        "execution.checkpointing.incremental": "true",
        "execution.checkpointing.dir": (folder / "checkpoints").as_uri(),
        # A job that fails must not pass for a slow one.
        "restart-strategy.type": "none",
        # Inside one JVM, these are far below a real task manager's by default.
        "taskmanager.memory.managed.size": "1 gb",
        "taskmanager.memory.network.min": "128 mb",
        "taskmanager.memory.network.max": "128 mb",
        "rest.bind-port": "0",
        "table.local-time-zone": "UTC",
        "table.exec.mini-batch.enabled": "true",
        "table.exec.mini-batch.allow-latency": "2 s",
        "table.exec.mini-batch.size": "50000",
        "table.optimizer.distinct-agg.split.enabled": "true",
    }


def streams(options: Options, folder: Path, commit_ms: int) -> dict[str, str]:
    return {
        "processing.guarantee": "exactly_once_v2",
        "commit.interval.ms": str(commit_ms),
        "num.stream.threads": str(options.cores),
        "statestore.cache.max.bytes": str(256 << 20),
        "state.dir": str(folder / "state"),
        **{f"consumer.{key}": value for key, value in CONSUMER.items() if key != "isolation.level"},
        **{f"producer.{key}": value for key, value in PRODUCER.items()},
    }


def bounded_flink(options: Options, folder: Path) -> dict[str, str]:
    """For state that is far larger than `--memory-mib`, and does not compress."""
    return {
        "taskmanager.memory.managed.size": f"{options.memory_mib} mb",
        "state.backend.rocksdb.memory.managed": "true",
        "state.backend.rocksdb.memory.high-prio-pool-ratio": INDEX_SHARE,
        "state.backend.rocksdb.use-bloom-filter": "true",
        "state.backend.rocksdb.compression.per.level": "NO_COMPRESSION",
        "state.backend.rocksdb.compaction.level.use-dynamic-size": "true",
        "state.backend.rocksdb.thread.num": str(max(2, options.cores)),
        "state.backend.rocksdb.localdir": str(folder / "state"),
    }


def bounded_streams(options: Options) -> dict[str, str]:
    """The same for Kafka Streams, whose RocksDB is set up by java/streams/BoundedRocks.java."""
    return {
        "rocksdb.config.setter": "BoundedRocks",
        "bounded.rocks.bytes": str(options.memory_mib << 20),
        "bounded.rocks.index.share": INDEX_SHARE,
        "bounded.rocks.stores": str(options.partitions),
        # The cache of records would be memory on top. Most keys miss it, and then it costs more than it saves.
        "statestore.cache.max.bytes": "0",
    }
