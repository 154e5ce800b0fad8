"""Streams with `replay = 'topic'`: the rows stay in the topic, and a replay fetches them again."""

import json
import os
import subprocess
from datetime import UTC, datetime

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource
from registry import Registry
from topics import BINARY, TIMEOUT, Relay, eventually, on, transact

# The API key of Kafka's Fetch request.
FETCH = 1
COUNT = "CREATE MATERIALIZED VIEW total AS SELECT count(*) AS n, sum(n) AS sum FROM s"


@pytest.fixture(autouse=True)
def every_start_replays_everything(env):
    env.set(checkpoint_interval="1h", checkpoint_bytes="1024GiB")


def in_place(topic, **options):
    return on(topic, replay="topic", **options)


def numbers(values):
    return [{"n": n} for n in values]


def await_service(server):
    eventually("service", lambda: server.command("status").returncode == 0)


def folder_bytes(folder):
    return sum(len(path.read_bytes().rstrip(b"\0")) for path in folder.rglob("*") if path.is_file())


def test_only_a_stream_on_a_topic_that_is_not_compacted_is_read_in_place(env, kafka):
    plain, compacted, server = kafka.create(), kafka.create(**{"cleanup.policy": "compact"}), env.start()
    assert "is for streams" in server.sql_error(f"CREATE TABLE t (n INT) {in_place(plain)}")
    assert "is compacted" in server.sql_error(f"CREATE STREAM s (n INT) {in_place(compacted)}")
    assert "'log' or 'topic'" in server.sql_error(f"CREATE STREAM s (n INT) {on(plain, replay='disk')}")
    assert "could not repeat" in server.sql_error(f"CREATE STREAM s (id TEXT DEFAULT uuid()) {in_place(plain)}")
    server.sql(f"CREATE STREAM logged (n INT) {on(plain, replay='log')}")
    assert "no replay needs its topic" in server.sql_error("ALTER SOURCE logged SKIP LOST")

    server.sql(f"CREATE STREAM s (n INT) {in_place(plain)}; {COUNT}; ALTER SOURCE s PAUSE")
    assert "could not repeat" in server.sql_error("ALTER STREAM s ADD COLUMN luck DOUBLE DEFAULT 2 * random()")
    policy = ConfigEntry("cleanup.policy", "compact", incremental_operation=AlterConfigOpType.SET)
    kafka.send(plain, [(b"key", {"n": 1})])
    for done in kafka.admin.incremental_alter_configs(
        [ConfigResource("topic", plain, incremental_configs=[policy])]
    ).values():
        done.result(TIMEOUT)
    server.sql("ALTER SOURCE s RESUME")
    assert server.await_status("source", "s", "is compacted")["state"] == "failed"


@pytest.mark.parametrize("client", ["native", "librdkafka"])
def test_a_replay_gives_the_same_rows_defaults_and_dead_letters_and_the_log_has_no_rows(env, kafka, client):
    if client == "librdkafka":
        env.set(connections_shop_client_fetch_wait_max_ms=50)
    topic, server = kafka.create(5), env.start()
    server.sql(f"""
        CREATE STREAM s (n BIGINT, text TEXT, luck DOUBLE DEFAULT 0.5, seen TIMESTAMPTZ DEFAULT now(),
            p INT METADATA FROM 'partition', headers JSON METADATA) {in_place(topic)};
        CREATE MATERIALIZED VIEW v AS SELECT p, count(*) AS n, sum(n) AS sum, sum(length(text)) AS letters,
            sum(luck) AS luck, max(seen) AS seen, max(headers) AS headers FROM s GROUP BY p""")
    for turn, codec in enumerate(["none", "zstd", "lz4"]):
        records = [{"n": n, "text": os.urandom(500).hex()} for n in range(4000)]
        kafka.send(topic, records, partition=turn, config={"compression.codec": codec}, headers=[("turn", codec)])
        transact(kafka, topic, [(topic, b"%d" % n, {"n": -1}) for n in range(20)], commits=False)
        transact(kafka, topic, [(topic, b"%d" % n, {"n": 0} if n else b"{") for n in range(20)])
    server.sql("INSERT INTO s (n, p) VALUES (7, 9)")
    server.await_rows("SELECT sum(n), sum(sum), sum(letters) FROM v", [(3 * 4019 + 1, 3 * 7_998_000 + 7, 12_000_000)])
    read = lambda: server.rows("SELECT * FROM v ORDER BY p") + server.rows("SELECT * FROM dead_letters ORDER BY 1, 4")
    before = read()
    assert len(before) == 6 + 3
    assert folder_bytes(env.folder / "data" / "log") < 1_000_000
    for workers in [1, 3]:
        server.kill()
        server = env.start(workers=workers)
        assert read() == before


def test_a_cluster_of_any_size_replays_the_same(env, kafka):
    topic, output = kafka.create(7), kafka.create()
    env.set(kafka_brokers=kafka.brokers, etcd_endpoints=os.environ["ETCD_ENDPOINTS"], store=env.folder / "store")
    env.set(session_ttl="3s")
    _, server = map(env.start, ["coordinator", "proxy"])
    workers = [env.start("worker", workers=1) for _ in range(2)]
    await_service(server)
    server.sql(f"""
        CREATE STREAM s (n BIGINT, p INT METADATA FROM 'partition') {in_place(topic)}; {COUNT};
        CREATE SINK copy FROM s {on(output)}""")
    sent = 0
    for size in [3, 1, 2]:
        for partition in range(7):
            kafka.send(topic, numbers(range(sent, sent + 1500)), partition=partition)
            sent += 1500
        server.await_rows("SELECT n >= " + str(sent - 5000) + " FROM total", [(True,)])
        for worker in workers:
            worker.kill()
        workers = [env.start("worker", workers=1) for _ in range(size)]
        await_service(server)
    server.await_rows("SELECT * FROM total", [(sent, sum(range(sent)))])
    copied = kafka.await_values(output, sent)
    assert sorted(row["n"] for row in copied) == list(range(sent))
    for partition in range(7):
        of_partition = [row["n"] for row in copied if row["p"] == partition]
        assert of_partition == sorted(of_partition)


def test_only_what_is_read_is_decoded_and_tail_still_gives_whole_rows(env, kafka):
    topic, server = kafka.create(), env.start()
    at = lambda second: datetime.fromtimestamp(second, UTC).isoformat()
    record = lambda second, b, note: {"at": at(second), "inner": {"a": second, "b": b}, "note": note}
    server.sql(f"""
        CREATE STREAM s (at TIMESTAMP, "inner" STRUCT<a INT, b INT>, note TEXT) {in_place(topic, event_time="at")};
        CREATE MATERIALIZED VIEW of_a AS SELECT sum("inner".a) FROM s""")
    kafka.send(topic, [record(10, "no number", "unread")])
    server.await_rows("SELECT * FROM of_a", [(10,)])

    log = env.folder / "tail"
    with open(log, "w") as output:
        tail = subprocess.Popen([BINARY, "tail", "s", "--format", "json", "--server", server.address], stdout=output)
    try:
        eventually("the tail", lambda: server.sql(f"INSERT INTO s (at) VALUES ('{at(10)}')") and log.read_text())
        kafka.send(topic, [record(20, 2, "whole"), record(1, 0, "late"), record(30, "no number", "partly")])
        tailed = lambda: [row for row in map(json.loads, log.read_text().splitlines()) if row.get("inner")]
        eventually("the rows", lambda: len(tailed()) >= 2)
        found = [(row["inner"]["a"], row["inner"].get("b"), row.get("note")) for row in tailed()]
        assert found == [(20, 2, "whole"), (30, None, None)]
    finally:
        tail.kill()
        tail.wait()

    server.sql('CREATE MATERIALIZED VIEW of_b AS SELECT sum("inner".b), max(note) FROM s')
    kafka.send(topic, [record(40, 4, "read"), record(50, "no number", "bad")])
    server.await_rows("SELECT * FROM of_b", [(4, "read")])
    server.await_rows("SELECT count(*) FROM dead_letters", [(2,)])
    server.sql("DROP MATERIALIZED VIEW of_b")
    kafka.send(topic, [record(60, "no number", "unread")])
    server.await_rows("SELECT * FROM of_a", [(160,)])
    letters = server.rows("SELECT * FROM dead_letters ORDER BY 1")
    server.kill()
    server = env.start()
    assert server.rows("SELECT * FROM of_a") == [(160,)]
    assert server.rows("SELECT * FROM dead_letters ORDER BY 1") == letters


def test_views_that_are_created_under_load_get_every_field_that_they_read(env, kafka):
    topic, server = kafka.create(), env.start()
    columns = ", ".join(f"c{column} INT" for column in range(12))
    server.sql(f"CREATE STREAM s (n INT, {columns}) {in_place(topic)}; {COUNT}")
    row = {f"c{column}": 1 for column in range(12)}
    producer = kafka.producer(**{"linger.ms": 0})
    for column in range(12):
        view = f"CREATE MATERIALIZED VIEW v{column} AS SELECT count(*) - count(c{column}) AS missing, count(*) FROM s"
        creating = subprocess.Popen([BINARY, "sql", view, "--server", server.address])
        while creating.poll() is None:
            producer.produce(topic, json.dumps(row))
            producer.flush(TIMEOUT)
        assert creating.returncode == 0
    kafka.send(topic, [{"n": 1, **row}])
    server.await_rows("SELECT sum FROM total", [(1,)])
    for column in range(12):
        [(missing, rows)] = server.rows(f"SELECT * FROM v{column}")
        assert missing == 0 and rows > 0


def delete_first_records(env, kafka, topic, relay):
    kafka.admin.delete_records([TopicPartition(topic, 1, 2)])[TopicPartition(topic, 1)].result(TIMEOUT)


def replace_topic(env, kafka, topic, relay):
    kafka.delete(topic)
    kafka.create(2, topic)
    kafka.send(topic, numbers([100, 200, 300]), partition=1)


def change_a_record(env, kafka, topic, relay):
    """Serves another topic's records under this one's name and id, as a broker does after an unclean election."""
    other = kafka.create(2, name=topic[:-1] + "x")
    kafka.send(other, numbers([1, 2]), partition=0, timestamp=STAMP)
    kafka.send(other, numbers([10, 99, 30]), partition=1, timestamp=STAMP)
    request, reply = relay.request, relay.reply
    renamed = lambda frame, old, new: frame.replace(old.encode(), new.encode())
    relay.request = lambda frame, kinds: request(renamed(frame, topic, other) if frame[1] == FETCH else frame, kinds)
    relay.reply = lambda frame, kinds: renamed(reply(frame, kinds), other, topic)


STAMP = int(datetime.now(UTC).timestamp()) * 1000


@pytest.mark.parametrize(
    ("lose", "cause", "left"),
    [
        (delete_first_records, "deleted the partition's records before offset 2", (2, 3)),
        (replace_topic, "replaced by another of the same name", (0, None)),
        (change_a_record, "a record differs", (2, 3)),
    ],
)
def test_a_replay_that_lacks_records_names_them_and_waits_for_a_decision(env, kafka, lose, cause, left):
    topic, relay = kafka.create(2), Relay(kafka.brokers)
    env.set(connections_shop_brokers=relay.address, read_timeout="5s")
    kafka.send(topic, numbers([1, 2]), partition=0, timestamp=STAMP)
    kafka.send(topic, numbers([10, 20, 30]), partition=1, timestamp=STAMP)
    server = env.start()
    server.sql(f"CREATE STREAM s (n BIGINT) {in_place(topic)}; {COUNT}")
    server.await_rows("SELECT * FROM total", [(5, 63)])
    server.kill()
    lose(env, kafka, topic, relay)

    for _ in range(2):
        server.kill()
        server = env.start()
        detail = server.await_status("source", "s", cause)["detail"]
        assert f"of topic {topic}" in detail and "ALTER SOURCE s SKIP LOST" in detail
    assert cause in server.await_status("time", "holder", "source s cannot replay")["detail"]
    assert cause in server.sql_error("SELECT * FROM total")

    server.sql("ALTER SOURCE s SKIP LOST")
    for _ in range(2):
        await_service(server)
        assert server.rows("SELECT * FROM total") == [left]
        skipped = "SELECT reason FROM dead_letters WHERE node = 'source s' AND input ->> 'partition' = '1'"
        [(reason,)] = server.rows(skipped)
        assert "a replay has skipped 3 rows: offsets 0 to 2 of partition 1" in reason
        server.kill()
        server = env.start()

    # The decision does not cover what is read after it.
    if lose is replace_topic:
        server.await_status("source", "s", "topic replaced")
        server.sql("ALTER SOURCE s RESET")
        server.await_rows("SELECT * FROM total", [(3, 600)])
        server.kill()
        kafka.delete(topic)
        server = env.start()
        server.await_status("source", "s", "the topic no longer exists")
        server.sql("DROP STREAM s CASCADE")
        await_service(server)


def test_a_replay_waits_out_an_outage_and_needs_nothing_from_before_a_checkpoint(env, kafka):
    topic, relay = kafka.create(), Relay(kafka.brokers)
    env.set(connections_shop_brokers=relay.address)
    kafka.send(topic, numbers([1, 2]))
    server = env.start()
    server.sql(f"CREATE STREAM s (n BIGINT) {in_place(topic)}; {COUNT}")
    server.await_rows("SELECT * FROM total", [(2, 3)])
    server.sql("FLUSH")
    kafka.admin.delete_records([TopicPartition(topic, 0, 2)])[TopicPartition(topic, 0)].result(TIMEOUT)
    kafka.send(topic, numbers([3]))
    server.await_rows("SELECT * FROM total", [(3, 6)])
    # An outage is no loss, so this skips nothing.
    server.sql("ALTER SOURCE s SKIP LOST")
    server.kill()

    _, released = relay.hold("before", FETCH)
    gate = relay.before
    relay.before = lambda kind: gate(kind) or (kind == FETCH and released.wait(TIMEOUT))
    server = env.start()
    assert "SKIP LOST" not in server.await_status("source", "s", "cannot replay its records")["detail"]
    released.set()
    assert server.rows("SELECT * FROM total") == [(3, 6)]


def test_a_record_of_an_unknown_schema_stays_bad_and_a_changed_schema_is_named(env, kafka):
    registry, topic = Registry(), kafka.create()
    schema = lambda kind: {
        "schema": json.dumps({"type": "record", "name": "r", "fields": [{"name": "n", "type": kind}]})
    }
    try:
        registry.schemas.append(schema("long"))
        env.set(connections_shop_registry_url=registry.url)
        # The numbers 3 and 4, under the ids 1 and 2.
        kafka.send(topic, [b"\0\0\0\0\1\x06", b"\0\0\0\0\2\x08"])
        server = env.start()
        server.sql(f"CREATE STREAM s (n BIGINT) {in_place(topic, format='avro')}; {COUNT}")
        server.await_rows("SELECT * FROM total", [(1, 3)])
        server.kill()
        registry.schemas.append(schema("int"))
        server = env.start()
        assert server.rows("SELECT *, (SELECT count(*) FROM dead_letters) FROM total") == [(1, 3, 1)]
        server.kill()
        registry.schemas.reverse()
        env.start().await_status("source", "s", "another schema under id 1")
    finally:
        registry.down()


@pytest.mark.parametrize(
    ("retention", "warning"),
    [
        ({"retention.ms": 4_000_000}, "the topic keeps them for 1h 6m 40s"),
        ({"retention.bytes": 30_000}, "keeps 29.30 KiB"),
    ],
)
def test_status_warns_once_half_of_the_retention_is_needed(env, kafka, retention, warning):
    topic, server = kafka.create(**retention), env.start()
    server.sql(f"CREATE STREAM s (n BIGINT) {in_place(topic)}; {COUNT}")
    kafka.send(topic, numbers([1]))
    assert "warning" not in server.await_status("source", "s", "; 1 records")["detail"]
    kafka.send(topic, [{"n": 2, "padding": "x" * 20_000}], timestamp=STAMP - 2_001_000)
    server.await_status("source", "s", warning)
    server.sql("FLUSH")
    eventually("the warning's end", lambda: "warning" not in server.status("source", "s")[0]["detail"])
