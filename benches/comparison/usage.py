"""The CPU time and memory of processes over a span of time, which need not be known until it is over.

They are read from /proc, in the same way for every system. The CPU that anything else took is given too, so that a
disturbed run can be recognized. The size of their files is read here too.
"""

import contextlib
import os
import re
import threading
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from .processes import Failure
from .runs import Figures

MIB = 1 << 20
SAMPLE_INTERVAL_S = 0.05
IDLE_WAIT_MAX_S = 4
JIFFIES_PER_S = os.sysconf("SC_CLK_TCK")


def cpu_s_and_bytes(pids: Sequence[int]) -> tuple[float, int]:
    stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids]
    jiffies = sum(int(stat[11]) + int(stat[12]) for stat in stats)
    pages = sum(int(stat[21]) for stat in stats)
    return jiffies / JIFFIES_PER_S, pages * os.sysconf("SC_PAGE_SIZE")


def peak_resident_bytes(pids: Sequence[int]) -> int:
    """The kernel's high-water marks since the processes started. Unlike samples, they miss no peak."""
    statuses = "".join(Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(kib) << 10 for kib in re.findall(r"VmHWM:\s*(\d+)", statuses))


def allocated_bytes(files: Iterable[Path]) -> int:
    """Counts a file once, however many names it has, and not at all if it has just been deleted."""
    blocks = {}
    for file in files:
        with contextlib.suppress(FileNotFoundError):
            status = file.stat()
            blocks[status.st_ino] = status.st_blocks
    return sum(blocks.values()) * 512


def disk_bytes(folder: Path) -> int:
    return allocated_bytes(Path(parent, name) for parent, _, names in os.walk(folder) for name in names)


def unnamed_bytes(pids: Sequence[int], folder: Path) -> int:
    """The size of the files in a folder that have no name, and last only while these processes keep them open."""
    files = []
    for descriptor in [descriptor for pid in pids for descriptor in Path(f"/proc/{pid}/fd").iterdir()]:
        with contextlib.suppress(FileNotFoundError):
            target = descriptor.readlink()
            if target.is_relative_to(folder.resolve()) and target.name.endswith(" (deleted)"):
                files.append(descriptor)
    return allocated_bytes(files)


def cores_busy_s() -> float:
    """All work on the cores that this process may use, with the time that a hypervisor has taken from them."""
    own = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    cores = [fields for fields in map(str.split, Path("/proc/stat").read_text().splitlines()) if fields[0] in own]
    return sum(int(core[column]) for core in cores for column in (1, 2, 3, 6, 7, 8)) / JIFFIES_PER_S


def await_idle_cores() -> None:
    """Gives JIT compilers and the broker a moment to finish the last run's leftover work."""
    pause_s = 0.25
    for _ in range(int(IDLE_WAIT_MAX_S / pause_s)):
        before = cores_busy_s()
        time.sleep(pause_s)
        if cores_busy_s() - before < 0.2 * pause_s:
            return


class Meter:
    """Samples CPU time and memory for the length of its `with` block."""

    def __init__(self, pids: Sequence[int], broker_pids: Sequence[int] = ()) -> None:
        self.pids = pids
        self.broker_pids = broker_pids
        self.samples: list[tuple[float, ...]] = []
        self.is_over = threading.Event()
        self.thread = threading.Thread(target=self.watch, daemon=True)

    def __enter__(self) -> Self:
        self.sample()
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.is_over.set()
        self.thread.join(10)
        self.sample()

    def sample(self) -> None:
        # A process that has exited is reported by the code that started it.
        with contextlib.suppress(OSError):
            broker_s = cpu_s_and_bytes(self.broker_pids)[0]
            self.samples.append((time.time(), *cpu_s_and_bytes(self.pids), broker_s, cores_busy_s()))

    def watch(self) -> None:
        while not self.is_over.wait(SAMPLE_INTERVAL_S):
            self.sample()

    def between(self, start: float, end: float) -> Figures:
        """The figures between two Unix times."""
        if end <= start:
            raise Failure("the run was over before its clock started; give it more input")
        times, cpu, resident, broker, busy = np.array(self.samples).T
        own_s, broker_s, busy_s = (float(np.ptp(np.interp([start, end], times, it))) for it in (cpu, broker, busy))
        peak = resident[(times >= start) & (times <= end)].max(initial=np.interp(end, times, resident))
        figures = {"seconds": end - start}
        if self.pids:
            figures |= {"cpu_s": own_s, "peak_memory_mib": float(peak) / MIB}
        if self.broker_pids:
            figures |= {"broker_cpu_s": broker_s}
        return figures | {"other_cpu_s": max(0, busy_s - own_s - broker_s)}
