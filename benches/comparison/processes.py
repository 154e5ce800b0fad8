"""Child processes and waits. Every wait has a bound, and a child that goes wrong is quoted in a `Failure`."""

import contextlib
import random
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

START_TIME_MAX_S = 180
INSTALL_TIME_MAX_S = 1800

Command = Sequence[str | Path]


class Failure(Exception):
    """Something was refused, took too long, or was wrong. Within a run, it fails only that run."""


def log_progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def wait_until(what: str, check: Callable[[], object], timeout_s: float, pause_s: float = 0.1) -> None:
    deadline = time.monotonic() + timeout_s
    while not check():
        if time.monotonic() > deadline:
            raise Failure(f"waited {timeout_s:g} s for {what}")
        time.sleep(pause_s)


def tail(text: str) -> str:
    return "\n".join(text.strip().splitlines()[-8:])[-2000:]


def run_command(
    command: Command, timeout_s: float = INSTALL_TIME_MAX_S, variables: Mapping[str, str] | None = None
) -> str:
    """Runs a command that must succeed, and returns its stdout."""
    name = Path(command[0]).name
    try:
        done = subprocess.run(
            command,
            env=variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=timeout_s,
            check=False,
        )
    except OSError as error:
        raise Failure(f"cannot run {command[0]}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise Failure(f"waited {timeout_s:g} s for {name} {command[1]}") from None
    if done.returncode != 0:
        raise Failure(f"{name} failed: {tail(done.stdout + done.stderr)}")
    return done.stdout


def free_ports(count: int) -> int:
    """The first of `count` consecutive free ports, below the ephemeral range."""
    for _ in range(100):
        first = random.randrange(20_000, 29_000)
        with contextlib.suppress(OSError), contextlib.ExitStack() as held:
            for port in range(first, first + count):
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise Failure("no ports are free")


class Process:
    """A child that writes to a log in its working folder, and is killed at the end of its `with`."""

    def __init__(
        self, command: Command, log: Path, variables: Mapping[str, str] | None = None, is_piped: bool = False
    ) -> None:
        self.log = log
        with log.open("w") as output:
            stdin, stdout = (subprocess.PIPE, subprocess.PIPE) if is_piped else (subprocess.DEVNULL, output.fileno())
            self.child = subprocess.Popen(
                command, cwd=log.parent, env=variables, stdin=stdin, stdout=stdout, stderr=output, text=True
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def kill(self) -> None:
        self.child.kill()
        self.child.wait(START_TIME_MAX_S)

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def check(self) -> None:
        if self.child.poll() is not None:
            raise Failure(f"{self.log.stem} exited with {self.child.returncode}: {tail(self.output())}")
