"""The manual's job from topic to topic, in SQL and in Rust, through kills, rescaling and a restart of the broker."""

import json
import os
import random
import time
import uuid
from collections import defaultdict

import pytest
from topics import BINARY, ROOT, eventually, on, transact


class Shop:
    """Makes purchases, with aborted and broken ones among them, and knows the totals that they must produce."""

    def __init__(self, kafka):
        self.kafka, self.random, self.totals, self.broken = kafka, random.Random(1), defaultdict(list), 0
        for topic in ["purchases", "totals", "sums"]:
            kafka.delete(topic)
            kafka.create(6 if topic == "purchases" else 5, topic)

    def purchases(self):
        customers = [f"c{self.random.randrange(40)}" for _ in range(300)]
        return [(name, {"customer": name, "cents": self.random.randrange(1000)}) for name in customers]

    def buy(self):
        good, name = self.purchases(), uuid.uuid4().hex
        transact(self.kafka, name, [("purchases", *purchase) for purchase in self.purchases()], commits=False)
        records = [*good[:150], ("c1", b'{"customer": '), ("c2", {"customer": "c2"}), *good[150:]]
        transact(self.kafka, name, [("purchases", *record) for record in records])
        self.broken += 2
        for customer, purchase in good:
            totals = self.totals[customer]
            cents = purchase["cents"] + (totals[-1]["cents"] if totals else 0)
            totals.append({"customer": customer, "purchases": len(totals) + 1, "cents": cents})

    def output(self, topic):
        by_key = defaultdict(list)
        for record in self.kafka.read(topic):
            by_key[json.loads(record.key())["customer"]].append(json.loads(record.value()))
        return by_key

    def check(self, topic, has_every_step):
        last = lambda by_key: {customer: totals[-1] for customer, totals in by_key.items()}
        eventually(f"all of {topic}", lambda: last(self.output(topic)) == last(self.totals))
        for customer, found in self.output(topic).items():
            # A view gives one result for all of a tick.
            steps = sorted({total["purchases"] for total in found})
            totals = self.totals[customer]
            assert found == (totals if has_every_step else [totals[step - 1] for step in steps])


def test_the_manual_has_the_examples_as_they_are():
    manual = (ROOT / "docs/connectors.md").read_text()
    assert (ROOT / "examples/totals.sql").read_text().split("\n\n", 1)[1] in manual
    assert "impl KeyedNode" + (ROOT / "examples/totals.rs").read_text().split("impl KeyedNode")[1] in manual


@pytest.mark.parametrize("replay", ["log", "topic"])
def test_the_job_in_sql_survives_kills(env, private_kafka, replay):
    shop, script = Shop(private_kafka), ROOT / "examples/totals.sql"
    if replay == "topic":
        text, script = script.read_text(), env.folder / "in_place.sql"
        script.write_text(text.replace("topic = 'purchases'", "topic = 'purchases', replay = 'topic'"))
        assert script.read_text() != text
    env.set(connections_shop_brokers=private_kafka.brokers, checkpoint_interval="500ms")
    for workers in [2, 1, 3]:
        server = env.start("run", script, workers=workers)
        shop.buy()
        server.kill()
    env.start("run", script)
    shop.check("totals", has_every_step=False)


class OneProcess:
    def __init__(self, env):
        self.env, self.server = env, env.start()

    def inject_faults(self):
        for workers in [3, 1, 2, 3]:
            self.server.kill()
            self.server = self.env.start(workers=workers)
            yield


class Cluster:
    def __init__(self, env):
        self.env = env
        brokers = env.variables["TICKLANE_CONNECTIONS_SHOP_BROKERS"]
        env.set(kafka_brokers=brokers, etcd_endpoints=os.environ["ETCD_ENDPOINTS"], store=env.folder / "store")
        self.coordinator, self.server, self.proxy = map(env.start, ["coordinator", "proxy", "proxy"])
        self.workers = [env.start("worker", workers=1) for _ in range(2)]
        eventually("service", lambda: self.server.command("status").returncode == 0)

    def inject_faults(self):
        eventually("two readers", lambda: len(self.server.status("source", "purchases")) == 2)
        self.workers.pop().kill()
        self.workers += [self.env.start("worker", workers=1) for _ in range(2)]
        yield
        self.proxy.kill()
        yield
        share = 2 if self.env.variables["TOTALS_REPLAY"] == "topic" else 6
        self.server.await_status("source", "purchases", f"{share} partitions")
        self.coordinator.kill()
        self.env.start("coordinator")
        yield
        for worker in self.workers[:2]:
            worker.kill()
        yield


@pytest.mark.parametrize("replay", ["log", "topic"])
@pytest.mark.parametrize("topology", [OneProcess, Cluster])
def test_every_result_of_a_node_and_a_view_comes_once_and_in_order(env, private_kafka, topology, replay):
    shop, env.program = Shop(private_kafka), BINARY.parent / "examples/totals"
    env.variables["TOTALS_REPLAY"] = replay
    env.set(connections_shop_brokers=private_kafka.brokers, checkpoint_interval="500ms")
    system = topology(env)
    query = "SELECT customer, count(*) AS purchases, sum(cents) AS cents FROM purchases GROUP BY customer"
    system.server.sql(f"CREATE SINK sums AS {query} {on('sums')}")
    shop.buy()
    for _ in system.inject_faults():
        shop.buy()
        shop.check("totals", has_every_step=True)
        # The next fault comes while these are in flight.
        shop.buy()
        time.sleep(shop.random.random() / 20)
    private_kafka.restart(env.processes)
    shop.buy()
    shop.check("totals", has_every_step=True)
    shop.check("sums", has_every_step=False)
    system.server.await_rows("SELECT count(*) FROM dead_letters", [(shop.broken,)])
