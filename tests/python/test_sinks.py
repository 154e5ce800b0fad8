"""Sinks on real Kafka, read by a third-party consumer of committed records."""

import json
import time

from topics import END_TRANSACTION, TIMEOUT, Relay, eventually, on


def keyed(records):
    return [(json.loads(record.key()), record.value() and json.loads(record.value())) for record in records]


def test_each_mode_expresses_the_changes_of_its_query(env, kafka):
    upserts, changes, bag, total, server = *(kafka.create() for _ in range(4)), env.start()
    notices = server.sql(f"""
        CREATE TABLE t (id BIGINT PRIMARY KEY, name TEXT);
        INSERT INTO t VALUES (1, 'a');
        CREATE SINK upserts FROM t {on(upserts)};
        CREATE SINK changes {on(changes, mode="debezium")} AS SELECT * FROM t;
        CREATE SINK bag AS WITH named AS (SELECT name FROM t) SELECT * FROM named {on(bag, envelope="debezium")};
        CREATE SINK total AS SELECT count(*) AS n FROM t {on(total)};
        UPDATE t SET name = 'b'; INSERT INTO t VALUES (1, 'b'); DELETE FROM t;
        DROP SINK upserts""")
    assert "it writes upserts and tombstones" in notices
    a, b, key = {"id": 1, "name": "a"}, {"id": 1, "name": "b"}, {"id": 1}
    assert keyed(kafka.await_records(upserts, 3)) == [(key, a), (key, b), (key, None)]
    events = lambda topic, count: [(it["op"], it["before"], it["after"]) for it in kafka.await_values(topic, count)]
    assert events(changes, 3) == [("c", None, a), ("u", a, b), ("d", b, None)]
    a, b = {"name": "a"}, {"name": "b"}
    assert events(bag, 4) == [("c", None, a), ("d", a, None), ("c", None, b), ("d", b, None)]
    assert kafka.await_values(total, 2) == [{"n": 1}, {"n": 0}]

    [(statement,)] = server.rows("SHOW CREATE SINK total")
    server.sql(f"DROP SINK total; {statement}")
    assert [name for name, *_ in server.rows("SHOW SINKS")] == ["bag", "changes", "total"]
    for script, words in [
        (f"CREATE SINK s FROM t {on(bag, mode='append')}", "mode = 'append' cannot express"),
        (f"CREATE SINK s FROM t {on(bag, key='name')}", "the key must have id"),
        (f"CREATE SINK s AS SELECT name FROM t {on(bag)}", "no columns that are known to be unique"),
        (f"CREATE SINK s FROM t {on(bag, key='nmae')}", "there is no column nmae"),
        (f"CREATE SINK s FROM t WITH (connector = 'kafka', topic = '{bag}')", "give brokers"),
        (f"CREATE SINK total FROM t {on(bag)}", "already exists"),
        ("SELECT * FROM total", "only writes to its topic"),
        ("INSERT INTO total VALUES (1)", "follows its query"),
        ("DROP TABLE t", "CASCADE"),
    ]:
        assert words in server.sql_error(script)
    server.sql("DROP TABLE t CASCADE")
    assert server.rows("SHOW SINKS") == []


def test_keys_go_where_the_java_client_puts_them_also_once_the_topic_has_grown(env, kafka):
    topic, server = f"made-{env.cluster}", env.start()
    server.sql(f"""
        CREATE STREAM s (name TEXT, n BIGINT);
        CREATE SINK out FROM s {on(topic, key="name", key_format="raw", partitions=3)}""")
    insert = "INSERT INTO s SELECT repeat('é', value % 5) || value, {} FROM range(200)".format

    def check(n, partitions):
        records = [it for it in kafka.await_records(topic, 200 * (n + 1)) if json.loads(it.value())["n"] == n]
        mirror = kafka.create(partitions)
        kafka.send(mirror, [(record.key(), b"") for record in records], partition=-1)
        partitions_by_key = lambda records: {record.key(): record.partition() for record in records}
        return len(records) == 200 and partitions_by_key(records) == partitions_by_key(kafka.read(mirror))

    server.sql(insert(0))
    assert check(0, 3)
    kafka.grow(topic, 7)
    rounds = iter(range(1, 10_000))
    eventually("the growth", lambda: server.sql(insert(next(rounds))) and server.rows("SHOW SINKS")[0][2] == 7)
    last = next(rounds)
    server.sql(insert(last))
    assert check(last, 7)

    # A replay puts every row in the lane that it had.
    server.kill()
    env.start(workers=3).sql(insert(last + 1))
    assert check(last + 1, 7) and len(kafka.read(topic)) == 200 * (last + 2)


class Job:
    """Numbers that go through a relay into a topic."""

    def __init__(self, env, kafka, **settings):
        self.env, self.kafka, self.relay, self.topic = env, kafka, Relay(kafka.brokers), kafka.create(2)
        env.set(connections_shop_brokers=self.relay.address, checkpoint_interval="200ms", **settings)
        self.server, self.count = env.start(), 0
        self.server.sql(f"""
            CREATE STREAM s (k BIGINT, n BIGINT); CREATE SINK out FROM s {on(self.topic, key="k")};
            CREATE MATERIALIZED VIEW seen AS SELECT count(*) FROM s""")

    def insert(self, rows=20):
        self.server.sql(f"INSERT INTO s SELECT value % 10, value FROM range({self.count}, {self.count + rows})")
        self.count += rows

    def restart(self, pause=0):
        self.server.kill()
        time.sleep(pause)
        self.server = self.env.start(workers=1 + len(self.env.processes) % 3)

    def check(self):
        values = self.kafka.await_values(self.topic, self.count)
        assert sorted(values, key=lambda it: it["k"]) == [
            {"k": k, "n": n} for k in range(10) for n in range(k, self.count, 10)
        ]


def test_a_kill_on_either_side_of_a_commit_or_a_checkpoint_loses_and_repeats_nothing(env, kafka):
    job = Job(env, kafka, connections_shop_client_transaction_timeout_ms=3000)
    # The broker looks for transactions that have timed out every 10 s.
    for side, pause in [("before", 0), ("after", 0), ("before", 14)]:
        arrived, _ = job.relay.hold(side, END_TRANSACTION)
        job.insert()
        assert arrived.wait(TIMEOUT)
        job.restart(pause)
        job.check()
    for awaits_checkpoint in [False, True]:
        before = job.server.checkpoint()
        job.insert()
        job.check()
        if awaits_checkpoint:
            eventually("a checkpoint", lambda before=before: job.server.checkpoint() != before)
        job.restart()
    job.insert()
    job.check()


def test_a_sink_waits_for_an_open_transaction_and_a_late_commit_changes_nothing(env, kafka):
    job = Job(env, kafka)
    job.insert()
    job.check()
    other = kafka.producer(**{"transactional.id": env.cluster})
    other.begin_transaction()
    other.produce(f"{env.cluster}.sink-progress", b"1", b"another")
    other.flush(TIMEOUT)
    # This progress lies behind the open transaction, where a reader of committed records cannot see it.
    job.insert()
    job.check()
    arrived, released = job.relay.hold("before", END_TRANSACTION)
    job.insert()
    assert arrived.wait(TIMEOUT)
    job.restart()
    job.insert()
    job.server.await_status("sink", "out", "waiting for a transaction")
    assert max(it["n"] for it in kafka.await_values(job.topic, 40)) < 60
    released.set()
    other.commit_transaction(TIMEOUT)
    job.check()


def test_an_outage_blocks_checkpoints_but_not_reads_and_overflowed_output_is_replayed(env, private_kafka):
    job = Job(env, private_kafka, sink_bytes_max="64KiB")
    job.server.sql(f"CREATE SINK doomed FROM s {on(private_kafka.create())}")
    job.insert()
    job.check()
    with private_kafka.frozen():
        job.insert()
        job.server.await_status("sink", "out", "cannot reach Kafka")
        job.server.await_status("role", "worker", "a checkpoint waits for sink")
        held = job.server.checkpoint()
        for _ in range(5):
            job.insert(5000)
            assert job.server.rows("SELECT * FROM seen") == [(job.count,)]
        job.server.await_status("sink", "out", "it will replay")
        job.server.sql("DROP SINK doomed")
        assert job.server.checkpoint() == held
    job.check()
    eventually("a checkpoint", lambda: job.server.checkpoint() != held)


def test_the_sink_of_a_failed_view_stops_at_a_whole_tick_and_holds_no_checkpoint_back(env, kafka):
    env.set(view_tick_bytes_max="8MiB")
    topic, server = kafka.create(), env.start()
    server.sql(f"""
        CREATE TABLE t (id BIGINT PRIMARY KEY);
        INSERT INTO t VALUES (0);
        CREATE MATERIALIZED VIEW pairs AS SELECT a.id AS a, b.id AS b FROM t a, t b;
        CREATE SINK total AS SELECT count(*) AS n FROM pairs {on(topic)};
        INSERT INTO t VALUES (1);
        INSERT INTO t SELECT value FROM range(3000)""")
    assert "view pairs has failed" in server.sql_error("SELECT * FROM pairs")
    assert kafka.await_values(topic, 2) == [{"n": 1}, {"n": 4}]
    [(*_, state, cause)] = server.rows("SHOW SINKS")
    assert state == "failed" and "it depends on view pairs" in cause

    server.kill()
    server = env.start(workers=3)
    server.sql("DELETE FROM t WHERE id > 2; FLUSH; ALTER MATERIALIZED VIEW pairs RESUME")
    assert kafka.await_values(topic, 3) == [{"n": 1}, {"n": 4}, {"n": 9}]
