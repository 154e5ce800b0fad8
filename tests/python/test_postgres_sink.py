"""PostgreSQL sinks on a real server, as psycopg and psql see their tables. `test_sink_faults.py` has the kills."""

import os
import shutil
import threading
import uuid

import psycopg
import pytest
from destinations import AWKWARD, EVERY_TYPE, TYPED_COLUMNS, TYPED_VALUES, await_equal, literal, with_options
from topics import eventually


@pytest.fixture
def schema(postgres):
    name = f"s{uuid.uuid4().hex}"
    postgres.sql(f"CREATE SCHEMA {name}")
    return name


@pytest.fixture
def server(env, postgres):
    env.set(connections_warehouse_postgres_url=postgres.url)
    return env.start()


def into(table, **options):
    return with_options(connector="postgres", connection="warehouse", table=table, **options)


def test_every_type_arrives_and_names_and_values_stay_text(server, postgres, schema):
    name = "a\"; DROP TABLE x; --'.b"
    quoted = '"' + name.replace('"', '""') + '"'
    server.sql(f"""
        CREATE TABLE t ({quoted} TEXT PRIMARY KEY, {TYPED_COLUMNS});
        INSERT INTO t VALUES ({literal(AWKWARD)}, {TYPED_VALUES});
        CREATE SINK s FROM t {into(name, schema=schema)};
        INSERT INTO t ({quoted}) VALUES ('nulls')""")
    rows = lambda columns="*": postgres.rows(f"SELECT {columns} FROM {schema}.{quoted} ORDER BY {quoted}")
    await_equal(rows, [(AWKWARD, *[value for _, _, value in EVERY_TYPE]), ("nulls", *[None] * len(EVERY_TYPE))])

    json = "c" + str([data_type for data_type, _, _ in EVERY_TYPE].index("JSON"))
    server.sql(f"""
        DELETE FROM t WHERE {quoted} <> 'nulls';
        UPDATE t SET {json} = 'null';
        INSERT INTO t ({quoted}, {json}) VALUES ('z' || chr(0) || '\\u0000', '["\\u0000", "\\\\u0000"]')""")
    expected = [("nulls", "null"), ("z\ufffd\\u0000", '["\ufffd", "\\\\u0000"]')]
    await_equal(lambda: rows(f"{quoted}, {json}::text"), expected)
    assert server.rows("SHOW SINKS")[0][:3] == ("s", name, 1)


def test_an_existing_table_keeps_its_other_columns_and_a_bad_row_stalls_the_sink_until_it_fits(
    server, postgres, schema
):
    table = f"{schema}.people"
    postgres.sql(f"CREATE TABLE {table} (note text DEFAULT 'new', name varchar(3), id int PRIMARY KEY)")
    postgres.sql(f"INSERT INTO {table} VALUES ('kept', 'old', 1), ('other', 'x', 9)")
    server.sql(f"""
        CREATE STREAM seen (id BIGINT, name TEXT, age INT);
        CREATE SINK s AS SELECT id, name FROM seen {into(table, key="id")};
        INSERT INTO seen VALUES (1, 'a', 1), (2, 'b', 2), (1, 'c', 3)""")
    rows = lambda: postgres.sql(f"SELECT * FROM {table} ORDER BY id")
    await_equal(rows, ["kept|c|1", "new|b|2", "other|x|9"])

    server.sql("INSERT INTO seen VALUES (3, 'ok', 0), (2, 'long', 0)")
    server.await_status("sink", "s", "value too long")
    assert rows() == ["kept|c|1", "new|b|2", "other|x|9"]
    postgres.sql(f"ALTER TABLE {table} ALTER name TYPE text")
    await_equal(rows, ["kept|c|1", "new|long|2", "new|ok|3", "other|x|9"])

    replace = f"CREATE OR REPLACE SINK s FROM seen {into(table, key='id')}"
    postgres.sql(server.sql_error(replace).split("run ")[1].split(";")[0])
    server.sql(replace)
    eventually(
        "the promotion",
        lambda: "age" in server.rows("SHOW CREATE SINK s")[0][-1] or "*" in server.rows("SHOW CREATE SINK s")[0][-1],
    )
    server.sql("INSERT INTO seen VALUES (3, 'aged', 30)")
    await_equal(lambda: rows()[2], "new|aged|3|30")

    postgres.sql(f"DELETE FROM {schema}.ticklane_sink_progress")
    server.sql("INSERT INTO seen VALUES (4, 'late', 0)")
    server.await_status("sink", "s", "has lost the sink's progress")
    server.sql("DROP SINK s; FLUSH")
    assert len(rows()) == 4


def test_what_would_stall_a_sink_is_refused_and_leaves_nothing(server, postgres, schema):
    postgres.sql(f"""SET search_path = {schema};
        CREATE TABLE no_index (k int, v float8);
        CREATE TABLE whole (k int PRIMARY KEY, v int);
        CREATE TABLE more (k int PRIMARY KEY, v float8, needed text NOT NULL);
        CREATE TABLE deferred (k int PRIMARY KEY DEFERRABLE, v float8);
        CREATE UNLOGGED TABLE volatile (k int PRIMARY KEY, v float8);
        CREATE TABLE fewer (k int PRIMARY KEY)""")
    server.sql("CREATE TABLE t (k INT PRIMARY KEY, v DOUBLE)")
    to = lambda table, **options: into(table, schema=schema, **options)
    by_url = lambda url: with_options(connector="postgres", url=url, table="t")
    for definition, words in [
        (f"FROM t {to('no_index')}", "no unique or exclusion constraint"),
        (f"FROM t {to('whole')}", "is DOUBLE in the sink, and integer"),
        (f"FROM t {to('more')}", '"needed"'),
        (f"FROM t {to('fewer')}", 'ADD COLUMN "v" double precision'),
        (f"FROM t {to('deferred')}", "DEFERRABLE"),
        (f"FROM t {to('volatile')}", "unlogged"),
        (f"FROM t {to('n' * 64)}", "1 to 63 bytes"),
        (f"FROM t {to('new', mode='append')}", "can change or lose rows"),
        (f"FROM t {to('new', topic='x')}", "option topic is not known"),
        (f"FROM t {into('nowhere.new')}", 'schema "nowhere" does not exist'),
        (f"AS SELECT v FROM t {to('new')}", "no columns that are known to be unique"),
        (f"AS SELECT count(*) AS n FROM t {to('new')}", "select a constant"),
        (f"AS SELECT v, count(*) AS n FROM t GROUP BY v {to('new')}", "cannot be in a key"),
        (f"FROM t {by_url(postgres.url.replace('test@', 'test:sesame@'))}", "would be logged"),
        (f"FROM t {by_url('postgresql://test@127.0.0.1:1/postgres')}", "refused"),
    ]:
        error = server.sql_error(f"CREATE SINK s {definition}")
        assert words in error and "debezium" not in error, definition
    assert server.rows("SHOW SINKS") == []
    assert postgres.sql(f"SELECT count(*) FROM pg_tables WHERE schemaname = '{schema}'") == ["6"]

    server.sql(
        f"CREATE SINK s AS SELECT 1 AS id, count(*) AS n FROM t {to('new', key='id')}; INSERT INTO t VALUES (1, 1)"
    )
    await_equal(lambda: postgres.sql(f"SELECT * FROM {schema}.new"), ["1|1"])


def test_constraints_are_checked_once_a_transactions_changes_are_all_applied(server, postgres, schema):
    table = f"{schema}.staff"
    postgres.sql(f"""CREATE TABLE {table} (
        id int PRIMARY KEY, boss int REFERENCES {table} ON DELETE CASCADE, desk int UNIQUE, badge int UNIQUE DEFERRABLE)""")
    server.sql(f"""
        CREATE TABLE t (id INT PRIMARY KEY, boss INT, desk INT, badge INT);
        INSERT INTO t VALUES (1, NULL, 1, 1), (2, 1, 2, 2), (3, 2, 3, 3);
        CREATE SINK s AS SELECT * FROM t WHERE desk > 0 {into(table)}""")
    rows = lambda: postgres.sql(f"SELECT * FROM {table} ORDER BY id")
    await_equal(rows, ["1||1|1", "2|1|2|2", "3|2|3|3"])
    # In one tick, the boss leaves, the next takes that desk, and two swap their badges.
    server.sql("INSERT INTO t VALUES (1, NULL, 0, 1), (2, NULL, 1, 3), (3, 2, 3, 2)")
    await_equal(rows, ["2||1|3", "3|2|3|2"])


def test_a_dropped_sink_that_is_behind_does_not_overwrite_its_successor(server, postgres, schema):
    table = f"{schema}.t"
    create = f"CREATE SINK s FROM t {into(table)}"
    server.sql(f"CREATE TABLE t (id INT PRIMARY KEY, v INT); INSERT INTO t VALUES (1, 0), (2, 0); {create}; FLUSH")
    with psycopg.connect(postgres.url) as connection:
        connection.execute(f"SELECT FROM {table} WHERE id = 1 FOR UPDATE")
        server.sql("UPDATE t SET v = 1 WHERE id = 1")
        eventually("the sink to wait", lambda: postgres.sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
        unlock = threading.Timer(2, connection.commit)
        unlock.start()
        server.sql(f"UPDATE t SET v = 2 WHERE id = 2; DROP SINK s; UPDATE t SET v = 3 WHERE id = 2; {create}")
        unlock.join()
    server.sql("FLUSH")
    assert postgres.sql(f"SELECT * FROM {table} ORDER BY id") == ["1|1", "2|3"]


def test_a_tick_of_many_statements_commits_whole(server, postgres, schema):
    server.sql(f"""
        CREATE TABLE t (k BIGINT PRIMARY KEY, v TEXT);
        CREATE SINK s FROM t {into(f"{schema}.t")};
        INSERT INTO t SELECT value, repeat('x', CASE WHEN value = 7 THEN 500000 ELSE 500 END) FROM range(12000)""")
    totals = lambda: postgres.sql(f"SELECT count(*), sum(length(v)) FROM {schema}.t HAVING count(*) > 0")
    assert eventually("rows", totals) == [f"12000|{11999 * 500 + 500000}"]
    server.sql(
        f"CREATE SINK keys AS SELECT v || k AS name FROM t GROUP BY 1 HAVING max(k) <> 7 {into(f'{schema}.keys')}"
    )
    server.sql("UPDATE t SET v = repeat('y', 500) WHERE k < 6000; FLUSH")
    assert postgres.sql(f"SELECT left(name, 1), count(*) FROM {schema}.keys GROUP BY 1 ORDER BY 1") == [
        "x|6000",
        "y|5999",
    ]


def test_a_password_and_a_certificate_are_checked(env, postgres, schema):
    data = postgres.folder / "data"
    for name, variable in [("server.crt", "KAFKA_CERT_FILE"), ("server.key", "KAFKA_KEY_FILE")]:
        shutil.copy(os.environ[variable], data / name)
        (data / name).chmod(0o600)
        shutil.chown(data / name, data.owner())
    rules = f"hostssl all {schema} all scram-sha-256\nhost all {schema} all reject\n"
    (data / "pg_hba.conf").write_text(rules + (data / "pg_hba.conf").read_text())
    postgres.sql(f"""
        CREATE ROLE {schema} LOGIN PASSWORD 'open sesame'; ALTER SCHEMA {schema} OWNER TO {schema};
        ALTER SYSTEM SET ssl = on; SELECT pg_reload_conf()""")
    eventually("TLS", lambda: postgres.sql("SHOW ssl") == ["on"])
    url = postgres.url.replace("test@", f"{schema}@")
    logins = {
        "good": (f"?sslmode=verify-full&sslrootcert={os.environ['KAFKA_CA_FILE']}", "open sesame", None),
        "default": ("", "open sesame", None),
        "unknown": ("?sslmode=verify-full", "open sesame", "certificate verify failed"),
        "plain": ("?sslmode=disable", "open sesame", "no encryption"),
        "wrong": ("", "shut sesame", "password authentication failed"),
    }
    for name, (parameters, password, _) in logins.items():
        env.set(
            **{f"connections_{name}_postgres_url": url + parameters, f"connections_{name}_postgres_password": password}
        )
    server = env.start()
    server.sql("CREATE TABLE t (k INT PRIMARY KEY); INSERT INTO t VALUES (1)")
    for name, (_, _, refusal) in logins.items():
        create = f"CREATE SINK s_{name} FROM t {with_options(connector='postgres', connection=name, table=f't_{name}')}"
        if refusal:
            error = server.sql_error(create)
            assert refusal in error and "sesame" not in error
        else:
            server.sql(create)
            await_equal(lambda name=name: postgres.sql(f"SELECT * FROM {schema}.t_{name}"), ["1"])
    assert "sesame" not in server.log.read_text()
