"""Replaces views and sinks while they are read, and watches their topics with a `read_committed` consumer."""

import contextlib
import json
import os
from collections import Counter

import duckdb
import pyarrow
import pytest
from topics import Load, compacted, eventually, on

# A version may keep the state of the one before. The last has to read the topic again.
VERSIONS = [
    ("", "SELECT k, sum(v) AS total FROM orders GROUP BY k"),
    ("", "SELECT k, sum(v) AS total FROM orders GROUP BY k HAVING sum(v) <> 7"),
    ("", "SELECT k, CASE WHEN sum(v) = 8 THEN 80 ELSE sum(v) END AS total FROM orders GROUP BY k HAVING sum(v) <> 7"),
    ("WITH (backfill = 'earliest')", "SELECT k, sum(v) AS total FROM orders WHERE k <> 109 GROUP BY k"),
]


def answer(query, values):
    connection = duckdb.connect()
    connection.register("orders", pyarrow.Table.from_pylist(values))
    return {k: {"k": k, "total": total} for k, total in connection.sql(query).fetchall()}


def await_topic(kafka, topic, expected):
    with contextlib.suppress(AssertionError):
        eventually("the topic", lambda: compacted(kafka.read(topic)) == expected)
    assert compacted(kafka.read(topic)) == expected


def await_builds(server):
    eventually("the builds", lambda: '"build"' not in server.command("status", "--format", "json").stdout)


class OneProcess:
    def __init__(self, env):
        self.env, self.server = env, env.start()

    def kill(self):
        self.server.kill()
        self.server = self.env.start(workers=3)


class Cluster:
    def __init__(self, env):
        env.set(kafka_brokers=os.environ["KAFKA_BROKERS"], etcd_endpoints=os.environ["ETCD_ENDPOINTS"])
        env.set(store=env.folder / "store")
        self.env, self.other, _, self.server = env, *map(env.start, ["proxy", "coordinator", "proxy"])
        self.workers = [env.start("worker", workers=1) for _ in range(2)]
        eventually("service", lambda: self.server.command("status").returncode == 0)

    def kill(self):
        self.other.kill()
        self.workers[0].kill()
        self.env.start("worker", workers=2)


@pytest.mark.parametrize("topology", [OneProcess, Cluster])
def test_a_view_is_replaced_three_times_under_load_and_its_sink_writes_only_the_difference(env, kafka, topology):
    source, output = kafka.create(3), kafka.create(4)
    env.set(checkpoint_interval="1s")
    system = topology(env)
    system.server.sql(
        f"""CREATE STREAM orders (k BIGINT NOT NULL, v BIGINT NOT NULL) {on(source)};
            CREATE MATERIALIZED VIEW totals AS {VERSIONS[0][1]};
            CREATE MATERIALIZED VIEW counted AS SELECT count(*), sum(total) FROM totals;
            CREATE SINK out FROM totals {on(output)}"""
    )
    # Key 100 + n has one record of n. The load goes to other keys.
    load = Load(kafka, source, lambda n: (n % 3, {"k": 100 + n, "v": n} if n < 10 else {"k": n % 20, "v": 100}))
    load.produce(5000)
    await_topic(kafka, output, answer(VERSIONS[0][1], load.values))
    with load:
        for options, query in VERSIONS[1:]:
            notice = system.server.sql(f"CREATE OR REPLACE MATERIALIZED VIEW totals {options} AS {query}")
            assert ("building a new version" if options else "keeps the state of") in notice
        system.kill()
        await_builds(system.server)

    expected = answer(VERSIONS[-1][1], load.values)
    await_topic(kafka, output, expected)
    system.server.await_rows("SELECT * FROM counted", [(len(expected), sum(row["total"] for row in expected.values()))])
    written = {}
    for record in kafka.read(output):
        total = record.value() and json.loads(record.value())["total"]
        written.setdefault(json.loads(record.key())["k"], []).append(total)
    quiet = {100 + n: [n] for n in range(7)} | {107: [7, None, 7], 108: [8, 80, 8], 109: [9, None]}
    assert {k: totals for k, totals in written.items() if k >= 100} == quiet
    assert all(totals == sorted(set(totals)) for k, totals in written.items() if k < 100)


def test_a_sink_goes_on_from_where_the_old_one_stopped(env, kafka):
    source, rows, sums = kafka.create(), kafka.create(), kafka.create(2)
    server = env.start()
    server.sql(
        f"""CREATE STREAM orders (k BIGINT NOT NULL, v BIGINT NOT NULL) {on(source)};
            CREATE SINK rows AS SELECT v FROM orders {on(rows)};
            CREATE SINK sums AS SELECT k, sum(v) AS total FROM orders GROUP BY k {on(sums)}"""
    )
    load = Load(kafka, source, lambda n: (0, {"k": n, "v": 1} if n < 3 else {"k": 9, "v": n}))
    load.produce(10)
    kafka.await_records(rows, 10)
    with load:
        server.sql(f"CREATE OR REPLACE SINK rows AS SELECT k, v FROM orders {on(rows)}")
        query = "SELECT k, sum(v) AS total, nullif(sum(v) > 1, false) AS big FROM orders GROUP BY k"
        server.sql(f"CREATE OR REPLACE SINK sums AS SELECT * FROM ({query}) WHERE k + total <> 2 {on(sums)}")
        server.kill()
        server = env.start(workers=1)
    load.produce(1)

    found = kafka.await_values(rows, len(load.values))
    assert [row["v"] for row in found] == [row["v"] for row in load.values]
    assert found[0] == {"v": 1} and found[-1] == load.values[-1]
    total = sum(row["v"] for row in load.values[3:])
    await_topic(
        kafka, sums, {0: {"k": 0, "total": 1}, 2: {"k": 2, "total": 1}, 9: {"k": 9, "total": total, "big": True}}
    )
    assert Counter(json.loads(record.key())["k"] for record in kafka.read(sums))[0] == 1
    assert "options of its connector" in server.sql_error(f"CREATE OR REPLACE SINK rows FROM orders {on(sums)}")


def test_a_version_that_fails_or_differs_too_much_leaves_the_old_one_running(env):
    env.set(view_tick_bytes_max=8 << 20)
    server = env.start()
    server.sql(
        """CREATE TABLE t (id BIGINT PRIMARY KEY); CREATE MATERIALIZED VIEW v AS SELECT id, id AS n FROM t;
           CREATE MATERIALIZED VIEW r AS SELECT sum(n) FROM v; INSERT INTO t SELECT * FROM generate_series(1, 40000)"""
    )
    replace = "CREATE OR REPLACE MATERIALIZED VIEW v AS "
    error = server.sql_error(replace + "SELECT id, -id AS n FROM t")
    assert "the old version goes on" in error and "differs from the old one by about" in error
    assert server.await_status("build", "v", "view.tick_bytes_max")["state"] == "failed"
    wide = "SELECT id, id AS n, repeat(CAST(id AS TEXT), 200) AS wide FROM t"
    assert "one tick needs more than 8 MiB" in server.sql_error(replace + wide)

    server.kill()
    server = env.start(workers=1)
    assert server.rows("SELECT * FROM r") == [(40000 * 40001 // 2,)]
    assert [row[0] for row in server.rows("SHOW VIEWS")] == ["r", "v"]
    server.sql("ALTER MATERIALIZED VIEW v CANCEL")
    assert server.status("build", "v") == []
    server.sql(replace + "SELECT id, id AS n FROM t WHERE id > 1; FLUSH")
    server.kill()
    assert env.start().rows("SELECT * FROM r") == [(40000 * 40001 // 2 - 1,)]
