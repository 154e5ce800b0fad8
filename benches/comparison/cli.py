"""Runs a suite, and shows its runs. Results go to stdout and progress to stderr. Any failed run makes it exit with 1."""

import contextlib
import os
import signal
import sys
from collections.abc import Callable

from . import chart, report, runs
from .engine.suite import Engine
from .milvus.suite import Milvus
from .nexmark.suite import Nexmark
from .node import Node
from .options import Options, parse
from .processes import log_progress
from .rounds import Suite, alternate
from .runs import Run
from .state import State

SUITES: dict[str, Callable[[Options, contextlib.ExitStack], Suite]] = {
    "nexmark": Nexmark,
    "engine": Engine,
    "node": Node,
    "state": State,
    "milvus": Milvus,
}


def measure(options: Options) -> list[Run]:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: options.cores])
    done = []
    with contextlib.ExitStack() as stack:
        for run in alternate(SUITES[options.suite](options, stack), options):
            done.append(run)
            log_progress(report.line(run))
            if options.format == "json":
                print(run.to_json(), flush=True)
            if options.save:
                with options.save.open("a") as saved:
                    print(run.to_json(), file=saved)
    return done


def main() -> None:
    options = parse()
    # Exit by an exception, so that the `with` blocks stop the child processes.
    for number in [signal.SIGTERM, signal.SIGHUP]:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    is_report = options.suite == "report"
    done = [run for path in options.files for run in runs.load(path)] if is_report else measure(options)
    tables = report.tables(done)
    if is_report or options.format == "table":
        print(report.text(tables, done))
    if options.chart:
        options.chart.write_text(chart.draw(tables, done))
    if any(run.error for run in done):
        sys.exit(1)
