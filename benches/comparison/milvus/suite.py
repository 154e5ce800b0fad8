"""Runs one workload on a new server with an empty folder. No other server is up meanwhile, as an idle one costs CPU."""

import contextlib
from collections.abc import Callable, Mapping

from .. import ticklane
from ..options import Options
from ..paths import scratch
from ..processes import START_TIME_MAX_S, wait_until
from ..runs import Figures
from ..ticklane import Ticklane
from . import standalone
from .client import Client
from .workloads import Workloads

TICKS_MS = {"milvus": 200, "milvus-10ms": 10}
WORKLOADS: dict[str, Callable[[Workloads], Figures]] = {
    "ingest-1000": lambda workloads: workloads.ingest(1_000),
    "ingest-10000": lambda workloads: workloads.ingest(10_000),
    "delay": Workloads.delay,
    "search": Workloads.search,
    "idle": Workloads.idle,
    "lifecycle": Workloads.lifecycle,
}


class Milvus:
    needs_warm_up = False

    def __init__(self, options: Options, _: contextlib.ExitStack) -> None:
        if set(options.systems) & set(TICKS_MS):
            standalone.install()
            standalone.isolate()
        self.options = options
        self.settings = (
            f"{options.rows:,} rows ingested with {options.in_flight} inserts under way, {options.search_rows:,} "
            f"searched, {options.rounds} rounds, {options.idle_s} s idle, shards: {options.shards}"
        )
        versions = dict.fromkeys(TICKS_MS, f"Milvus {standalone.VERSION} standalone") | {"server": "a running server"}
        if "ticklane-embedded" in options.systems:
            versions["ticklane-embedded"] = ticklane.version(options.program)
        self.versions: Mapping[str, str] = versions

    def measure(self, workload: str, system: str, is_warm_up: bool) -> Figures:
        options = self.options
        processes = []
        address = options.server or ""
        with scratch() as folder, contextlib.ExitStack() as stack:
            if system in TICKS_MS:
                process, address = standalone.start(folder, TICKS_MS[system])
                processes = [stack.enter_context(process)]
            elif system != "server":
                server = Ticklane(options, system, folder, {}, stack)
                processes, address = server.processes, server.address
            client = stack.enter_context(Client(address, options.shards, options.timeout_s))

            def is_served() -> bool:
                for process in processes:
                    process.check()
                return client.is_served()

            wait_until(f"{system} to serve", is_served, START_TIME_MAX_S, 0.25)
            return WORKLOADS[workload](Workloads(client, [process.child.pid for process in processes], options))
