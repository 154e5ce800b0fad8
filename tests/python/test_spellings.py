"""UUIDs, computed columns, and Flink's spellings: through SQL, files and Kafka, against DuckDB and Python."""

import uuid
from collections import Counter

import duckdb
from topics import on

IDS = [uuid.uuid5(uuid.NAMESPACE_DNS, str(number)) for number in range(6)]


def spellings(value):
    return [str(value), str(value).upper(), value.hex, f"{{{value}}}", value.urn]


def test_a_uuid_is_one_value_however_it_is_spelled(env, kafka):
    source, sink, server = kafka.create(), kafka.create(), env.start()
    a, b, c, d, e, f = IDS
    server.sql(f"""
        CREATE TABLE t (id UUID PRIMARY KEY, other UUID, doc JSONB) {on(source)};
        CREATE TABLE texts (said TEXT);
        CREATE MATERIALIZED VIEW joined AS SELECT id, count(*) AS n FROM t JOIN texts ON said = id GROUP BY id""")
    for text in spellings(a):
        server.sql(f"INSERT INTO t (id) VALUES ('{text}'); INSERT INTO texts VALUES ('{text}')")
    kafka.send(source, [{"id": text} for text in [*spellings(b), *spellings(e), "no uuid"]])
    kafka.send(source, [(e.hex.upper().encode(), None)])
    csv, parquet = env.folder / "ids.csv", env.folder / "ids.parquet"
    csv.write_text("\n".join(["id", *spellings(c)]))
    duckdb.execute(f"COPY (SELECT UUID '{d}' AS id) TO '{parquet}'")
    for file in [csv, parquet]:
        loaded = server.command("load", "t", file)
        assert loaded.returncode == 0, loaded.stderr
    in_order = [(str(value),) for value in sorted([a, b, c, d])]
    server.await_rows("SELECT id FROM t ORDER BY id", in_order)
    assert "is not a valid UUID" in server.rows("SELECT reason FROM dead_letters")[0][0]

    server.sql(f"FLUSH; UPDATE t SET other = upper(id) WHERE id <> '{b.hex}'")
    server.kill()
    server = env.start(workers=3)
    assert server.rows("SELECT * FROM joined") == [(str(a), 5)]
    assert server.rows("DESCRIBE joined")[0][:2] == ("id", "UUID")
    duck = duckdb.connect()
    duck.execute("CREATE TABLE t (id UUID, other UUID)")
    duck.executemany("INSERT INTO t VALUES (?, ?)", [(a, a), (b, None), (c, c), (d, d)])
    upper = str(a).upper()
    for condition in [
        f"id = '{upper}'",
        f"other = '{upper}'",
        f"other IN ('{a.hex}', '{c.hex}')",
        f"id > '{upper}'",
        f"id BETWEEN '{upper}' AND '{upper}'",
        f"coalesce(other, '{f.hex}') = '{str(f).upper()}'",
        f"CASE WHEN other IS NULL THEN id END = '{b.hex}'",
        f"'{upper}' IN (SELECT other FROM t)",
        f"id = CAST('{c.hex}' AS UUID)",
        f"id = UUID '{upper}'",
        f"CAST(other AS TEXT) = '{upper}'",
        "id = other",
        f"CAST(id AS TEXT) = '{upper}'",
        "TRY_CAST('x' AS UUID) IS NULL",
    ]:
        query = f"SELECT CAST(id AS TEXT) FROM t WHERE {condition} ORDER BY id"
        assert server.rows(query) == duck.execute(query).fetchall(), condition
    for query, count in [
        ("SELECT count(DISTINCT CAST(said AS UUID)) FROM texts", 1),
        ("SELECT count(*) FROM (SELECT id FROM t UNION SELECT said FROM texts)", 4),
        ("SELECT count(*) FROM t JOIN (SELECT said AS id FROM texts) x USING (id)", 5),
        ("SELECT count(*) FROM t WHERE id IN (SELECT upper(said) FROM texts)", 1),
        (
            f"SELECT count(DISTINCT p) FROM (SELECT lag(id, 4, '{upper}') OVER (ORDER BY id) p FROM t) WHERE p = '{a}'",
            1,
        ),
    ]:
        assert server.rows(f"CREATE OR REPLACE MATERIALIZED VIEW v AS {query}; SELECT * FROM v") == [(count,)], query
        assert server.rows(query) == [(count,)], query

    server.sql(f"CREATE SINK copy AS SELECT id FROM joined {on(sink)}")
    assert kafka.await_values(sink, 1) == [{"id": str(a)}]
    raw = kafka.create()
    kafka.send(raw, [a.bytes, b.hex.upper().encode()])
    server.sql(f"CREATE TABLE raw (id UUID) {on(raw, format='raw')}")
    server.await_rows("SELECT id FROM raw ORDER BY id", sorted([(str(a),), (str(b),)]))
    server.sql("CREATE TABLE made (id UUID PRIMARY KEY DEFAULT gen_random_uuid(), n INT)")
    assert server.rows("INSERT INTO made (n) VALUES (1), (2); SELECT count(*) FROM made") == [(2,)]
    for script, words in [
        ("INSERT INTO t (id) VALUES ('abc')", '"abc" is not a valid UUID'),
        ("SELECT * FROM t WHERE id = 'abc'", '"abc" is not a valid UUID'),
        ("SELECT * FROM t WHERE id = 1", "not from BIGINT"),
        ("CREATE TABLE nested (ids UUID[])", "cannot hold a UUID"),
        ("SELECT CAST(['a'] AS UUID[])", "cannot hold a UUID"),
    ]:
        assert words in server.sql_error(script)


def test_computed_columns_follow_every_write(env, kafka):
    topic, server = kafka.create(), env.start()
    server.sql(f"""
        CREATE TABLE t (id INT PRIMARY KEY, share AS 100 / n, n INT, m INT,
                        sum BIGINT GENERATED ALWAYS AS (n + m) STORED) {on(topic)};
        INSERT INTO t VALUES (1, 5, 1), (2, 10, NULL)""")
    kafka.send(topic, [{"id": 3, "n": 0}, {"id": 4, "n": 4, "m": 2, "share": "ignored"}])
    file = env.folder / "rows.csv"
    file.write_text("id,n,m\n5,20,3\n")
    assert server.command("load", "t", file).returncode == 0
    server.await_rows("SELECT count(*) FROM t", [(4,)])
    assert "column share" in server.rows("SELECT reason FROM dead_letters")[0][0]
    server.sql("FLUSH; UPDATE t SET n = m, m = n WHERE id IN (1, 4); UPDATE t SET m = 7 WHERE id = 2")
    server.kill()
    server = env.start()
    server.sql("INSERT INTO t (id, n, m) SELECT 6, 50, 1")
    inputs = [(1, 1, 5), (2, 10, 7), (4, 2, 4), (5, 20, 3), (6, 50, 1)]
    assert server.rows("SELECT * FROM t ORDER BY id") == [(key, 100 // n, n, m, n + m) for key, n, m in inputs]

    ((statement,),) = server.rows("SHOW CREATE TABLE t")
    assert server.rows(f"DROP TABLE t; {statement}; SHOW CREATE TABLE t") == [(statement,)]
    for script, words in [
        ("INSERT INTO t VALUES (7, 1, 1), (8, 0, 1)", "row 2: column share"),
        ("INSERT INTO t (id, share) VALUES (7, 1)", "is computed"),
        ("UPDATE t SET share = 1", "is computed"),
        ("CREATE TABLE bad (a INT, b AS a, c AS b)", "neither computed nor generated"),
        ("CREATE TABLE bad (a INT, b AS now())", "DEFAULT now()"),
        ("CREATE TABLE bad (a INT, b AS PROCTIME())", "DEFAULT now()"),
        ("CREATE TABLE bad (a INT, b AS a, PRIMARY KEY (b))", "cannot be in the key"),
        (f"CREATE STREAM bad (a INT, b AS a) {on(topic, replay='topic')}", "read in place"),
        (
            "CREATE TABLE large (a INT, b AS repeat('x', a)); INSERT INTO large SELECT 50000000 FROM range(1000)",
            "take over 256 MiB",
        ),
    ]:
        assert words in server.sql_error(script)


def test_flinks_ddl_and_window_functions(env, kafka):
    topic, server = kafka.create(), env.start()
    windows = {
        "tumbled": "TUMBLE(TABLE bids, DESCRIPTOR(ts), INTERVAL '10' SECOND)",
        "hopped": "HOP(DATA => TABLE bids, TIMECOL => DESCRIPTOR(ts), SIZE => INTERVAL '10' SECONDS, "
        "SLIDE => INTERVAL '5' SECONDS)",
        "cumulated": "CUMULATE(TABLE default.bids, DESCRIPTOR(ts), INTERVAL '5' SECOND, INTERVAL '20' SECOND)",
        "sessions": "SESSION(TABLE bids PARTITION BY who, DESCRIPTOR(ts), INTERVAL '6' SECOND)",
    }
    script = f"""CREATE STREAM bids (
        who STRING, seconds BIGINT, extra ROW<tags ARRAY<STRING>, more MAP<STRING, ARRAY<ROW<n INT>>>>,
        ts AS to_timestamp_seconds(seconds), WATERMARK FOR ts AS ts - INTERVAL '4' SECOND) {on(topic)};"""
    for name, call in windows.items():
        script += f"""CREATE MATERIALIZED VIEW {name} WITH (emit = 'on_close') AS
            SELECT who, to_unixtime(window_start) AS a, to_unixtime(window_end) AS b, count(*) AS n
            FROM TABLE({call}) GROUP BY window_start, window_end, who;"""
    server.sql(script)
    assert server.rows("DESCRIBE bids")[2][1] == "STRUCT<tags TEXT[], more MAP(TEXT, STRUCT<n INT>[])>"
    bids = [("ab"[second % 2], second) for second in [0, 2, 5, 9, 10, 19, 20, 21, 33]]
    kafka.send(topic, [{"who": who, "seconds": second} for who, second in bids[:4]])
    server.await_rows("SELECT * FROM cumulated", [("a", 0, 5, 2)])
    server.sql("FLUSH")
    server.kill()
    server = env.start(workers=3)
    kafka.send(topic, [{"who": who, "seconds": second} for who, second in [*bids[4:], ("z", 1000)]])

    spans = {
        "tumbled": [(start, start + 10) for start in range(0, 40, 10)],
        "hopped": [(start, start + 10) for start in range(-5, 40, 5)],
        "cumulated": [(start, start + size) for start in [0, 20] for size in [5, 10, 15, 20]],
    }
    for name, edges in spans.items():
        counts = Counter((who, start, end) for who, second in bids for start, end in edges if start <= second < end)
        server.await_rows(f"SELECT * FROM {name} ORDER BY 1, 2, 3", sorted((*key, n) for key, n in counts.items()))
    sessions = [("a", 0, 8, 2), ("a", 10, 16, 1), ("a", 20, 26, 1), ("b", 5, 15, 2), ("b", 19, 27, 2), ("b", 33, 39, 1)]
    server.await_rows("SELECT * FROM sessions ORDER BY 1, 2", sessions)

    of_value = "SELECT sum(CASE value WHEN 1 THEN 5 ELSE 0 END), bool_or(NOT value IN (0, 1)) FROM range(3)"
    assert server.rows(of_value) == [(5, True)]
    assert server.rows("SELECT row FROM (SELECT 1 AS row, 2 AS map) WHERE row < map") == [(1,)]
    view = "CREATE MATERIALIZED VIEW bad AS SELECT count(*) FROM TABLE({}) GROUP BY window_start"
    for script, words in [
        (view.format(windows["sessions"]), "the columns of its PARTITION BY"),
        (view.format("TUMBLE(TABLE bids, ts, INTERVAL '1' DAY)"), "DESCRIPTOR(time_column), size"),
        (view.format("TUMBLE(TABLE bids, DESCRIPTOR(ts), INTERVAL '1' DAY, INTERVAL '1' HOUR)"), "is written as"),
        (view.format(windows["cumulated"].replace("20", "12")), "whole number of steps"),
        ("SELECT * FROM TABLE(TUMBLE(TABLE", "is written as"),
        ("CREATE TABLE bad (ts TIMESTAMP(3), WATERMARK FOR ts AS ts)", "write CREATE STREAM"),
        ("CREATE STREAM bad (ts TIMESTAMP(3), WATERMARK FOR ts AS now())", "a watermark is written as"),
    ]:
        assert words in server.sql_error(script)
