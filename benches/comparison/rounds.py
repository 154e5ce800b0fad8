"""The order of runs. Systems take turns on each workload, and each round starts with another, so none gains by drift."""

import os
import platform
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol

from .options import Options
from .processes import Failure, log_progress
from .runs import Figures, Run

JVM_SYSTEMS = ["flink", "kafka-streams"]


class Suite(Protocol):
    settings: str
    versions: Mapping[str, str]
    # Whether any process outlives a run, so that an unmeasured run can warm it up.
    needs_warm_up: bool

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        """Runs once, and raises `Failure` unless the result is right. A warm-up need not be checked."""


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"


def alternate(suite: Suite, options: Options) -> Iterator[Run]:
    """A system that fails is not run on that workload again."""
    cold = set(options.systems)
    for workload in options.workloads:
        failed = set()
        for repeat in range(options.repeats):
            first = repeat % len(options.systems)
            for system in options.systems[first:] + options.systems[:first]:
                if system in failed:
                    continue
                warm_ups = 0
                if repeat == 0 and suite.needs_warm_up and options.warm_ups:
                    warm_ups = (system in cold) + (options.warm_ups if system in JVM_SYSTEMS else 0)
                cold.discard(system)
                labels = (options.suite, workload, system, suite.versions[system], hardware(), suite.settings)
                try:
                    for _ in range(warm_ups):
                        log_progress(f"{workload} on {system}: warming up")
                        suite.measure(workload, system, is_warm_up=True)
                    run = Run(*labels, repeat + 1, figures=suite.measure(workload, system, is_warm_up=False))
                except Failure as failure:
                    run = Run(*labels, repeat + 1, error=str(failure))
                    failed.add(system)
                    cold.add(system)
                yield run
