"""Watermarks keep good rows and close the last window, and `status` and the metrics say how far time and topics are."""

import json
import re
import tarfile
import threading
import time
from datetime import UTC, datetime, timedelta

from topics import BINARY, END_TRANSACTION, ROOT, TIMEOUT, Relay, eventually, on
from web import request

HISTORY = datetime(2024, 5, 1, tzinfo=UTC)
MINUTES = """CREATE MATERIALIZED VIEW minutes WITH (emit = 'on_close') AS
    SELECT window_start, count(*) AS n FROM tumble(s, at, INTERVAL '1 minute') GROUP BY window_start"""
RECOVER = "ALTER STREAM {0} SET (ahead = '5 minutes'); ALTER STREAM {0} RESET WATERMARK"


def at(second, start=HISTORY):
    return (start + timedelta(seconds=second)).isoformat().replace("+00:00", "Z")


def records(seconds, start=HISTORY):
    return [{"at": at(second, start)} for second in seconds]


def metric(server, name):
    """The values of a metric's samples."""
    text = request(server.address, "/metrics")[1]
    return [float(value) for value in re.findall(rf"^ticklane_{name}\{{.*\}} (\S+)$", text, re.MULTILINE)]


def overview(server):
    return json.loads(request(server.address, "/console/overview")[1])


def watermark(server, stream="s"):
    return server.status("stream", stream)[0]["watermark"]


def test_history_produced_into_a_live_topic_loses_no_row(env, kafka):
    topic, server, rows = kafka.create(5), env.start(), 20_000
    server.sql(f"CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time='at')}; {MINUTES}")
    server.await_status("source", "s", "healthy")

    def produce(partition, first):
        # Each partition starts when the one before has been read far ahead of it.
        time.sleep(0.3 * partition)
        # The last one ends earlier in event time, so the watermark gets to the end only once the whole topic is idle.
        further = [first + rows - 0.5] if partition < 4 else []
        kafka.send(topic, records([*range(first, first + rows), *further]), partition=partition)

    # The second round finds every partition idle.
    for first in [0, rows]:
        producers = [threading.Thread(target=produce, args=(partition, first)) for partition in range(5)]
        for producer in producers:
            producer.start()
        for producer in producers:
            producer.join(TIMEOUT)
        last = first + rows - 1
        eventually("all partitions to be idle", lambda last=last: watermark(server) == at(last)[:-1] + ".500Z")
        further = 4 * (first // rows)
        assert metric(server, "stream_late_rows_total") == [0]
        assert metric(server, "stream_rows_total") == [5 * (last + 1) + further + 4]
        assert server.rows("SELECT sum(n) FROM minutes") == [(5 * (last - last % 60) + further,)]
    assert server.rows("SELECT count(*) FROM dead_letters") == [(0,)]


def test_the_last_window_of_a_quiet_stream_closes_and_a_replay_closes_it_at_the_same_tick(env, kafka):
    env.set(checkpoint_interval="1h")
    topic, out, server = kafka.create(2), kafka.create(), env.start()
    kafka.send(topic, records([1, 2]))
    # A closed window fails in the view `closing`, and its dead letter has the time of that tick.
    server.sql(f"""
        CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time="at", advance_after="2 seconds", replay="topic")};
        CREATE STREAM direct (at TIMESTAMPTZ) WITH (event_time = 'at', advance_after = '2 seconds');
        {MINUTES};
        {MINUTES.replace("minutes", "direct_minutes").replace("(s,", "(direct,")};
        CREATE MATERIALIZED VIEW closing AS
            SELECT 1 / (n - n) FROM minutes UNION ALL SELECT 1 / (n - n) FROM direct_minutes;
        CREATE SINK out FROM minutes {on(out)};
        INSERT INTO direct VALUES ('{at(1)}')""")
    server.await_rows("SELECT n FROM minutes UNION ALL SELECT n FROM direct_minutes ORDER BY 1", [(1,), (2,)])
    closed = server.rows("SELECT failed_at, node FROM dead_letters ORDER BY 1")
    assert len(closed) == 2 and server.status("checkpoint", "last")[0]["state"] == "none"
    assert all(2 <= lag < 60 for lag in metric(server, "stream_watermark_lag_seconds"))

    server.kill()
    server = env.start(workers=3)
    assert server.rows("SELECT failed_at, node FROM dead_letters ORDER BY 1") == closed
    assert [value["n"] for value in kafka.await_values(out, 1)] == [2]


def test_a_source_that_is_paused_or_cut_off_is_not_quiet(env, kafka):
    relay, topic, connected = Relay(kafka.brokers), kafka.create(), threading.Event()
    relay.before = lambda _: connected.wait(TIMEOUT)
    connected.set()
    env.set(connections_shop_brokers=relay.address)
    server = env.start()
    kafka.send(topic, records([0]))
    server.sql(f"CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time='at')}; {MINUTES}")
    eventually("a watermark", lambda: watermark(server) == at(0))

    server.sql("ALTER SOURCE s PAUSE; ALTER STREAM s SET (advance_after = '3 seconds')")
    time.sleep(4)
    assert watermark(server) == at(0)
    connected.clear()
    server.sql("ALTER SOURCE s RESUME")
    kafka.send(topic, records([1]))
    time.sleep(3)
    assert watermark(server) == at(0) and "its lag is not current" in server.status("source", "s")[0]["detail"]
    connected.set()
    server.await_rows("SELECT n FROM minutes", [(2,)])


def test_a_row_far_ahead_is_named_and_a_reset_recovers(env, kafka):
    topic, server, now = kafka.create(2), env.start(), datetime.now(UTC).replace(microsecond=0)
    server.sql(f"""
        CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time="at", idle_timeout="1 second")};
        CREATE MATERIALIZED VIEW seen AS SELECT count(*) FROM s""")
    kafka.send(topic, records([0], now), partition=1)
    server.await_rows("SELECT * FROM seen", [(1,)])
    kafka.send(topic, records([20 * 3600], now), partition=1)
    server.await_status("warning", "s", "watermark_ahead")
    kafka.send(topic, records([1, 2, 3], now))
    warning = server.await_status("warning", "s", "3 of the last")["detail"]
    assert f"a row dated {at(20 * 3600, now)} at offset 1 of partition 1" in warning and "19h 59m ahead" in warning
    assert server.status("stream", "s")[0]["late_rows"] == 3 and server.command("status").returncode == 0
    assert metric(server, "stream_watermark_lag_seconds")[0] < -19 * 3600

    assert warning.endswith(RECOVER.format("s"))
    server.sql(RECOVER.format("s"))
    kafka.send(topic, records([4, 20 * 3600, 5], now))
    server.await_rows("SELECT * FROM seen", [(4,)])
    eventually("the watermark", lambda: watermark(server) == at(5, now))
    assert server.status("warning", "s") == []
    server.kill()
    server = env.start()
    assert (server.rows("SELECT * FROM seen"), watermark(server)) == ([(4,)], at(5, now))

    server.sql("INSERT INTO s SELECT now() - INTERVAL '1 hour' FROM range(10)")
    assert server.status("warning", "s")[0]["state"] == "mostly_late"
    server.sql("ALTER STREAM s SET (ahead = '1 day'); INSERT INTO s VALUES (now() + INTERVAL '20 hours')")
    server.await_status("warning", "s", "that a client wrote")


OVER = "OVER (PARTITION BY key ORDER BY sent"
SHAPES = {
    "tumbling": "SELECT key, window_end, count(*) AS n FROM tumble(commands, sent, INTERVAL '1 minute') GROUP BY 1, 2",
    "hopping": """SELECT window_end, max(delay), count(DISTINCT key)
        FROM hop(commands, sent, INTERVAL '1 minute', INTERVAL '2 minutes') GROUP BY 1""",
    "sessions": "SELECT key, window_end, count(*) FROM session(commands, sent, INTERVAL '15 seconds') GROUP BY 1, 2",
    "running": f"""SELECT key, sent, sum(delay) {OVER}) AS total, lag(delay) {OVER}) AS before, rank() {OVER}) AS place
        FROM commands""",
    "reranked": f"SELECT key, sent, max(total) {OVER} ROWS 1 PRECEDING) FROM running",
    "lagging": "SELECT sent, lag(total) OVER (ORDER BY sent) FROM running",
    "lowest": """SELECT * FROM (
        SELECT *, row_number() OVER (PARTITION BY date_trunc('minute', sent) ORDER BY total) AS n FROM running) WHERE n <= 2""",
    "peaks": "SELECT date_trunc('minute', sent), min(total), max(before) FROM running GROUP BY 1",
    "top": """SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY window_end ORDER BY n, key) AS place FROM tumbling)
        WHERE place <= 1""",
    "nearby": """SELECT a.key, a.sent, b.delay FROM commands a LEFT JOIN commands b
        ON a.key = b.key AND b.sent BETWEEN a.sent + INTERVAL '1 second' AND a.sent + INTERVAL '1 minute'""",
    "nearest": """SELECT a.sent, b.delay FROM commands a ASOF JOIN commands b
        MATCH_CONDITION (a.sent > b.sent) ON a.key = b.key""",
}


def test_views_and_graphs_go_on_when_the_watermark_falls(env, monkeypatch):
    # The program has a sink that writes files in its working folder.
    monkeypatch.chdir(env.folder)
    env.program = BINARY.parent / "examples/ledger"
    env.variables.update(LEDGER="every-state", LIFE_CYCLE="1", JOBS="1")
    server, start = env.start(), datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(hours=1)
    views = [f"{name} AS {query}" for name, query in SHAPES.items()]
    views += [
        f"{name}_closed WITH (emit = 'on_close') AS {SHAPES[name]}" for name in ["tumbling", "running", "nearest"]
    ]
    views += [f"tumbling_kept WITH (retention = '2 minutes') AS {SHAPES['tumbling']}"]
    server.sql(";".join(f"CREATE MATERIALIZED VIEW {view}" for view in views))

    def insert(seconds):
        row = "INSERT INTO commands VALUES ('{}', 'pass', 't', {}, '{}')"
        server.sql(";".join(row.format("ab"[second // 10 % 2], second % 7, at(second, start)) for second in seconds))

    insert([*range(0, 150, 10), 21 * 3600])
    server.sql("FLUSH; " + RECOVER.format("commands"))
    insert([*range(65, 600, 10), 1200])
    minute = f"window_end = '{at(360, start)}'"
    for _ in range(2):
        assert [line for line in overview(server)["lines"] if line["state"] in ("failed", "abnormal")] == []
        assert server.rows("SELECT node, reason FROM dead_letters WHERE node <> 'source numbers'") == []
        for view in ["tumbling", "tumbling_closed"]:
            assert server.rows(f"SELECT key, n FROM {view} WHERE {minute} ORDER BY 1") == [("a", 3), ("b", 3)]
        # A window that had closed with three rows of each key has started empty, and so has a second result.
        assert server.rows(f"SELECT n FROM tumbling WHERE window_end = '{at(120, start)}'") == [(3,)] * 4

        # The key `a` has the row that is far ahead, and its steps treat later rows like those of `b`.
        between = f"BETWEEN '{at(340, start)}' AND '{at(459, start)}' GROUP BY 1 ORDER BY 1"
        for output, column, count in [("windows", '"end"', 2), ("pairs", "sent", 24), ("firsts", "sent", 1)]:
            found = server.rows(f"SELECT key, count(*) FROM job_{output} WHERE {column} {between}")
            assert found == [("a", count), ("b", count)], output
        server.kill()
        server = env.start(workers=3)


def test_options_survive_a_checkpoint_a_kill_and_another_size(env, kafka):
    topic, script = kafka.create(2), env.folder / "job.sql"
    script.write_text(f"CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time='at')}; {MINUTES}")
    server = env.start("run", script)
    server.sql("""
        ALTER STREAM s SET (lateness = '10 seconds', idle_timeout = '1 hour', advance_after = '2 hours'); FLUSH;
        ALTER STREAM s SET (ahead = '1 minute')""")
    options = "lateness = '10 seconds', ahead = '1 minute', idle_timeout = '1 hour', advance_after = '2 hours'"
    kafka.send(topic, records([20]), partition=1)
    for workers in [1, 3]:
        kafka.send(topic, records([100 * workers]))
        eventually("the row", lambda server=server: server.status("source", "s")[0]["lag_records"] == 0)
        server.kill()
        server = env.start("run", script, workers=workers)
        assert options in str(server.rows("SHOW CREATE STREAM s"))
        stream = server.status("stream", "s")[0]
        assert (stream["watermark"], stream["held_by_partition"]) == (at(10), 1)
        server.sql("FLUSH")
    assert metric(server, "stream_watermark_partition") == [1]
    server.sql("ALTER STREAM s SET (idle_timeout = '0 seconds', advance_after = 'never')")
    eventually("the new rule", lambda: watermark(server) == at(290))

    server.sql("CREATE TABLE t (at TIMESTAMP); CREATE STREAM direct (at TIMESTAMP) WITH (event_time = 'at')")
    for statement, cause in [
        ("ALTER STREAM s SET (event_time = 'at')", "SET changes lateness"),
        ("ALTER STREAM s SET (lateness = '-1 second')", "not a fixed length of time"),
        ("ALTER STREAM s SET (advance_after = '0 seconds')", "write 'never'"),
        ("ALTER STREAM direct SET (idle_timeout = '1 second')", "partitions of a Kafka source"),
        ("ALTER TABLE t RESET WATERMARK", "has no event time"),
        ("CREATE STREAM u (at TIMESTAMP) WITH (advance_after = '1 second')", "need event_time"),
    ]:
        assert cause in server.sql_error(statement)


def test_a_stream_of_the_released_version_still_matches_its_script(env):
    fixtures = ROOT / "tests/fixtures"
    with tarfile.open(fixtures / "format-1-kafka/data.tar.gz") as archive:
        archive.extractall(env.folder, filter="data")
    # The folder has the name of its cluster, and its topics are on no broker here.
    del env.variables["TICKLANE_CLUSTER"], env.variables["TICKLANE_CONNECTIONS_SHOP_BROKERS"]
    env.set(shards=1)
    server = env.start("run", fixtures / "sql/kafka/1-connectors.sql")
    assert watermark(server, "purchases").startswith("2026-01-31")


def test_event_time_is_a_nested_field_or_an_expression(env, kafka):
    topic, server = kafka.create(), env.start()
    kafka.send(topic, [{"meta": {"ts": at(second)}, "ms": 1000 * second} for second in [1, 2, 61]] + [{}])
    columns = "(meta STRUCT<ts TIMESTAMPTZ>, ms BIGINT)"
    for name, value in [("nested", "meta.ts"), ("computed", "to_timestamp_millis(ms)")]:
        server.sql(f"""
            CREATE STREAM {name} {columns} {on(topic, event_time=value)};
            {MINUTES.replace("minutes", f"{name}_minutes").replace("s, at", f"{name}, event_time")}""")
        server.await_rows(f"SELECT n FROM {name}_minutes", [(2,)])
        server.await_rows(f"SELECT count(*) FROM dead_letters WHERE node = 'source {name}'", [(1,)])
    server.sql(server.rows("SHOW CREATE STREAM nested")[0][-1].replace("STREAM nested", "STREAM copy"))
    for options, cause in [
        (on(topic, event_time="meta.ts", replay="topic"), "use replay = 'log'"),
        (on(topic, event_time="ms + 1"), "TIMESTAMP or TIMESTAMPTZ"),
        (on(topic, event_time="meta.ts ms"), "neither a column nor an expression"),
        (on(topic, event_time="1+" * 1000 + "1"), "nested too deeply"),
        (on(topic, event_time="meta.missing"), "missing"),
    ]:
        assert cause in server.sql_error(f"CREATE STREAM refused {columns} {options}")


def test_a_paused_source_and_a_stuck_sink_show_their_lag(env, kafka):
    relay, topic, out = Relay(kafka.brokers), kafka.create(2), kafka.create()
    env.set(connections_shop_brokers=relay.address)
    server = env.start()
    server.sql(f"CREATE TABLE t (n BIGINT PRIMARY KEY) {on(topic)}; ALTER SOURCE t PAUSE")
    server.sql(f"CREATE SINK out FROM t {on(out)}")
    for partition in [0, 1]:
        values = [{"n": n} for n in range(partition, 5000, 2)]
        kafka.send(topic, values, partition=partition, timestamp=int(time.time() - 40) * 1000)
    source = eventually("the lag", lambda: [it for it in server.status("source", "t") if it["lag_ms"]])[0]
    assert source["lag_records"] == 5000 and 40_000 <= source["lag_ms"] < 40_000 + 1000 * TIMEOUT
    assert (metric(server, "source_lag_records"), metric(server, "source_paused")) == ([5000], [1])
    assert metric(server, "source_lag_seconds")[0] >= 40 and "5000" in server.command("status").stdout

    arrived, released = relay.hold("before", END_TRANSACTION)
    server.sql("ALTER SOURCE t RESUME")
    assert arrived.wait(TIMEOUT)
    eventually("the sink's lag", lambda: server.status("sink", "out")[0]["lag_ms"] >= 2000)
    assert metric(server, "sink_lag_seconds")[0] >= 2 and metric(server, "sink_waiting_bytes")[0] > 0
    assert next(it for it in overview(server)["vertices"] if it["name"] == "out")["lag_ms"] >= 2000
    released.set()

    lags = lambda: [
        (it["lag_ms"], it["lag_records"]) for it in server.status("source", "t") + server.status("sink", "out")
    ]
    eventually("both to catch up", lambda: lags() == [(0, 0), (0, None)])
    table = next(it for it in overview(server)["collections"] if it["name"] == "t")
    assert (table["rows"], table["written_rows"]) == (5000, 5000)


def test_a_cluster_passes_an_empty_partition_and_sums_its_counts(env, kafka):
    env.set(kafka_brokers=kafka.brokers, etcd_endpoints=env.variables["ETCD_ENDPOINTS"], store=env.folder / "store")
    topic = kafka.create(3)
    _, _, _, _, server = [env.start(role, workers=1) for role in ["coordinator", "worker", "worker", "proxy", "proxy"]]
    eventually("service", lambda: server.command("status").returncode == 0)
    for partition in [0, 1]:
        kafka.send(topic, records([partition, 60 + partition]), partition=partition)
    server.sql(f"CREATE STREAM s (at TIMESTAMPTZ) {on(topic, event_time='at', idle_timeout='2 seconds')}; {MINUTES}")
    eventually("the watermark", lambda: watermark(server) == at(61))
    server.sql("ALTER SOURCE s PAUSE")
    kafka.send(topic, records([0, 1, 2]), partition=2)
    assert {row["lag_records"] for row in server.status("source", "s")} == {3}
    server.sql("ALTER SOURCE s RESUME")
    server.await_status("stream", "s", "3 of 7 rows late")
    assert server.rows("SELECT n FROM minutes") == [(2,)]
