"""The broker that all systems share, and its topics. Only topics that a run has created are deleted."""

import contextlib
import os
import signal
from collections.abc import Iterator
from pathlib import Path

from confluent_kafka import ConsumerGroupTopicPartitions, IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewTopic

from .options import Options
from .paths import ROOT
from .processes import START_TIME_MAX_S, Failure, free_ports, log_progress, run_command, wait_until

CALL_TIME_MAX_S = 60
IDLE_TIME_S = 1


@contextlib.contextmanager
def service(name: str, folder: Path) -> Iterator[tuple[str, int]]:
    """A new `kafka` or `etcd` from tests/services: its address and its process."""
    log_progress(f"starting {name}")
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("KAFKA_", "ETCD_"))}
    variables = inherited | {"SERVICES_DIR": str(folder), "SERVICES_PORT": str(free_ports(14))}
    pid_file = folder / f"{name}.pid"
    try:
        exports = run_command([ROOT / "tests/services", "up", name], variables=variables)
        yield exports.split()[1].partition("=")[2], int(pid_file.read_text())
    finally:
        with contextlib.suppress(OSError):
            process = Path("/proc", pid_file.read_text().strip())
            # Process ids are reused, so the command line must still name our folder.
            if str(folder) in (process / "cmdline").read_text():
                os.kill(int(process.name), signal.SIGKILL)


@contextlib.contextmanager
def as_failure() -> Iterator[None]:
    try:
        yield
    except (KafkaException, TimeoutError) as error:
        raise Failure(f"Kafka: {error!r}") from None


class Kafka:
    def __init__(self, options: Options, folder: Path, stack: contextlib.ExitStack) -> None:
        self.partitions = options.partitions
        self.timeout_s = options.timeout_s
        self.brokers = options.kafka or ""
        self.pids = []
        # The folder of the partitions, if the broker is ours.
        self.folder: Path | None = None
        if not self.brokers:
            self.brokers, pid = stack.enter_context(service("kafka", folder))
            self.pids.append(pid)
            self.folder = folder / "kafka"
        self.admin = AdminClient({"bootstrap.servers": self.brokers, "log_level": 0})

    @as_failure()
    def names(self) -> set[str]:
        return set(self.admin.list_topics(timeout=CALL_TIME_MAX_S).topics)

    @contextlib.contextmanager
    def topic(self, name: str) -> Iterator[str]:
        """A new topic, whose records carry the broker's append time."""
        new = NewTopic(name, self.partitions, config={"message.timestamp.type": "LogAppendTime"})
        with as_failure():
            self.admin.create_topics([new])[name].result(CALL_TIME_MAX_S)
        try:
            wait_until(f"topic {name}", lambda: self.is_served(name), START_TIME_MAX_S)
            yield name
        finally:
            self.delete({name})

    def is_served(self, topic: str) -> bool:
        with contextlib.suppress(Failure):
            return topic in self.names() and self.end(topic) == 0
        return False

    @as_failure()
    def delete(self, names: set[str]) -> None:
        if names:
            for deletion in self.admin.delete_topics(list(names)).values():
                deletion.result(CALL_TIME_MAX_S)
        wait_until("topics to be deleted", lambda: not names & self.names(), CALL_TIME_MAX_S)

    def delete_under(self, prefix: str) -> None:
        self.delete({name for name in self.names() if name.startswith(prefix)})

    def await_freed(self) -> None:
        """Waits until the files of deleted topics are gone, which the broker sees to later."""
        if folder := self.folder:
            wait_until("deleted topics to leave the disk", lambda: not any(folder.glob("*-delete")), self.timeout_s)

    @as_failure()
    def end(self, topic: str, isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED) -> int:
        """The sum of the partitions' end offsets."""
        latest = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        wanted = {TopicPartition(topic, partition): latest for partition in range(self.partitions)}
        ends = self.admin.list_offsets(wanted, isolation_level=isolation, request_timeout=CALL_TIME_MAX_S)
        return sum(end.result(CALL_TIME_MAX_S).offset for end in ends.values())

    @as_failure()
    def consumed(self, group: str) -> int:
        """The sum of a consumer group's offsets."""
        asked = self.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(group)])
        return sum(max(0, partition.offset) for partition in asked[group].result(CALL_TIME_MAX_S).topic_partitions)

    def await_idle(self, topic: str) -> None:
        """Waits until a topic has stopped growing, and has no open transaction."""
        ends = [-1]

        def is_idle() -> bool:
            ends.append(self.end(topic))
            return ends[-2] == ends[-1] == self.end(topic, IsolationLevel.READ_COMMITTED)

        wait_until(f"topic {topic} to stop growing", is_idle, self.timeout_s, IDLE_TIME_S)
