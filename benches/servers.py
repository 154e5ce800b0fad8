"""Runs the binary that the script's first argument names, and prints each figure as one line of JSON."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Self

USAGE = sys.modules["__main__"].__doc__
BINARY = sys.argv[1] if len(sys.argv) > 1 else sys.exit(USAGE)
TABLE = "CREATE TABLE t (id BIGINT PRIMARY KEY, a BIGINT, b BIGINT, c BIGINT)"


def environment(settings: dict[str, str]) -> dict[str, str]:
    return os.environ | {f"TICKLANE_{key}": value for key, value in settings.items()}


def call(*arguments: str, settings: dict[str, str] | None = None) -> list[dict[str, object]]:
    command = [BINARY, *arguments, "--format", "json"]
    done = subprocess.run(command, env=environment(settings or {}), capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(done.stderr)
    return [json.loads(line) for line in done.stdout.splitlines()]


class Process:
    """A running server. The constructor returns once the server is ready."""

    def __init__(self, *arguments: str, settings: dict[str, str] | None = None) -> None:
        start = time.monotonic()
        command = [BINARY, *arguments, "--listen", "127.0.0.1:0"]
        self.child = subprocess.Popen(command, env=environment(settings or {}), stderr=subprocess.PIPE, text=True)
        lines = self.child.stderr or sys.exit("there is no stderr")
        self.address = next(line for line in lines if "ready on " in line).split("ready on ")[1].split()[0]
        self.ready_s = time.monotonic() - start
        threading.Thread(target=lines.read, daemon=True).start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def stop(self) -> None:
        self.child.terminate()
        self.child.wait(60)

    def sql(self, script: str) -> list[dict[str, object]]:
        return call("sql", script, "--server", self.address)

    def upsert(self, first: int, count: int, step: int = 1) -> None:
        values = ", ".join(f"CAST(random() * 1e18 AS BIGINT) AS {name}" for name in "abc")
        self.sql(f"INSERT INTO t SELECT value, {values} FROM range({first}, {first + count * step}, {step})")

    def memory_mib(self, field: str = "VmRSS") -> float:
        return int(Path(f"/proc/{self.child.pid}/status").read_text().split(f"{field}:")[1].split()[0]) / 1024

    def peak_memory_mib(self) -> float:
        return self.memory_mib("VmHWM")

    def cpu_s(self) -> float:
        fields = Path(f"/proc/{self.child.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def cluster_flags(store: Path | str) -> list[str]:
    """The flags of a new cluster, on the services that `tests/services up` has started."""
    services = ["--kafka", os.environ["KAFKA_BROKERS"], "--etcd", os.environ["ETCD_ENDPOINTS"]]
    return [*services, "--store", str(store), "--cluster", f"bench-{uuid.uuid4().hex}"]


def status(servers: str) -> list[dict[str, object]]:
    """Waits for a cluster that is ready, as `ticklane status` fails until then."""
    for _ in range(30):
        with contextlib.suppress(RuntimeError):
            return call("status", "--server", servers)
        time.sleep(1)
    return call("status", "--server", servers)


def report(figure: str, **values: object) -> None:
    rounded = {name: round(value, 3) if isinstance(value, float) else value for name, value in values.items()}
    print(json.dumps({"figure": figure, **rounded}), flush=True)


def run(*measures: Callable[[Path], None]) -> None:
    """Runs the measurements that the script's other arguments name, or all, each on an empty folder."""
    by_name = {measure.__name__: measure for measure in measures}
    for name in sys.argv[2:] or by_name:
        if name not in by_name:
            sys.exit(USAGE)
        with tempfile.TemporaryDirectory() as folder:
            by_name[name](Path(folder))
