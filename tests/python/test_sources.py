"""Sources on real Kafka, filled by a third-party producer."""

import json
import os
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pytest
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from topics import TIMEOUT, Relay, eventually, on, transact


def numbers(values):
    return [{"n": n} for n in values]


def test_each_record_gets_its_own_value_of_a_default(env, kafka):
    topic, server = kafka.create(), env.start()
    kafka.send(topic, [{"n": n} if n % 3 else {"n": n, "id": str(n)} for n in range(300)])
    server.sql(f"CREATE TABLE t (id TEXT DEFAULT uuid(), n INT) {on(topic)}")
    counts = "count(DISTINCT id), count(*) FILTER (WHERE id = CAST(n AS TEXT))"
    server.await_rows(f"SELECT {counts} FROM t", [(300, 100)])


def test_every_codec_is_read_with_its_metadata_and_only_what_has_committed(env, kafka):
    topic, server = kafka.create(2), env.start()
    for n, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
        record = (f"key {n}".encode(), {"N": n, "deep": {"tags": [codec]}, "padding": "x" * 1000})
        more = {"headers": [("trace", b"old"), ("trace", codec.encode())], "timestamp": 1000 * (n + 1)}
        kafka.send(topic, [record], partition=1, config={"compression.codec": codec}, **more)
    transact(kafka, topic, [(topic, b"aborted", {"n": 98})], commits=False)
    transact(kafka, topic, [(topic, b"committed", {"n": 99})])
    notices = server.sql(f"""
        CREATE TABLE t (n BIGINT, deep STRUCT<tags TEXT[]>, kind TEXT DEFAULT 'plain', key TEXT METADATA,
            headers MAP(TEXT, TEXT) METADATA, p INT METADATA FROM 'partition', o BIGINT METADATA FROM 'offset' NOT NULL,
            at TIMESTAMP METADATA FROM 'timestamp') {on(topic, group=topic)}""")
    assert "2 partitions) from the earliest offset" in notices
    server.await_rows("SELECT n FROM t ORDER BY n", [(n,) for n in [0, 1, 2, 3, 4, 99]])
    assert server.rows("SELECT * FROM t WHERE n = 3") == [
        (3, {"tags": ["lz4"]}, "plain", "key 3", {"trace": "lz4"}, 1, 3, "1970-01-01T00:00:04")
    ]
    assert server.rows("SELECT count(*) FROM dead_letters") == [(0,)]

    # What SHOW CREATE gives makes the same table.
    [(statement,)] = server.rows("SHOW CREATE TABLE t")
    assert "o BIGINT NOT NULL METADATA FROM 'offset'" in statement
    server.sql(statement.replace("TABLE t ", "TABLE again ").replace(f"\"group\" = '{topic}'", "start = 'earliest'"))
    server.await_rows("SELECT * FROM again ORDER BY n", server.rows("SELECT * FROM t ORDER BY n"))

    def committed_offsets():
        found = kafka.admin.list_consumer_group_offsets([ConsumerGroupTopicPartitions(topic)])[topic].result(TIMEOUT)
        return sum(partition.offset for partition in found.topic_partitions)

    # Five records, and two with their markers.
    eventually("the group's offsets", lambda: committed_offsets() == 9)


def test_a_source_starts_where_it_is_told_and_can_be_paused_and_reset(env, kafka):
    topic, server = kafka.create(2), env.start()
    for n in range(6):
        kafka.send(topic, numbers([n]), partition=n % 2, timestamp=60_000 * (n + 1))
    starts = {"a": "latest", "b": "2", "c": "0:1, 1:3", "d": "1970-01-01T00:04:00Z"}
    for name, start in starts.items():
        server.sql(f"CREATE TABLE {name} (n BIGINT) {on(topic, start=start)}")
    kafka.send(topic, numbers([6]))
    for name, expected in {"a": [6], "b": [4, 5, 6], "c": [2, 4, 6], "d": [3, 4, 5, 6]}.items():
        server.await_rows(f"SELECT n FROM {name} ORDER BY n", [(n,) for n in expected])

    server.sql("ALTER SOURCE a PAUSE")
    kafka.send(topic, numbers([7]))
    server.kill()
    server = env.start()
    server.await_rows("SELECT max(n) FROM b", [(7,)])
    assert server.rows("SELECT n FROM a") == [(6,)]
    assert server.rows("SHOW SOURCES")[0] == ("a", topic, 2, "paused")
    assert "from offsets 1:2" in server.sql("ALTER SOURCE a RESET TO '1:2'; ALTER SOURCE a RESUME")
    server.await_rows("SELECT n FROM a ORDER BY n", [(5,), (6,), (7,)])

    kafka.grow(topic, 3)
    kafka.send(topic, numbers([8]), partition=2)
    server.await_rows("SELECT n FROM a ORDER BY n", [(5,), (6,), (7,), (8,)])


def test_a_stream_waits_for_the_end_of_its_script_and_for_a_reader(env, kafka):
    topic, server = kafka.create(), env.start()
    kafka.send(topic, numbers(range(100)))
    view = "CREATE MATERIALIZED VIEW {} AS SELECT count(*) FROM {}".format
    server.sql(f"CREATE STREAM unread (n BIGINT) {on(topic)}")
    server.sql_error(f"CREATE STREAM s (n BIGINT) {on(topic)}; {view('first', 's')}; {view('second', 'typo')}")
    server.await_status("source", "unread", "waiting for a view")
    server.await_status("source", "s", "waiting for its script")
    pause = "SELECT count(*) FROM range(3000000)"
    server.sql(f"{view('second', 's')}; {pause}; {view('third', 's')}; {view('late', 'unread')}")
    for name in ["first", "second", "third", "late"]:
        server.await_rows(f"SELECT * FROM {name}", [(100,)])


def test_bad_options_are_rejected_by_name_and_secrets_never_show(env, kafka):
    sasl = os.environ["KAFKA_SASL_BROKERS"]
    for name, password in [("good", os.environ["KAFKA_PASSWORD"]), ("bad", "sesame")]:
        client = {"security_protocol": "SASL_SSL", "sasl_mechanism": "SCRAM-SHA-256", "sasl_password": password}
        client |= {"sasl_username": os.environ["KAFKA_USER"], "ssl_ca_location": os.environ["KAFKA_CA_FILE"]}
        env.set(**{f"connections_{name}_client_{key}": value for key, value in client.items()})
        env.set(**{f"connections_{name}_brokers": sasl})
    topic, server = kafka.create(), env.start()
    for columns, options, words in [
        ("n INT", {"topic": "no-such-topic"}, "does not exist"),
        ("n INT", {"connection": "other"}, "there is no connection other"),
        ("n INT", {"connection": "bad"}, "refuses this user and password"),
        ("n INT", {"brokers": "127.0.0.1:1"}, "one or the other"),
        ("n INT", {"strat": "latest"}, "the option strat is not known"),
        ("n INT", {"password": "x"}, "named connection"),
        ("n INT", {"start": "soon"}, "a source starts at"),
        ("n INT", {"start": "5"}, "can start at 0 to 0"),
        ("n INT", {"envelope": "debezium"}, "PRIMARY KEY"),
        ("n INT", {"topic": f"{env.cluster}.ticks"}, "Ticklane's own"),
        ("n INT, o TEXT METADATA FROM 'offset'", {}, "offset is BIGINT"),
        ("n INT METADATA", {}, "METADATA FROM takes one of"),
    ]:
        error = server.sql_error(f"CREATE TABLE t ({columns}) {on(**{'topic': topic, **options})}")
        assert words in error and "sesame" not in error
    assert server.rows("SHOW SOURCES") == []

    kafka.send(topic, numbers([1]))
    server.sql(f"CREATE TABLE t (n INT) {on(topic, connection='good')}")
    server.await_rows("SELECT n FROM t", [(1,)])
    shown = str(server.rows("SHOW CREATE TABLE t")) + server.command("status").stdout
    server.terminate()
    stored = b"".join(path.read_bytes() for path in env.folder.rglob("*") if path.is_file())
    assert os.environ["KAFKA_PASSWORD"].encode() not in stored + shown.encode()


def test_quiet_partitions_hold_no_window_and_a_slow_one_loses_no_row(env, kafka):
    relay, topic = Relay(kafka.brokers), kafka.create(4)
    relay.after = lambda kind: time.sleep(0.02 if kind == 1 else 0)
    env.set(connections_shop_brokers=relay.address, connections_shop_client_max_partition_fetch_bytes=1000)
    at = lambda seconds: [{"at": datetime.fromtimestamp(second, UTC).isoformat()} for second in seconds]
    # One is far ahead, one is never written, one has gone quiet, and one has a backlog that takes many fetches.
    kafka.send(topic, at([1000]), partition=0)
    kafka.send(topic, at([0]), partition=2)
    kafka.send(topic, at(range(600)), partition=3, config={"batch.num.messages": 10})
    server = env.start()
    server.sql(f"""
        CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time="at")};
        CREATE MATERIALIZED VIEW minutes WITH (emit = 'on_close') AS
            SELECT window_start, count(*) AS n FROM tumble(s, at, INTERVAL '1 minute') GROUP BY window_start""")
    server.await_rows("SELECT n FROM minutes ORDER BY window_start", [(61,)] + [(60,)] * 9)

    # Nor does an outage make one partition's backlog late for another's.
    server.kill()
    kafka.send(topic, at([2000]), partition=0)
    kafka.send(topic, at(range(1020, 1620)), partition=3, config={"batch.num.messages": 10})
    server = env.start()
    server.await_rows("SELECT sum(n) FROM minutes", [(1202,)])
    assert server.rows("SELECT count(*) FROM dead_letters") == [(0,)]


def test_a_topic_that_is_replaced_stops_its_source_alone(env, kafka):
    names = {"fewer_records": (2, 1), "fewer_partitions": (1, 5), "more_records": (2, 20)}
    topics, server = {name: kafka.create(2) for name in [*names, "bystander"]}, env.start()
    for name, topic in topics.items():
        kafka.send(topic, numbers(range(5)))
        server.sql(f"CREATE TABLE {name} (n BIGINT) {on(topic)}")
        server.await_rows(f"SELECT count(*) FROM {name}", [(5,)])

    for name, (partitions, records) in names.items():
        if name == "more_records":
            server.await_status("source", "fewer_records", "topic replaced")
            server.await_status("source", "fewer_partitions", "topic replaced")
            server.kill()
        kafka.delete(topics[name])
        kafka.send(kafka.create(partitions, topics[name]), numbers(range(100, 100 + records)))
    server = env.start()
    kafka.send(topics["bystander"], numbers([5]))
    server.await_rows("SELECT count(*) FROM bystander", [(6,)])
    for name, (_, records) in names.items():
        assert server.await_status("source", name, "topic replaced")["state"] == "failed"
        assert server.rows(f"SELECT max(n) FROM {name}") == [(4,)]
        server.sql(f"ALTER SOURCE {name} RESET")
        server.await_rows(f"SELECT count(*) FROM {name}", [(5 + records,)])


def test_records_that_were_deleted_unread_are_named_and_never_skipped(env, kafka):
    topic, server = kafka.create(), env.start()
    server.sql(f"CREATE TABLE t (n BIGINT) {on(topic, start='0')}; ALTER SOURCE t PAUSE")
    kafka.send(topic, numbers(range(5)))
    [deleted] = kafka.admin.delete_records([TopicPartition(topic, 0, 3)]).values()
    deleted.result(TIMEOUT)
    server.sql("ALTER SOURCE t RESUME")
    advice = server.await_status("source", "t", "offsets 0 to 2 of partition 0")["detail"]
    server.sql(advice[advice.index("ALTER SOURCE") :].split(";")[0])
    server.await_rows("SELECT n FROM t ORDER BY n", [(3,), (4,)])


@pytest.mark.parametrize("at_once", [True, False])
def test_tombstones_and_changes_without_a_before_image_apply_by_key(env, kafka, at_once):
    changes, upserts, server = kafka.create(), kafka.create(), env.start()
    row = lambda id, name: {"id": id, "name": name}
    delete = ({"id": 1}, {"op": "d", "before": {"id": 1}, "after": None})
    steps = [
        (changes, ({"id": 1}, {"op": "c", "after": row(1, "old")})),
        (changes, ({"id": 2}, {"op": "r", "after": row(2, "old")})),
        (changes, ({"id": 2}, {"op": "u", "before": None, "after": row(2, "new")})),
        (changes, delete),
        (changes, ({"id": 1}, None)),
        (changes, delete),
        (changes, ({"id": 3}, {"op": "c", "after": row(3, "last")})),
        *[(upserts, (key.encode(), {"n": 1})) for key in "abc"],
        (upserts, (b"a", None)),
        (upserts, (b"b", None)),
        (upserts, (b"b", {"n": 2})),
    ]
    script = f"""
        CREATE TABLE people (id BIGINT PRIMARY KEY, name TEXT NOT NULL) {on(changes, envelope="debezium")};
        CREATE MATERIALIZED VIEW names AS SELECT name, count(*) AS n FROM people GROUP BY name;
        CREATE TABLE latest (key TEXT METADATA PRIMARY KEY, n INT) {on(upserts)}"""
    if not at_once:
        server.sql(script)
    for topic, record in steps:
        kafka.send(topic, [record])
    if at_once:
        server.sql(script)
    server.await_rows("SELECT * FROM names ORDER BY name", [("last", 1), ("new", 1)])
    server.await_rows("SELECT * FROM latest ORDER BY key", [("b", 2), ("c", 1)])
    assert server.rows("SELECT count(*) FROM dead_letters") == [(0,)]


def test_a_table_that_may_have_missed_tombstones_stops_and_one_that_has_not_goes_on(env, kafka):
    config = {"cleanup.policy": "compact", "delete.retention.ms": 100, "min.cleanable.dirty.ratio": 0}
    cleaned, server = kafka.create(**config, **{"segment.ms": 100}), env.start()
    whole, busy = kafka.create(**config), kafka.create(**config)
    for name, topic in {"cleaned": cleaned, "whole": whole, "busy": busy}.items():
        kafka.send(topic, [(b"a", {"n": 1})])
        server.sql(f"CREATE TABLE {name} (key TEXT METADATA PRIMARY KEY, n INT) {on(topic)}")
        server.await_rows(f"SELECT key FROM {name}", [("a",)])
    server.sql("ALTER SOURCE cleaned PAUSE; ALTER SOURCE whole PAUSE; FLUSH")
    # A shorter retention counts as 20 s.
    overdue_at = time.monotonic() + 21
    for topic in [cleaned, whole]:
        kafka.send(topic, [(b"a", None), (b"b", {"n": 2})])

    def is_compacted():
        kafka.send(cleaned, [(b"b", {"n": 2})])
        time.sleep(1)
        return all(record.key() == b"b" for record in kafka.read(cleaned))

    eventually("the tombstone to go", is_compacted)
    time.sleep(max(0, overdue_at - time.monotonic()))
    server.kill()
    server = env.start(workers=3)
    server.sql("ALTER SOURCE cleaned RESUME; ALTER SOURCE whole RESUME")
    stopped = server.await_status("source", "cleaned", "tombstones may be lost")
    assert stopped["state"] == "failed" and "RESET TO '0:1'" in stopped["detail"]
    server.await_rows("SELECT key FROM whole", [("b",)])
    # A transaction's marker is an offset without a record too, but this source has kept up.
    transact(kafka, env.cluster, [(busy, b"b", {"n": 2})])
    transact(kafka, env.cluster, [(busy, b"c", {"n": 3})])
    server.await_rows("SELECT count(*) FROM busy", [(3,)])

    server.sql("ALTER SOURCE cleaned RESET TO '0:1'")
    server.await_rows("SELECT key FROM cleaned ORDER BY key", [("a",), ("b",)])


def test_bad_records_are_reported_once_or_stop_the_source(env, kafka):
    env.set(checkpoint_interval="200ms", log_message_bytes_max="64KiB")
    topic, letters, server = kafka.create(), kafka.create(), env.start()
    good = {"n": 1, "at": "2020-01-01T00:00:00Z"}
    bad = [
        b'{"n": 2',
        b'{"n": "\xff"}',
        {**good, "n": "x"},
        {**good, "at": 10**30},
        {"n": 2},
        {**good, "t": "x" * 10**5},
    ]
    kafka.send(topic, [good, *bad])
    columns = "(n BIGINT, at TIMESTAMPTZ NOT NULL, t TEXT)"
    server.sql(f"""
        CREATE SINK alarms FROM dead_letters {on(letters)};
        CREATE TABLE skips {columns} {on(topic)};
        CREATE TABLE stops {columns} {on(topic, on_error="stop")}""")
    query = "SELECT node, input FROM dead_letters"
    eventually("the letters", lambda: len(server.rows(query)) == len(bad))
    for _ in range(2):
        stop = server.await_status("source", "stops", f"offset 1 of partition 0 of topic {topic} is a bad record")
        assert stop["state"] == "failed"
        server.kill()
        server = env.start()

    kafka.send(topic, [good])
    server.await_rows("SELECT count(*) FROM skips", [(2,)])
    found = sorted((input["offset"], node, input) for node, input in server.rows(query))
    assert [(offset, node) for offset, node, _ in found] == [(offset, "source skips") for offset in range(1, 7)]
    assert (found[0][2]["value"], bytes.fromhex(found[1][2]["value_hex"])) == (bad[0].decode(), bad[1])
    assert found[5][2]["value_cut_from"] == len(json.dumps(bad[5]))
    assert len(kafka.await_records(letters, len(bad))) == len(bad)

    assert server.rows("SELECT count(*) FROM stops") == [(1,)]
    server.sql("ALTER SOURCE stops RESET TO '0:7'")
    server.await_rows("SELECT count(*) FROM stops", [(2,)])


def test_dead_letters_are_bounded_and_count_what_they_evict(env, kafka):
    topic, server = kafka.create(), env.start()
    for _ in range(3):
        kafka.send(topic, [b"?"] * 40_000)
    kafka.send(topic, numbers([1]))
    server.sql(f"CREATE TABLE t (n BIGINT) {on(topic)}")
    server.await_rows("SELECT n FROM t", [(1,)])
    kept = "SELECT count(*), min((input ->> 'offset')::BIGINT) FROM dead_letters WHERE node = 'source t'"
    [(count, first)] = server.rows(kept)
    assert 90_000 <= count <= 100_000 and count + first == 120_000
    assert server.rows("SELECT input FROM dead_letters WHERE node = 'dead_letters'") == [({"shed": first},)]
    server.kill()
    server = env.start(workers=3)
    assert server.rows(kept) == [(count, first)]

    # The last of these is one too many, with the row that counts.
    more = 100_000 - count
    kafka.send(topic, [b"?"] * more + numbers([2]))
    server.await_rows("SELECT n FROM t ORDER BY n", [(1,), (2,)])
    assert server.rows(kept) == [(90_000, 30_000 + more)]


def test_a_frozen_broker_holds_up_neither_a_drop_nor_a_stop(env, private_kafka):
    env.set(connections_shop_brokers=private_kafka.brokers, stop_timeout="2s")
    topic, server = private_kafka.create(), env.start()
    private_kafka.send(topic, numbers([1]))
    server.sql(f"""
        CREATE TABLE gone (n BIGINT) {on(topic)}; CREATE TABLE kept (n BIGINT) {on(topic)};
        CREATE TABLE plain (n BIGINT); CREATE SINK out FROM plain {on(private_kafka.create(), mode="debezium")}""")
    server.await_rows("SELECT * FROM gone UNION ALL SELECT * FROM kept", [(1,), (1,)])
    with private_kafka.frozen():
        server.await_status("source", "kept", "cannot reach Kafka")
        server.sql("DROP TABLE gone; INSERT INTO plain VALUES (2)")
        assert server.rows("SELECT * FROM plain") == [(2,)]
        server.terminate()
        server = env.start()
    private_kafka.send(topic, numbers([3]))
    server.await_rows("SELECT n FROM kept ORDER BY n", [(1,), (3,)])
    assert server.rows("SELECT count(*) FROM dead_letters") == [(0,)]


def threads_and_descriptors(server):
    return [len(os.listdir(f"/proc/{server.child.pid}/{folder}")) for folder in ("task", "fd")]


def test_threads_do_not_grow_with_sources_and_sinks(env, kafka):
    count, relay = 40, Relay(kafka.brokers)
    # Checkpoints take threads of their own.
    env.set(connections_shop_brokers=relay.address, checkpoint_interval="1h")
    topic, server = kafka.create(4), env.start()
    server.sql("CREATE STREAM events (n BIGINT); SELECT 1")
    threads_before, descriptors_before = threads_and_descriptors(server)
    for n in range(count):
        server.sql(f"CREATE TABLE t{n} (n BIGINT) {on(topic)}; CREATE SINK s{n} FROM events {on(topic)}")

    def write_and_read(rounds):
        server.sql("INSERT INTO events SELECT value FROM range(10)")
        script = ";".join(f"SELECT count(*) FROM t{n}" for n in range(count))
        server.await_rows(script, [(rounds * count * 10,)] * count)

    write_and_read(1)
    # Each source keeps a connection for its fetches, and the others are shared once they are idle.
    eventually("few connections", lambda: threads_and_descriptors(server)[1] < descriptors_before + count + 20)

    # A thread for each would show while every source, and a lane of every sink, waits for a reply.
    waiting, released = [], threading.Event()
    relay.after = lambda kind: (waiting.append(kind), released.wait(TIMEOUT))
    server.sql("INSERT INTO events SELECT value FROM range(10)")
    eventually("all to wait", lambda: len(waiting) >= 2 * count)
    threads = threads_and_descriptors(server)[0]
    released.set()
    # They share a thread for each core, and at least 12. A few more come and go for the disk.
    assert threads <= threads_before + max(os.cpu_count(), 12) + 8
    write_and_read(3)


class InspectingRelay(Relay):
    """`inspect` is called with the bytes of each request, and may block."""

    def inspect(self, frame):
        pass

    def request(self, frame, kinds):
        self.inspect(frame)
        return super().request(frame, kinds)


def test_a_sink_and_a_source_that_get_no_reply_hold_up_no_other(env, kafka):
    relay = InspectingRelay(kafka.brokers)
    env.set(connections_shop_brokers=relay.address)
    stuck_topic, topic, server = kafka.create(), kafka.create(), env.start()
    server.sql(f"""
        CREATE STREAM stuck_events (n BIGINT); CREATE SINK stuck_sink FROM stuck_events {on(stuck_topic)};
        CREATE STREAM events (n BIGINT); CREATE SINK sink FROM events {on(topic)};
        CREATE TABLE stuck (n BIGINT) {on(stuck_topic)}; CREATE TABLE t (n BIGINT) {on(topic)};
        INSERT INTO stuck_events VALUES (1); INSERT INTO events VALUES (1)""")
    server.await_rows("SELECT n FROM stuck UNION ALL SELECT n FROM t", [(1,), (1,)])

    # Every request that names the one topic is held, and with it all that follows on its connection.
    held, released = set(), threading.Event()

    def hold(frame):
        if stuck_topic.encode() in frame:
            held.add(frame[:2])
            released.wait(2 * TIMEOUT)

    relay.inspect = hold
    server.sql("INSERT INTO stuck_events VALUES (2)")
    eventually("a fetch, a transaction and a lookup to be held", lambda: len(held) >= 3)
    server.sql("INSERT INTO events VALUES (2)")
    server.await_rows("SELECT n FROM t ORDER BY n", [(1,), (2,)])
    assert server.rows("SELECT n FROM stuck") == [(1,)]
    released.set()
    server.await_rows("SELECT n FROM stuck ORDER BY n", [(1,), (2,)])


def test_sources_that_come_and_go_leave_no_thread_or_descriptor(env, kafka):
    topic, server = kafka.create(), env.start()
    kafka.send(topic, numbers([1]))

    def cycle():
        server.sql(f"CREATE TABLE t (n BIGINT) {on(topic)}")
        server.await_rows("SELECT n FROM t", [(1,)])
        server.sql("DROP TABLE t")

    def held():
        """The numbers of dedicated threads, of file descriptors, and of threads in tokio's pools."""
        process, names = Path(f"/proc/{server.child.pid}"), []
        for thread in (process / "task").iterdir():
            with suppress(OSError):
                names.append((thread / "comm").read_text())
        pooled = sum(name.startswith("tokio") for name in names)
        return [len(names) - pooled, len(os.listdir(process / "fd")), pooled]

    server.rows("SELECT 1")
    before = held()
    # Periodic work rotates through the pool, and so keeps a few of its threads alive. A leak would be one for each cycle.
    before[-1] += 8
    for _ in range(int(os.environ.get("CYCLES", "20"))):
        cycle()
    eventually("the clients to close", lambda: all(now <= then for now, then in zip(held(), before)))


def test_large_fetches_keep_their_order_on_several_threads_and_are_logged_compressed(env, kafka):
    topic, output, count = kafka.create(), kafka.create(), 30_000
    kafka.send(topic, [{"k": n % 10, "n": n, "text": "the same words " * 10} for n in range(count)])
    env.set(kafka_brokers=kafka.brokers, checkpoint_interval="1h")
    server = env.start(workers=3)
    server.sql(f"""
        CREATE TABLE t (k INT PRIMARY KEY, n INT, text TEXT) {on(topic)};
        CREATE STREAM s (n INT, text TEXT) {on(topic)}; CREATE SINK copy AS SELECT n FROM s {on(output)}""")
    assert kafka.await_values(output, count) == numbers(range(count))
    for _ in range(2):
        server.await_rows("SELECT n FROM t ORDER BY k", [(n,) for n in range(count - 10, count)])
        server.kill()
        server = env.start()
    logged = sum(len(record.value()) for n in range(8) for record in kafka.read(f"{env.cluster}.channel-{n}"))
    assert count < logged < count * 150 // 2


def test_a_header_that_is_not_utf8_loses_no_byte(env, kafka):
    topic, server = kafka.create(), env.start()
    kafka.send(topic, [{"n": 1}], headers=[("trace", b"a\xff"), ("name", "é".encode())])
    columns = "n INT, texts MAP(TEXT, TEXT) METADATA FROM 'headers', doc JSON METADATA FROM 'headers'"
    server.sql(f"CREATE TABLE t ({columns}) {on(topic)}")
    headers = {"name": "é", "trace": "\\x61ff"}
    server.await_rows("SELECT texts, doc FROM t", [(headers, headers)])
