"""Backfills views, sinks and graphs from their topics, while the live job goes on."""

from datetime import UTC, datetime, timedelta

import duckdb
import pyarrow
import pytest
from confluent_kafka import TopicPartition
from topics import BINARY, TIMEOUT, Load, compacted, eventually, on

START_MS = 1_700_000_000_000
STREAM = "CREATE STREAM clicks (k BIGINT NOT NULL, t TIMESTAMP NOT NULL)"
WINDOWS = """SELECT k, CAST(date_part('epoch', window_start) AS BIGINT) AS second, count(*) AS n
             FROM tumble(clicks, t, '10 seconds') GROUP BY k, window_start"""


def click(n):
    return n % 3, {"k": n % 7, "t": START_MS + 10 * n}


def start_live_job(env, kafka, history, **options):
    topic = kafka.create(3)
    load = Load(kafka, topic, click)
    load.produce(history)
    server = env.start()
    source = on(topic, event_time="t", lateness="5 seconds", **options)
    server.sql(f"{STREAM} {source}; CREATE MATERIALIZED VIEW live AS SELECT count(*) FROM clicks")
    return server, load


@pytest.mark.parametrize("replay", ["log", "topic"])
def test_windows_that_are_backfilled_through_kills_equal_duckdb(env, kafka, replay):
    env.set(checkpoint_interval="500ms")
    history = 90_000
    server, load = start_live_job(env, kafka, history, start="latest", replay=replay)
    hidden = 'ALTER SOURCE "windows (backfill from clicks)"'
    with load:
        notice = server.sql(
            f"CREATE MATERIALIZED VIEW windows WITH (backfill = 'earliest') AS {WINDOWS}; {hidden} PAUSE"
        )
        assert "being backfilled" in notice
        assert " offsets" in server.await_status("build", "windows", f"backfilling from topic {load.topic}")["detail"]
        assert [(row[0], row[4]) for row in server.rows("SHOW VIEWS")] == [
            ("live", "running"),
            ("windows", "backfilling"),
        ]
        server.sql(f"FLUSH; {hidden} RESUME")
        eventually("some history", lambda: server.rows("SELECT * FROM windows LIMIT 1"))
        for workers in [3, 1]:
            server.kill()
            server = env.start(workers=workers)
        eventually("the hand-over", lambda: not server.status("build", "windows"))
    load.produce(300)

    server.await_rows("SELECT * FROM live", [(len(load.values) - history,)])
    connection = duckdb.connect()
    connection.register("clicks", pyarrow.Table.from_pylist(load.values))
    expected = connection.sql("SELECT k, t // 10000 * 10, count(*) FROM clicks GROUP BY ALL ORDER BY ALL").fetchall()
    assert server.rows("SELECT * FROM windows ORDER BY k, second") == expected
    assert server.rows("SELECT * FROM dead_letters") == []


def test_a_sink_gets_history_from_a_time_and_a_backfill_can_be_dropped(env, kafka):
    topic, output = kafka.create(), kafka.create()
    now = datetime.now(UTC)
    for n in range(4):
        kafka.send(topic, [{"k": n, "t": START_MS}], timestamp=int(now.timestamp() - 60 * (4 - n)) * 1000)
    server = env.start()
    server.sql(f"{STREAM} {on(topic, start='latest')}")
    server.sql(
        f"CREATE SINK out AS SELECT k FROM clicks {on(output, backfill=(now - timedelta(seconds=150)).isoformat())}"
    )
    kafka.send(topic, [{"k": 4, "t": START_MS}])
    assert kafka.await_values(output, 3) == [{"k": 2}, {"k": 3}, {"k": 4}]

    create = "CREATE MATERIALIZED VIEW n WITH (backfill = 'earliest') AS SELECT count(*) FROM clicks"
    server.sql(f'{create}; ALTER SOURCE "n (backfill from clicks)" PAUSE')
    assert "cannot be reset until" in server.sql_error("ALTER SOURCE clicks RESET")
    server.sql("DROP MATERIALIZED VIEW n")
    eventually("the end of the backfills", lambda: "backfill" not in server.command("status").stdout)
    server.sql(
        "CREATE MATERIALIZED VIEW n AS SELECT count(*) FROM clicks; ALTER MATERIALIZED VIEW n BACKFILL FROM '0:1'"
    )
    server.await_rows("SELECT * FROM n", [(4,)])


def test_a_row_that_was_far_ahead_makes_no_history_late(env, kafka):
    topic, rows, now_ms = kafka.create(), 30_000, int(datetime.now(UTC).timestamp() * 1000)
    then_ms = now_ms - 3_600_000
    # The history is too large for one tick, so the first row's time could become the watermark.
    history = [{"k": 0, "t": now_ms - 60_000}] + [{"k": 1, "t": then_ms, "padding": "x" * 2000}] * rows
    kafka.send(topic, history, timestamp=then_ms)
    server = env.start()
    server.sql(f"{STREAM} {on(topic, start='latest', event_time='t', lateness='2 seconds', ahead='5 seconds')}")
    server.sql("CREATE MATERIALIZED VIEW live AS SELECT count(*) FROM clicks")
    kafka.send(topic, [{"k": 2, "t": now_ms}])
    eventually("a watermark", lambda: server.status("stream", "clicks")[0]["watermark"])
    server.sql(f"CREATE MATERIALIZED VIEW windows WITH (backfill = 'earliest') AS {WINDOWS}")
    eventually("the hand-over", lambda: not server.status("build", "windows"))
    assert server.rows("SELECT k, n FROM windows ORDER BY k") == [(0, 1), (1, rows), (2, 1)]


def test_history_that_is_gone_is_named(env, kafka):
    server, load = start_live_job(env, kafka, 30)
    server.await_rows("SELECT * FROM live", [(30,)])
    for deletion in kafka.admin.delete_records([TopicPartition(load.topic, 1, 4)]).values():
        deletion.result(TIMEOUT)
    create = "CREATE MATERIALIZED VIEW n WITH (backfill = '{}') AS SELECT count(*) FROM clicks"
    for start in ["earliest", "2001-01-01T00:00:00Z"]:
        assert "no longer has offsets 0 to 3 of partition 1" in server.sql_error(create.format(start))
    assert "a backfill starts at" in server.sql_error(create.format("yesterday"))
    assert "reads no stream" in server.sql_error(create.format("earliest").replace("clicks", "live"))
    server.sql(create.format("retained"))
    server.await_rows("SELECT * FROM n", [(26,)])


def test_a_new_graph_gets_the_history_that_its_stream_has_passed(env, private_kafka):
    kafka = private_kafka
    for topic in ["purchases", "totals"]:
        kafka.delete(topic)
        kafka.create(2, topic)
    env.set(connections_shop_brokers=kafka.brokers)
    load = Load(kafka, "purchases", lambda n: (n % 2, {"customer": f"c{n % 4}", "cents": 1}))
    load.produce(4000)
    server = env.start()
    server.sql(
        f"""CREATE STREAM purchases (customer TEXT NOT NULL, cents BIGINT NOT NULL) {on("purchases", format="json")};
            CREATE MATERIALIZED VIEW live AS SELECT count(*) FROM purchases"""
    )
    server.await_rows("SELECT * FROM live", [(4000,)])
    server.terminate()

    env.program, env.variables["TOTALS_BACKFILL"] = BINARY.parent / "examples/totals", "earliest"
    with load:
        env.start().kill()
        server = env.start(workers=3)
        eventually("the hand-over", lambda: not server.status("build", "shop"))
    each = len(load.values) // 4
    assert len(kafka.await_records("totals", len(load.values))) == len(load.values)
    expected = {f"c{n}": {"customer": f"c{n}", "purchases": each, "cents": each} for n in range(4)}
    assert compacted(kafka.read("totals")) == expected
    assert server.rows("SELECT * FROM live") == [(len(load.values),)]
