"""The workloads, which are the same for every server. Each checks what it reads against the rows that it has sent."""

import time
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..options import Options
from ..processes import Failure
from ..runs import Figures
from ..usage import Meter, await_idle_cores
from .client import DIMENSIONS, Client, Rows, Vectors, ok

WARM_UP_ROWS = 10_000
SAMPLED_ROWS = 100
ROUND_GAP_S = 0.06
NEAREST = 10
RECALL_MIN = 0.95
LATENT_DIMENSIONS = 16
EFS = [10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 96, 128, 192, 256, 512]
IDLE_LEAD_IN_S = 5
CYCLES = 3


def noise(count: int) -> Rows:
    """Rows from which compression gains nothing."""
    return Rows.around(np.random.default_rng(2).random((count, DIMENSIONS), dtype=np.float32))


def embeddings(count: int) -> Vectors:
    """Points near a subspace of few dimensions, as real embeddings are."""
    random = np.random.default_rng(3)
    basis = random.standard_normal((LATENT_DIMENSIONS, DIMENSIONS)) / LATENT_DIMENSIONS**0.5
    points = random.standard_normal((count, LATENT_DIMENSIONS)) @ basis
    return np.asarray(points + 0.05 * random.standard_normal(points.shape), dtype=np.float32)


def percentiles(times_s: Sequence[float]) -> Figures:
    return {f"p{percent}_ms": 1000 * float(np.percentile(times_s, percent)) for percent in (50, 99)}


class Workloads:
    def __init__(self, client: Client, pids: Sequence[int], options: Options) -> None:
        self.client = client
        self.pids = pids
        self.options = options

    def send(self, inserts: Iterable[bytes]) -> None:
        pending: deque[Any] = deque()
        for insert in inserts:
            if len(pending) == self.options.in_flight:
                ok(pending.popleft().result())
            pending.append(self.client.insert.future(insert, timeout=self.options.timeout_s))
        for future in pending:
            ok(future.result())

    def check_count(self, name: str, count: int) -> None:
        """One Strong read must see every acknowledged row. A retry would hide a fault."""
        if (seen := self.client.query(name, "", "count(*)")["count(*)"]) != [count]:
            raise Failure(f"wrong answer: a Strong read counted {seen} of {count} acknowledged rows")

    def check_sample(self, name: str, rows: Rows) -> None:
        keys = np.unique(np.linspace(0, len(rows.vectors) - 1, SAMPLED_ROWS, dtype=int))
        read = self.client.query(name, f"id in {keys.tolist()}", "id", "bucket", "score", "vec")
        order = np.array(read["id"], dtype=int)
        if sorted(order) != list(keys):
            raise Failure(f"wrong answer: a read of {len(keys)} keys gave {len(order)} rows, or others")
        for column, sent in [("bucket", rows.buckets), ("score", rows.scores), ("vec", rows.vectors)]:
            if read[column] != np.asarray(sent)[order].ravel().tolist():
                raise Failure(f"wrong answer: the column {column} differs from what was written")

    def ingest(self, batch_rows: int) -> Figures:
        """Rows count once a Strong read has seen them."""
        with self.client.loaded_collection() as name:
            self.send(noise(WARM_UP_ROWS).inserts(name, batch_rows))
            self.check_count(name, WARM_UP_ROWS)
        count = self.options.rows
        with self.client.loaded_collection() as name:
            rows = noise(count)
            inserts = list(rows.inserts(name, batch_rows))
            self.check_count(name, 0)
            await_idle_cores()
            with Meter(self.pids) as meter:
                start = time.time()
                self.send(inserts)
                acknowledged = time.time()
                self.check_count(name, count)
                end = time.time()
            self.check_sample(name, rows)
        rates = {"rows_per_s": count / (end - start), "acknowledged_rows_per_s": count / (acknowledged - start)}
        return rates | meter.between(start, end)

    def delay(self) -> Figures:
        """An insert, and a Strong read of it. Rounds start at random moments, so they cannot keep step with a tick."""
        rounds = self.options.rounds
        warm_ups = 5
        with self.client.loaded_collection() as name:
            inserts = list(noise(rounds + warm_ups).inserts(name, 1))

            def write_and_read(key: int) -> tuple[float, float]:
                start = time.perf_counter()
                ok(self.client.insert(inserts[key], timeout=self.options.timeout_s))
                acknowledged = time.perf_counter()
                if self.client.query(name, f"id in [{key}]", "id").get("id") != [key]:
                    raise Failure(f"wrong answer: a Strong read missed the acknowledged row {key}")
                return acknowledged - start, time.perf_counter() - start

            for key in range(rounds, rounds + warm_ups):
                write_and_read(key)
            await_idle_cores()
            with Meter(self.pids) as meter, ThreadPoolExecutor(32) as pool:
                start = time.time()
                pending = []
                for key, share in enumerate(np.random.default_rng(4).uniform(0.5, 1.5, rounds)):
                    pending.append(pool.submit(write_and_read, key))
                    time.sleep(share * ROUND_GAP_S)
                acknowledged, read = zip(*(round_.result() for round_ in pending), strict=True)
                end = time.time()
        written = {"acknowledged_p50_ms": percentiles(acknowledged)["p50_ms"]}
        return percentiles(read) | written | meter.between(start, end)

    def search(self) -> Figures:
        """One search at a time in HNSW, at the lowest `ef` at which this server reaches the recall."""
        count = self.options.search_rows
        vectors, probes = np.split(embeddings(count + self.options.rounds), [count])
        wide = vectors.astype(np.float64)
        norms = (wide**2).sum(axis=1)
        exact = [set(np.argpartition(norms - 2 * (wide @ probe), NEAREST)[:NEAREST].tolist()) for probe in probes]

        def recall_and_times(name: str, ef: int) -> tuple[float, list[float]]:
            hits = 0
            times_s = []
            for probe, nearest in zip(probes, exact, strict=True):
                start = time.perf_counter()
                found = self.client.search(name, probe, NEAREST, ef)
                times_s.append(time.perf_counter() - start)
                hits += len(nearest.intersection(found))
            return hits / (NEAREST * len(probes)), times_s

        with self.client.empty_collection() as name:
            self.send(Rows.around(vectors).inserts(name, 10_000))
            self.client.flush(name)
            self.client.index_and_load(name, "HNSW", count, M=16, efConstruction=128)
            self.check_count(name, count)
            ef = next((ef for ef in EFS if recall_and_times(name, ef)[0] >= RECALL_MIN), EFS[-1])
            await_idle_cores()
            with Meter(self.pids) as meter:
                start = time.time()
                recall, times_s = recall_and_times(name, ef)
                end = time.time()
        if recall < RECALL_MIN:
            raise Failure(f"wrong answer: recall was {recall} at an ef of {ef}")
        return percentiles(times_s) | {"recall": recall, "ef": ef} | meter.between(start, end)

    def idle(self) -> Figures:
        """With one small collection loaded, and no requests."""
        if not self.pids:
            raise Failure("only a server that was started here has a known cost")
        with self.client.loaded_collection() as name:
            self.send(noise(1000).inserts(name, 1000))
            time.sleep(IDLE_LEAD_IN_S)
            with Meter(self.pids) as meter:
                start = time.time()
                time.sleep(self.options.idle_s)
                end = time.time()
            self.check_count(name, 1000)
        figures = meter.between(start, end)
        return {"cpu_percent": 100 * figures["cpu_s"] / figures["seconds"]} | figures

    def lifecycle(self) -> Figures:
        """Creating, indexing, loading and dropping a collection."""
        times_s = []
        for _ in range(CYCLES):
            start = time.perf_counter()
            with self.client.loaded_collection() as name:
                pass
            times_s.append(time.perf_counter() - start)
            if name in self.client.call("ShowCollections").collection_names:
                raise Failure("wrong answer: a collection that was dropped is still listed")
        return {"p50_ms": percentiles(times_s)["p50_ms"]}
