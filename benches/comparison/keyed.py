"""Runs an example's keyed job as a Ticklane node, a Kafka Streams processor or a Flink process function.

Each starts on empty topics. A backlog is then written in one transaction, whose commit starts the clock: so every system
is deployed and connected, and finds all input at once.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

from . import peers
from .processes import wait_until
from .streaming import RunResources, Streaming

# The topic that the examples read.
INPUT = "purchases"


class Keyed(Streaming):
    # The name of the example, which is that of the peers' job too, and the topic that it writes.
    example: str
    output: str

    def tuning(self, system: str, folder: Path) -> dict[str, str]:
        """A system's settings beyond those of every suite."""
        return {}

    @contextlib.contextmanager
    def running(
        self, system: str, resources: RunResources, commit_ms: int | None = None
    ) -> Iterator[tuple[list[int], Callable[[], object]]]:
        """Gives the job's processes, and a check that fails once they have died. The topics outlive the job.

        Without `commit_ms`, a peer commits at each checkpoint, and Ticklane's sink keeps its default.
        """
        for topic in [INPUT, self.output]:
            resources.stack.enter_context(self.kafka.topic(topic))
        tuning = self.tuning(system, resources.folder)
        if system not in self.peers:
            if commit_ms:
                tuning["sink_commit_interval"] = f"{commit_ms}ms"
            server = self.start_ticklane(system, resources, **tuning)
            server.await_healthy("source", INPUT)
            server.await_healthy("sink", self.output)
            yield server.pids, server.is_alive
            server.finish()
            return
        commit_ms = commit_ms or self.options.checkpoint_s * 1000
        with self.job(system) as jvm:
            start = functools.partial(jvm.call, self.example, input=INPUT, output=self.output)
            brokers = {"bootstrap.servers": self.kafka.brokers}
            if system == "flink":
                settings = peers.flink(self.options, resources.folder, commit_ms) | tuning
                consumer = peers.CONSUMER | brokers | {"group.id": resources.name}
                start(settings=settings, name=resources.name, consumer=consumer, producer=peers.PRODUCER | brokers)
            else:
                settings = peers.streams(self.options, resources.folder, commit_ms) | tuning
                start(settings=settings | brokers | {"application.id": resources.name}, backend=self.options.backend)
            yield [jvm.running().child.pid], functools.partial(jvm.call, "check")

    def hold(self, file: Path) -> None:
        """Writes a file's purchases, which no job sees until `release`."""
        self.clients.call("fill", file=file, key="customer", topic=INPUT, holds=True)

    def release(self) -> float:
        """Returns the Unix time from which the held purchases could be read."""
        return float(self.clients.call("release")["released_ms"] / 1000)

    def await_output(self, end: int, check: Callable[[], object]) -> None:
        """Waits until the output's offsets add up to `end`, and all of it has committed."""

        def is_written() -> bool:
            check()
            return self.kafka.end(self.output) >= end

        wait_until("a record for each purchase", is_written, self.options.timeout_s, 0.5)
        self.kafka.await_idle(self.output)
