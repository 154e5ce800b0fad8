"""PostgreSQL sinks and file sinks have every row once, through kills, changes of size, outages and a frozen worker.

DuckDB computes the answers from the rows that were sent, and reads the files. psql reads the tables.
"""

import os
import random
import time
import uuid

import duckdb
import pyarrow.parquet
import pytest
from destinations import Bucket, await_equal, with_options
from topics import Load, eventually, on

LATEST = "SELECT id % 50 AS slot, max(id) AS id FROM events GROUP BY id % 50"
# Keys come and go, and one is NULL.
ODD = (
    "SELECT region, shop, count(*) AS n, sum(cents) AS cents FROM events GROUP BY region, shop HAVING count(*) % 2 = 1"
)


class OneProcess:
    def __init__(self, env):
        self.env, self.server = env, env.start()

    def restart(self, workers):
        self.server.kill()
        self.server = self.env.start(workers=workers)

    def inject_faults(self):
        for workers in [3, 1, 2]:
            self.restart(workers)
            yield


class Cluster:
    def __init__(self, env):
        self.env = env
        env.set(kafka_brokers=os.environ["KAFKA_BROKERS"], etcd_endpoints=os.environ["ETCD_ENDPOINTS"])
        env.set(store=env.folder / "store")
        _, self.server = map(env.start, ["coordinator", "proxy"])
        self.workers = [env.start("worker", workers=1) for _ in range(2)]
        eventually("service", lambda: self.server.command("status").returncode == 0)

    def inject_faults(self):
        self.workers.pop().kill()
        self.workers += [self.env.start("worker", workers=1) for _ in range(2)]
        yield
        # It wakes in the middle of whatever it was writing, after the others have taken its lanes.
        with self.workers[0].frozen():
            eventually("a checkpoint without it", lambda: self.server.command("sql", "FLUSH").returncode == 0)
        yield


@pytest.mark.parametrize("topology", [OneProcess, Cluster])
def test_every_row_arrives_once(env, kafka, postgres, topology):
    seed = int(os.environ.get("SEED", random.randrange(1 << 32)))
    print("SEED", seed)
    chance, bucket, topic, schema = random.Random(seed), Bucket(), kafka.create(3), f"s{uuid.uuid4().hex}"
    postgres.sql(f"CREATE SCHEMA {schema}")
    env.set(connections_warehouse_postgres_url=postgres.url, checkpoint_interval="700ms", **bucket.settings)
    env.set(sink_bytes_max="64KiB", sink_folder=env.folder)
    system = topology(env)
    table = lambda name, **more: with_options(
        connector="postgres", connection="warehouse", table=f"{schema}.{name}", **more
    )
    folder = lambda path, **more: with_options(connector="file", path=path, roll_interval="2s", **more)
    system.server.sql(f"""
        CREATE STREAM events (id BIGINT, region TEXT, shop INT, cents INT) {on(topic)};
        CREATE SINK appended FROM events {table("appended", lanes=2)};
        CREATE SINK latest AS {LATEST} {table("latest")};
        CREATE SINK odd AS {ODD} {table("odd", lanes=3)};
        CREATE SINK columns FROM events {folder(env.folder / "columns", partition_by="region", roll_size="16KiB", lanes=3)};
        CREATE SINK lines FROM events {folder(bucket.path, format="json")}""")

    def event(id):
        region, shop = chance.choice(["north", "it's/south", None]), chance.choice([*range(20), None])
        return id % 3, {"id": id, "region": region, "shop": shop, "cents": chance.randrange(1000)}

    def check_files_are_whole():
        for path in (env.folder / "columns").glob("region=*/*"):
            assert pyarrow.parquet.read_metadata(path).num_rows > 0

    with Load(kafka, topic, event) as load:
        time.sleep(1)
        for _ in system.inject_faults():
            check_files_are_whole()
            time.sleep(0.5 + chance.random())
        postgres.crash()
        bucket.cut()
        try:
            for sink in ["appended", "lines"]:
                system.server.await_status("sink", sink, "it will replay")
        finally:
            postgres.start()
            bucket.is_cut = False

    database = duckdb.connect()
    database.register("events", pyarrow.Table.from_pylist(load.values))
    for name, query in [("appended", "FROM events"), ("latest", LATEST), ("odd", ODD)]:
        rows = database.sql(query).fetchall()
        expected = sorted("|".join("" if value is None else str(value) for value in row) for row in rows)
        await_equal(lambda name=name: sorted(postgres.sql(f"SELECT * FROM {schema}.{name}")), expected)
    # A sink that is dropped before it has caught up discards its rows.
    eventually("a checkpoint", lambda: system.server.command("sql", "FLUSH").returncode == 0)
    system.server.sql("DROP SINK columns; DROP SINK lines")
    eventually("a checkpoint", lambda: system.server.command("sql", "FLUSH").returncode == 0)
    check_files_are_whole()
    for source in [f"'{env.folder}/columns/**/*.parquet'", f"read_json('{bucket.download(env.folder)}/*')"]:
        found = database.sql(f"SELECT id, region, shop, cents FROM {source} ORDER BY id").fetchall()
        assert found == [tuple(value.values()) for value in load.values], source
