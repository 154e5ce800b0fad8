"""What hosted Kafka brings: compression, refused topic settings, quotas, failovers, upgrades and offline partitions."""

import contextlib
import os
import signal
import socket
import struct
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import pytest
from confluent_kafka import TopicCollection
from confluent_kafka.admin import ConfigResource, NewTopic
from topics import (
    CLIENTS,
    CREATE_TOPICS,
    INIT_PRODUCER_ID,
    PRODUCE,
    TIMEOUT,
    PrivateKafka,
    Relay,
    eventually,
    on,
)

slow = pytest.mark.skipif(not os.environ.get("SLOW_BROKERS"), reason="it takes minutes; tests/slow runs it")


class EditingRelay(Relay):
    """Passes each request with its API key, and each reply, through a function that keeps its length."""

    def __init__(self, brokers, request=lambda kind, frame: frame, reply=lambda frame: frame):
        self.edit_request, self.edit_reply = request, reply
        super().__init__(brokers)

    def request(self, frame, kinds):
        return self.edit_request(struct.unpack(">h", frame[:2])[0], super().request(frame, kinds))

    def reply(self, frame, kinds):
        return self.edit_reply(super().reply(frame, kinds))


def topic_config(kafka, topic):
    [described] = kafka.admin.describe_configs([ConfigResource("topic", topic)]).values()
    return {name: entry.value for name, entry in described.result(TIMEOUT).items()}


def has_librdkafka(server):
    names = []
    for thread in Path(f"/proc/{server.child.pid}/task").iterdir():
        with contextlib.suppress(OSError):
            names.append((thread / "comm").read_text())
    return any(name.startswith("rdk:") for name in names)


def test_the_native_client_writes_every_codec(env, kafka):
    topics, sent = {codec: kafka.create() for codec in ["none", "gzip", "snappy", "lz4", "zstd"]}, []
    relay = EditingRelay(kafka.brokers, lambda kind, frame: (kind == PRODUCE and sent.append(frame)) or frame)
    for codec in topics:
        env.connect(codec, relay.address, compression_type=codec)
    server = env.start()
    sinks = (f"CREATE SINK to_{codec} FROM s {on(topic, connection=codec)}" for codec, topic in topics.items())
    server.sql(f"CREATE STREAM s (n BIGINT, pad TEXT); {';'.join(sinks)}")
    # More than one batch.
    server.sql("INSERT INTO s SELECT value, repeat('x', 500) FROM range(3000)")
    for codec, topic in topics.items():
        assert kafka.await_values(topic, 3000) == [{"n": n, "pad": "x" * 500} for n in range(3000)]
        size = sum(len(frame) for frame in sent if topic.encode() in frame)
        assert size > 1_500_000 if codec == "none" else 0 < size < 500_000
    eventually("the clients of DDL to close", lambda: not has_librdkafka(server))


def test_topics_are_created_without_the_tuning_that_brokers_refuse(env, kafka):
    # The broker refuses a setting that it does not know.
    misspell = lambda kind, frame: frame.replace(b"segment.", b"refused.") if kind == CREATE_TOPICS else frame
    relay, topic = EditingRelay(kafka.brokers, misspell), kafka.create()
    env.set(kafka_brokers=relay.address, channels=1, connections_shop_brokers=relay.address)
    env.start().sql(f"CREATE STREAM s (n INT); CREATE SINK out FROM s {on(topic)}; INSERT INTO s VALUES (1)")
    assert kafka.await_values(topic, 1) == [{"n": 1}]
    progress, ticks = (topic_config(kafka, f"{env.cluster}.{name}") for name in ["sink-progress", "ticks"])
    assert (progress["cleanup.policy"], ticks["retention.ms"]) == ("compact", "-1")
    assert progress["segment.bytes"] == ticks["segment.bytes"] == topic_config(kafka, topic)["segment.bytes"]


def test_the_topic_of_upserts_is_compacted_unless_a_key_can_be_missing(env, kafka):
    server, counts = env.start(), "AS SELECT k, count(*) AS n FROM s GROUP BY k"
    server.sql("CREATE STREAM s (k TEXT)")
    sinks = {
        "upserts": (counts, {}, "compact"),
        "raw": (counts, {"key_format": "raw"}, "delete"),
        "changes": (counts, {"mode": "debezium"}, "delete"),
        "appends": ("FROM s", {"key": "k"}, "delete"),
    }
    for name, (query, options, _) in sinks.items():
        server.sql(f"CREATE SINK {name} {query} {on(f'{name}-{env.cluster}', **options)}")
    server.sql("INSERT INTO s VALUES (NULL)")
    for name, (*_, policy) in sinks.items():
        assert len(kafka.await_records(f"{name}-{env.cluster}", 1)) == 1
        assert topic_config(kafka, f"{name}-{env.cluster}")["cleanup.policy"] == policy
    assert int(topic_config(kafka, f"{env.cluster}.sink-progress")["segment.bytes"]) == 50 << 20


def test_latest_is_before_a_transaction_that_is_open(env, kafka):
    topic, server = kafka.create(), env.start()
    kafka.send(topic, [{"n": 0}])
    producer = kafka.producer(**{"transactional.id": topic, "transaction.timeout.ms": 600_000})
    producer.list_topics(topic, TIMEOUT)
    producer.begin_transaction()
    producer.produce(topic, b'{"n": 1}')
    assert producer.flush(TIMEOUT) == 0
    assert "from offsets 0:1" in server.sql(f"CREATE TABLE t (n INT) {on(topic, start='latest')}")
    producer.produce(topic, b'{"n": 2}')
    producer.commit_transaction(TIMEOUT)
    server.await_rows("SELECT n FROM t ORDER BY n", [(1,), (2,)])


@pytest.mark.parametrize("client", CLIENTS)
def test_a_failed_transaction_is_aborted_and_holds_up_no_consumer(env, kafka, client):
    relay, topic = Relay(kafka.brokers), kafka.create()
    env.connect("shop", relay.address, transaction_timeout_ms=900_000, **CLIENTS[client])
    server = env.start()
    server.sql(f"""
        CREATE STREAM s (n INT); CREATE SINK out AS SELECT repeat('x', n) AS pad FROM s {on(topic)};
        INSERT INTO s VALUES (1)""")
    kafka.await_records(topic, 1)
    # A new producer would end the transaction too, so none gets through.
    arrived, released = threading.Event(), threading.Event()
    relay.before = lambda kind: kind == INIT_PRODUCER_ID and (arrived.set(), released.wait(2 * TIMEOUT))
    # The first record is stored, and the second is too large for the topic.
    server.sql("INSERT INTO s VALUES (2), (2000000)")
    assert arrived.wait(TIMEOUT)
    kafka.send(topic, [{"pad": "later"}])
    assert kafka.await_values(topic, 2) == [{"pad": "x"}, {"pad": "later"}]
    server.kill()
    released.set()


def test_a_topic_that_gains_an_id_is_still_the_same(env, kafka):
    topic, output = kafka.create(2), kafka.create()
    progress = kafka.create(name=f"{env.cluster}.sink-progress", **{"cleanup.policy": "compact"})
    described = kafka.admin.describe_topics(TopicCollection([topic, progress])).values()
    ids = [it.result(TIMEOUT).topic_id for it in described]
    hidden = [struct.pack(">qq", it.get_most_significant_bits(), it.get_least_significant_bits()) for it in ids]
    # Brokers before 2.8 have no ids.
    hide = lambda frame: frame.replace(hidden[0], bytes(16)).replace(hidden[1], bytes(16))
    relay = EditingRelay(kafka.brokers, reply=hide)
    env.set(connections_shop_brokers=relay.address, checkpoint_interval="1h")
    server = env.start()
    server.sql(f"""
        CREATE TABLE t (n INT) {on(topic)};
        CREATE STREAM s (n INT) {on(topic, replay="topic")};
        CREATE MATERIALIZED VIEW seen AS SELECT n FROM s;
        CREATE STREAM direct (n INT); CREATE SINK out FROM direct {on(output)}""")
    kafka.send(topic, [{"n": 0}], partition=0)
    kafka.send(topic, [{"n": 1}], partition=1)
    both = "SELECT n FROM t UNION ALL SELECT n FROM seen ORDER BY n"
    server.await_rows(both, [(0,), (0,), (1,), (1,)])

    server.kill()
    relay.edit_reply = lambda frame: frame
    server = env.start()
    server.sql("ALTER SOURCE t RESET TO '0:1'; INSERT INTO direct VALUES (1)")
    kafka.grow(topic, 3)
    kafka.send(topic, [{"n": 2}], partition=2)
    server.await_rows(both, [(0,), (0,), (1,), (1,), (2,), (2,)])
    assert kafka.await_values(output, 1) == [{"n": 1}]
    server.sql("CREATE MATERIALIZED VIEW history WITH (backfill = 'earliest') AS SELECT count(*) AS n FROM s")
    eventually(
        "the backfill", lambda: server.command("sql", "SELECT n FROM history", "--format", "json").stdout.count("3")
    )


def set_produce_quota(kafka, client_id, bytes_per_second):
    """Confluent's client has no AlterClientQuotas."""
    text = lambda it: struct.pack(">h", len(it)) + it.encode()
    one = struct.pack(">i", 1)
    request = struct.pack(">hhi", 49, 0, 1) + text("test") + one + one + text("client-id") + text(client_id)
    request += one + text("producer_byte_rate") + struct.pack(">d??", bytes_per_second, False, False)
    with socket.create_connection(("127.0.0.1", int(kafka.brokers.split(":")[1])), TIMEOUT) as broker:
        broker.sendall(struct.pack(">i", len(request)) + request)
        assert broker.makefile("rb").read(18)[16:] == b"\0\0"


@slow
@pytest.mark.parametrize("ticks", [100, 1])
def test_a_sink_that_is_behind_catches_up_under_a_quota(env, private_kafka, ticks):
    """The quota lets 8 MB through in half a minute. The broker ends a transaction 3 to 13 s after its start."""
    topics, rows = {name: private_kafka.create() for name in CLIENTS}, 8000 // ticks
    for name, client in CLIENTS.items():
        set_produce_quota(private_kafka, f"{name}-{env.cluster}", 200_000)
        env.connect(
            name, private_kafka.brokers, client_id=f"{name}-{env.cluster}", transaction_timeout_ms=3000, **client
        )
    server = env.start()
    sinks = (f"CREATE SINK {name} FROM s {on(topic, connection=name)}" for name, topic in topics.items())
    server.sql(f"CREATE STREAM s (n BIGINT, pad TEXT); {';'.join(sinks)}")
    insert = "INSERT INTO s SELECT value, repeat('x', 1000) FROM range({}, {})".format
    with private_kafka.frozen():
        server.sql(";".join(insert(tick * rows, (tick + 1) * rows) for tick in range(ticks)))
    deadline = time.monotonic() + 3 * TIMEOUT
    for name, topic in topics.items():
        while not server.status("sink", name)[0]["detail"].count("; 0 ticks waiting"):
            assert time.monotonic() < deadline, server.command("status").stdout
            time.sleep(1)
        assert [it["n"] for it in private_kafka.await_values(topic, 8000)] == list(range(8000))


@pytest.fixture
def two_brokers(env, tmp_path):
    """Two brokers and a server, with the topics of transactions and progress on the broker that stays."""
    kafka = PrivateKafka(tmp_path / "brokers")
    try:
        for name, client in CLIENTS.items():
            env.connect(name, kafka.brokers, **client)
        server = env.start()
        server.sql(f"CREATE STREAM s (n INT); CREATE SINK first FROM s {on('first', connection='native')}")
        server.sql("INSERT INTO s VALUES (0)")
        kafka.await_records("first", 1)
        kafka.services("up", "kafka2")
        yield kafka, server
    finally:
        kafka.services("down")


def create_on(kafka, name, replicas):
    kafka.admin.create_topics([NewTopic(name, len(replicas), replica_assignment=replicas)])[name].result(TIMEOUT)
    eventually("the leaders", lambda: leaders(kafka, name) == [first for first, *_ in replicas])


def leaders(kafka, topic):
    found = kafka.admin.list_topics(timeout=TIMEOUT).topics.get(topic)
    return [it.leader for _, it in sorted(found.partitions.items())] if found else []


@slow
def test_a_lane_waits_for_a_failover(two_brokers):
    kafka, server = two_brokers
    server.sql("CREATE STREAM events (n INT)")
    for name in CLIENTS:
        create_on(kafka, name, [[2, 1]])
        server.sql(f"CREATE SINK {name} FROM events {on(name, connection=name)}")
    server.sql("INSERT INTO events VALUES (1)")
    for name in CLIENTS:
        kafka.await_records(name, 1)
    kafka.signal(signal.SIGKILL, "kafka2")
    server.sql("INSERT INTO events VALUES (2)")
    for name in CLIENTS:
        server.await_status("sink", name, "2 records")
        assert kafka.await_values(name, 2) == [{"n": 1}, {"n": 2}]
        assert f"sink {name}" not in server.log.read_text()


@slow
def test_an_offline_partition_stops_no_other_and_none_of_its_rows_is_late(two_brokers):
    kafka, server = two_brokers
    create_on(kafka, "in", [[1], [2]])
    at = lambda *seconds: [{"at": datetime.fromtimestamp(second, UTC).isoformat()} for second in seconds]
    kafka.send("in", at(0), partition=0)
    kafka.send("in", at(0), partition=1)
    for name in CLIENTS:
        server.sql(f"""
            CREATE STREAM {name} (at TIMESTAMPTZ) {on("in", connection=name, event_time="at", idle_timeout="0 seconds")};
            CREATE MATERIALIZED VIEW {name}_seen AS SELECT count(*) FROM {name}""")

    def await_counts(suffix, count):
        for name in CLIENTS:
            server.await_rows(f"SELECT * FROM {name}_{suffix}", [(count,)])

    def watermarks():
        return {server.status("stream", name)[0]["watermark"] for name in CLIENTS}

    await_counts("seen", 2)
    server.sql(";".join(f"ALTER SOURCE {name} PAUSE" for name in CLIENTS))
    kafka.send("in", at(10), partition=1)
    kafka.signal(signal.SIGKILL, "kafka2")
    eventually("the partition to go offline", lambda: leaders(kafka, "in") == [1, -1])
    kafka.send("in", at(100), partition=0)
    for name in CLIENTS:
        server.sql(f"""
            ALTER SOURCE {name} RESUME;
            CREATE TABLE {name}_table (at TIMESTAMPTZ) {on("in", connection=name)};
            CREATE MATERIALIZED VIEW {name}_new AS SELECT count(*) FROM {name}_table""")
        server.await_status("source", name, "partition 1 is offline")
    await_counts("seen", 3)
    await_counts("new", 2)
    assert watermarks() == {"1970-01-01T00:00:00Z"}

    kafka.services("up", "kafka2")
    await_counts("seen", 4)
    await_counts("new", 4)
    eventually("the watermarks", lambda: watermarks() == {"1970-01-01T00:01:40Z"})

    # Now it goes while they run, and comes back with nothing new.
    kafka.signal(signal.SIGKILL, "kafka2")
    eventually("the partition to go offline", lambda: leaders(kafka, "in") == [1, -1])
    kafka.send("in", at(200), partition=0)
    await_counts("seen", 5)
    assert watermarks() == {"1970-01-01T00:01:40Z"}
    kafka.services("up", "kafka2")
    eventually("the watermarks", lambda: watermarks() == {"1970-01-01T00:03:20Z"})
    assert server.rows("SELECT count(*) FROM dead_letters") == [(0,)]
