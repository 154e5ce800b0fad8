"""The example `fraud` on a cluster, through kills and an upgrade, against an answer worked out in DuckDB."""

import json
import os
import random
import threading
import zlib
from collections import Counter
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import duckdb
import pyarrow as pa
from topics import BINARY, ROOT, eventually

START = datetime(2024, 5, 1, tzinfo=UTC)
HOURS = 5
EXPECTED = """
    WITH recent AS (
        SELECT p.id, p.made_at, count(*) AS payments, sum(o.cents) AS cents
        FROM payments p JOIN payments o ON o.card = p.card AND o.made_at <= p.made_at AND o.made_at > p.made_at - 600
        GROUP BY ALL)
    SELECT id, 'velocity' FROM recent ASOF JOIN rules ON recent.made_at >= rules.since
    WHERE payments > payments_max OR cents > cents_max
    UNION ALL
    SELECT id, 'unsettled' FROM payments p WHERE NOT EXISTS (
        FROM settlements s WHERE s.payment = p.id AND s.made_at BETWEEN p.made_at AND p.made_at + 3600)
    UNION ALL
    SELECT id, 'score' FROM payments WHERE score > 0.9"""


def score_of(payment):
    return zlib.crc32(payment.encode()) % 100 / 100


class Scores(BaseHTTPRequestHandler):
    """Fails one request in ten."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        payment = json.loads(self.rfile.read(int(self.headers["content-length"])))
        body = str(score_of(payment["id"])).encode()
        self.send_response(503 if random.random() < 0.1 else 200)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def text(second):
    return (START + timedelta(seconds=second)).isoformat()


def make_events(seed):
    """No two payments have one time, so that their order is not left to chance."""
    rng, payments, settlements = random.Random(seed), [], []
    for number, second in enumerate(rng.sample(range(HOURS * 3600), 2000)):
        name, card = f"p{number}", f"c{rng.randrange(25)}"
        payments.append(
            {"id": name, "card": card, "cents": rng.randrange(1, 30_000), "made_at": second, "score": score_of(name)}
        )
        if rng.random() < 0.9:
            settlements.append({"payment": name, "made_at": second + rng.choice([0, 3600, 3601, rng.randrange(4000)])})
    for events in (payments, settlements):
        events.sort(key=lambda event: event["made_at"] + rng.uniform(0, 110))
    return payments, settlements


def send(kafka, payments, settlements):
    amount = lambda payment: f"{payment['cents'] // 100}.{payment['cents'] % 100:02}"
    kafka.send("payments", [{**it, "amount": amount(it), "made_at": text(it["made_at"])} for it in payments])
    kafka.send("settlements", [{**it, "made_at": text(it["made_at"])} for it in settlements])


def test_the_example_is_short():
    assert len((ROOT / "examples/fraud/main.rs").read_text().splitlines()) < 200


def test_its_alerts_are_those_of_duckdb(env, kafka):
    # With more partitions, which rows are late would depend on when each is sent.
    for topic, partitions in [("payments", 1), ("settlements", 1), ("alerts", 3)]:
        kafka.delete(topic)
        kafka.create(partitions, topic)
    service = ThreadingHTTPServer(("127.0.0.1", 0), Scores)
    threading.Thread(target=service.serve_forever, daemon=True).start()
    env.variables["SCORES_URL"] = f"http://127.0.0.1:{service.server_port}/score"
    env.set(connections_bank_brokers=kafka.brokers, kafka_brokers=kafka.brokers, checkpoint_interval="2s")
    env.set(etcd_endpoints=os.environ["ETCD_ENDPOINTS"], store=env.folder / "store")
    env.program = BINARY.parent / "examples/fraud"
    _, proxy = map(env.start, ["coordinator", "proxy"])
    workers = [env.start("worker", workers=1) for _ in range(2)]

    payments, settlements = make_events(1)
    rules = [
        {"since": hour * 3600, "payments_max": 3 + hour % 3, "cents_max": 60_000 + 5000 * hour} for hour in range(HOURS)
    ]
    for hour, rule in enumerate(rules):
        # A rule is written while the job runs, an hour before it holds.
        for due in rules[hour + 1 : hour + 2] + ([rule] if hour == 0 else []):
            insert = (
                f"INSERT INTO rules VALUES ('{text(due['since'])}', {due['payments_max']}, {due['cents_max'] // 100})"
            )
            eventually("a rule", lambda: proxy.command("sql", insert).returncode == 0)  # noqa: B023
        share = lambda events: events[len(events) * hour // HOURS : len(events) * (hour + 1) // HOURS]  # noqa: B023
        send(kafka, share(payments), share(settlements))
        if hour == 2:
            eventually("all workers", lambda: all("ready on" in worker.log.read_text() for worker in workers))  # noqa: B023
            for worker in workers:
                worker.terminate()
            env.program, env.variables["LEDGER"] = BINARY.parent / "examples/ledger", "fraud-2"
            workers = [env.start("worker", workers=2) for _ in range(3)]
            eventually("the upgrade", lambda: proxy.command("sql", "SELECT * FROM alerted").returncode == 0)
        else:
            proxy.await_rows("SELECT count(*) > 0 FROM rules", [(True,)])
            workers.pop(hour % 2).kill()
            workers.append(env.start("worker", workers=1))

    # These take the watermarks past all others.
    last = [{"id": name, "card": name, "cents": 1, "made_at": 10 * 3600, "score": score_of(name)} for name in "yz"]
    send(kafka, last, [{"payment": name, "made_at": 10 * 3600} for name in "yz"])
    database = duckdb.connect()
    tables = {"payments": payments + last, "rules": rules, "settlements": settlements}
    for name, rows in tables.items():
        database.register(name, pa.Table.from_pylist(rows))
    expected = Counter(database.sql(EXPECTED).fetchall()) - Counter((name, "unsettled") for name in "yz")
    assert min(Counter(reason for _, reason in expected).values()) > 100

    has_failed = lambda: proxy.command("sql", "SELECT * FROM dead_letters", "--format", "json").stdout
    eventually("the alerts", lambda: has_failed() or len(kafka.read("alerts")) >= expected.total())
    assert proxy.rows("SELECT * FROM dead_letters") == []
    alerts = [json.loads(record.value()) for record in kafka.read("alerts")]
    assert Counter((alert["id"], alert["reason"]) for alert in alerts) == expected
    proxy.await_rows("SELECT key FROM node_state('fraud.velocity') ORDER BY 1", [("y",), ("z",)])
    service.shutdown()
