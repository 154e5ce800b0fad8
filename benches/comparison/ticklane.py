"""Starts Ticklane in one of its three deployments, on an empty folder, and uses only its public interfaces.

Settings are the defaults, except for paths, addresses and those that a suite sets. `TICKLANE_*` variables are passed on,
and `version` lists them, so that no figure hides its tuning.
"""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .options import CLUSTERS, IN_PLACE, Options
from .processes import START_TIME_MAX_S, Failure, Process, run_command, wait_until

# The harness sets these itself, so they are not inherited.
LOCATION_VARIABLES = (
    "TICKLANE_KAFKA_BROKERS",
    "TICKLANE_ETCD_",
    "TICKLANE_STORE",
    "TICKLANE_SERVER",
    "TICKLANE_ADVERTISE",
)


def inherited() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith(LOCATION_VARIABLES)}


def version(program: Path) -> str:
    """The version and a hash of the program, as every build between two releases has the same number."""
    with program.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()[:12]
    names = [name for name in sorted(inherited()) if name.startswith("TICKLANE_")]
    tuning = [name if re.search("PASSWORD|SECRET|KEY_|JAAS", name) else f"{name}={os.environ[name]}" for name in names]
    return ", ".join([run_command([program, "--version"], START_TIME_MAX_S).strip(), f"SHA-256 {digest}", *tuning])


class Ticklane:
    """A server or a cluster that is ready, and lives until `stack` closes."""

    def __init__(
        self, options: Options, system: str, folder: Path, settings: Mapping[str, str], stack: contextlib.ExitStack
    ) -> None:
        self.program = options.program
        self.timeout_s = options.timeout_s
        is_cluster = system in CLUSTERS
        workers = max(1, options.cores // 2) if is_cluster else options.cores
        storage = {"store": str(folder / "store")} if is_cluster else {"data": str(folder / "data")}
        own = {"listen": "127.0.0.1:0", **storage, **settings}
        variables = {"TICKLANE_WORKERS": str(workers)} | inherited()
        variables |= {f"TICKLANE_{key.upper()}": value for key, value in own.items()}
        # Only examples/totals.rs reads it.
        variables["TOTALS_REPLAY"] = "topic" if system in IN_PLACE else "log"

        self.processes: list[Process] = []
        self.address = ""
        for number, role in enumerate(["coordinator", "proxy", "worker", "worker"] if is_cluster else ["run"]):
            process = stack.enter_context(Process([self.program, role], folder / f"{role}-{number}.log", variables))
            self.processes.append(process)
            if role != "worker":
                self.address = self.await_address(process)
        self.pids = [process.child.pid for process in self.processes]
        self.await_healthy("role", "worker", 2 if is_cluster else 1)

    def await_address(self, process: Process) -> str:
        greeting = re.compile(r"ready on (\S+) ")
        wait_until("Ticklane to start", lambda: self.is_alive() and greeting.search(process.output()), START_TIME_MAX_S)
        return str(greeting.findall(process.output())[0])

    def is_alive(self) -> bool:
        """Returns True, or raises `Failure` if a process has exited."""
        for process in self.processes:
            process.check()
        return True

    def call(self, *arguments: str) -> list[dict[str, Any]]:
        command = [str(self.program), *arguments, "--server", self.address, "--format", "json"]
        return [json.loads(line) for line in run_command(command, self.timeout_s, inherited()).splitlines()]

    def await_healthy(self, kind: str, name: str, count: int = 1) -> None:
        """Waits until it is ready, and `status` has this many lines of a kind and name, all healthy."""
        seen: list[object] = []

        def is_healthy() -> bool:
            self.is_alive()
            try:
                lines = [line for line in self.call("status") if (line["kind"], line["name"]) == (kind, name)]
            except Failure as failure:
                seen[:] = [failure]
                return False
            seen[:] = lines
            return len(lines) >= count and all(line["state"] == "healthy" for line in lines)

        try:
            wait_until(f"{kind} {name}", is_healthy, START_TIME_MAX_S, 0.25)
        except Failure as failure:
            raise Failure(f"{failure}; the last status was {seen}") from None

    def finish(self) -> None:
        """Returns once the sinks have written all that was read, and fails if a row became a dead letter."""
        self.call("sql", "FLUSH")
        if letters := self.call("sql", "SELECT node, reason, input FROM dead_letters LIMIT 1"):
            raise Failure(f"there are dead letters, such as {letters[0]}")
