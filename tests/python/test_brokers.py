"""A job from topic to topic on two brokers, while leaders move between them, through each of Ticklane's Kafka clients."""

import json
import signal

import pytest
from confluent_kafka.admin import NewTopic
from topics import TIMEOUT, PrivateKafka, eventually, on

PARTITIONS = 6


@pytest.fixture
def two_brokers(tmp_path):
    kafka = PrivateKafka(tmp_path / "brokers")
    yield kafka
    kafka.services("down")


def test_records_come_once_and_in_order_when_their_leader_goes(env, two_brokers):
    env.set(connections_shop_brokers=two_brokers.brokers, connections_other_brokers=two_brokers.brokers)
    env.set(connections_other_client_socket_keepalive_enable="true")
    server = env.start()
    # Transactions and progress get their topics while there is only the broker that stays.
    server.sql(f"CREATE STREAM s (n INT); CREATE SINK first FROM s {on('first')}; INSERT INTO s VALUES (1)")
    two_brokers.await_records("first", 1)

    def leaders():
        topics = two_brokers.admin.list_topics(timeout=TIMEOUT).topics
        return {
            it.leader for name in ["in", "shop", "other"] if name in topics for it in topics[name].partitions.values()
        }

    two_brokers.services("up", "kafka2")
    replicas = [[1 + partition % 2, 2 - partition % 2] for partition in range(PARTITIONS)]
    topics = [NewTopic(name, PARTITIONS, replica_assignment=replicas) for name in ["in", "shop", "other"]]
    for created in two_brokers.admin.create_topics(topics).values():
        created.result(TIMEOUT)
    eventually("both brokers to lead", lambda: leaders() == {1, 2})
    for name in ["shop", "other"]:
        server.sql(f"""
            CREATE STREAM {name}_in (k INT, n INT) {on("in", connection=name)};
            CREATE SINK {name}_out FROM {name}_in {on(name, connection=name, key="k")}""")

    producer, count = two_brokers.producer(), 0

    def send():
        nonlocal count
        for n in range(count, count + 200):
            producer.produce("in", json.dumps({"k": n % 20, "n": n}), str(n % 20))
        count += 200
        assert producer.flush(TIMEOUT) == 0

    def check():
        for name in ["shop", "other"]:
            values = sorted(two_brokers.await_values(name, count), key=lambda it: it["k"])
            assert values == [{"k": k, "n": n} for k in range(20) for n in range(k, count, 20)]

    send()
    check()
    two_brokers.signal(signal.SIGTERM, "kafka2")
    eventually("the leaders to move", lambda: send() or leaders() == {1})
    send()
    check()
    assert "through librdkafka" not in server.log.read_text()
