"""The order of runs. Systems take turns on each workload, and each round starts with another, so none gains by drift."""

import os
import platform
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Protocol, runtime_checkable

from .options import JVM_SYSTEMS, UNSUPPORTED, Options
from .processes import Failure, log_progress
from .runs import Figures, Run


class Labelled(Protocol):
    settings: str
    versions: Mapping[str, str]
    # Whether any process outlives a run, so that an unmeasured run can warm it up.
    needs_warm_up: bool


class SingleSuite(Labelled, Protocol):
    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        """Runs once, and raises `Failure` unless the result is right. A warm-up need not be checked."""


@runtime_checkable
class PhasedSuite(Labelled, Protocol):
    def measure_phases(self, system: str, is_warm_up: bool) -> dict[str, Figures]:
        """As `measure`, but one job runs all workloads in a row, and gives the figures of each."""


Suite = SingleSuite | PhasedSuite


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"


def measure(suite: Suite, workloads: list[str], system: str, is_warm_up: bool) -> dict[str, Figures]:
    if isinstance(suite, PhasedSuite):
        return suite.measure_phases(system, is_warm_up)
    return {workload: suite.measure(workload, system, is_warm_up) for workload in workloads}


def alternate(suite: Suite, options: Options) -> Iterator[Run]:
    """A system that fails is not run on that workload again."""
    cold = set(options.systems)
    jobs = [options.workloads] if isinstance(suite, PhasedSuite) else [[workload] for workload in options.workloads]
    for workloads in jobs:
        failed = set()
        for repeat in range(options.repeats):
            first = repeat % len(options.systems)
            for system in options.systems[first:] + options.systems[:first]:
                if system in failed or (options.suite, workloads[0], system) in UNSUPPORTED:
                    continue
                warm_ups = 0
                if repeat == 0 and suite.needs_warm_up and options.warm_ups:
                    warm_ups = (system in cold) + (options.warm_ups if system in JVM_SYSTEMS else 0)
                cold.discard(system)
                labels = (system, suite.versions[system], hardware(), suite.settings, repeat + 1)
                try:
                    for _ in range(warm_ups):
                        log_progress(f"{', '.join(workloads)} on {system}: warming up")
                        measure(suite, workloads, system, is_warm_up=True)
                    figures = measure(suite, workloads, system, is_warm_up=False)
                    runs = [Run(options.suite, name, *labels, figures=figures[name]) for name in workloads]
                except Failure as failure:
                    runs = [Run(options.suite, name, *labels, error=str(failure)) for name in workloads]
                    failed.add(system)
                    cold.add(system)
                yield from runs
