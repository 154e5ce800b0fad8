"""Tables that Debezium feeds: by records in the shapes that it writes, and with REAL_DEBEZIUM=1 by the real one."""

import base64
import json
import os
import random
from datetime import UTC, datetime, time
from decimal import Decimal

import pytest
from debezium import Debezium
from topics import eventually, on

LEFT_OUT = "__debezium_unavailable_value"
LEFT_OUT_BYTES = base64.b64encode(LEFT_OUT.encode()).decode()
# A type, a value as Debezium writes it with no schema, that value as it is read back, and the placeholder.
LARGE = [
    ("TEXT NOT NULL", "text", "text", LEFT_OUT),
    ("JSON NOT NULL", '{"theme": "dark"}', {"theme": "dark"}, LEFT_OUT),
    ("BYTEA", "AP8=", "00ff", LEFT_OUT_BYTES),
    ("BIGINT[]", [1, 2], [1, 2], list(LEFT_OUT.encode())),
    ("DATE[]", [1], ["1970-01-02"], list(LEFT_OUT.encode())),
    ("TEXT[]", ["a"], ["a"], [LEFT_OUT]),
    ("JSON[]", ["7", '"7"'], ["7", '"7"'], [LEFT_OUT]),
    ("BYTEA[]", ["AP8="], ["00ff"], [LEFT_OUT_BYTES]),
    ("TEXT[]", ["a UUID"], ["a UUID"], ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"]),
    ("MAP(TEXT, TEXT)", '{"a":"b"}', {"a": "b"}, f'{{"{LEFT_OUT}":"{LEFT_OUT}"}}'),
    ("VECTOR(2) NOT NULL", [1, 2], [1, 2], list(map(float, LEFT_OUT.encode()))),
]


def change(op, **row):
    return {"id": row["id"]}, {"before" if op == "d" else "after": row, "op": op, "source": {}}


def move(kafka, topic, old, new):
    """Sends the first two of the three records of a change of key."""
    headers = [("__debezium.newkey", json.dumps({"id": new}))]
    kafka.send(topic, [change("d", id=old), ({"id": old}, None)], headers=headers)


def reasons(server):
    return [reason for (reason,) in server.rows("SELECT reason FROM dead_letters")]


def test_values_that_are_left_out_stay_through_kills_and_changes_of_key(env, kafka):
    topic, server = kafka.create(), env.start()
    given, left_out = ({f"c{n}": column[part] for n, column in enumerate(LARGE)} for part in (1, 3))
    columns = ", ".join(f"c{n} {column[0]}" for n, column in enumerate(LARGE))
    row = lambda key, n: (key, n, *(column[2] for column in LARGE), 4 * n)
    # These are read together.
    kafka.send(topic, [change("c", id=1, n=1, **given), change("u", id=1, n=2, **left_out)])
    server.sql(f"""CREATE TABLE t (id INT PRIMARY KEY, n INT, {columns}, size AS n * length(c0))
        {on(topic, envelope="debezium")}""")
    server.await_rows("SELECT * FROM t", [row(1, 2)])
    kafka.send(topic, [change("u", id=1, n=3, **left_out)])
    server.await_rows("SELECT * FROM t", [row(1, 3)])

    move(kafka, topic, 1, 2)
    server.await_rows("SELECT * FROM t", [row(2, 3)])
    server.sql("FLUSH")
    server.kill()
    kafka.send(topic, [change("c", id=2, n=4, **left_out)])
    move(kafka, topic, 2, 3)
    kafka.send(topic, [change("c", id=3, n=5, **left_out)])
    server = env.start(workers=1)
    server.await_rows("SELECT * FROM t", [row(3, 5)])
    assert reasons(server) == []

    fillers = {"c0": "", "c1": "", "c10": []}
    kafka.send(topic, [change("d", id=3, **fillers), change("u", id=3, n=6, **left_out)])
    server.await_rows("SELECT count(*) FROM dead_letters", [(1,)])
    assert "column c0" in reasons(server)[0] and "REPLICA IDENTITY FULL" in reasons(server)[0]
    assert server.rows("SELECT * FROM t") == []


def test_a_cluster_completes_rows_by_a_key_of_two_columns_unless_they_outgrow_a_message(env, kafka):
    env.set(kafka_brokers=kafka.brokers, etcd_endpoints=os.environ["ETCD_ENDPOINTS"], store=env.folder / "store")
    env.set(log_message_bytes_max=100_000)
    _, server, *_ = (env.start(role, workers=1) for role in ["coordinator", "proxy", "worker", "worker"])
    eventually("service", lambda: server.command("status").returncode == 0)
    topic, keys, query = kafka.create(), range(20), "SELECT id, length(a), length(b) FROM t ORDER BY id"
    server.sql(f"""CREATE TABLE t (a TEXT, id INT, shop TEXT, b TEXT, PRIMARY KEY (shop, id))
        {on(topic, envelope="debezium")}""")
    kafka.send(topic, [change("c", id=key, shop="é", a="x" * (60_000 - key), b="") for key in keys])
    server.await_rows(query, [(key, 60_000 - key, 0) for key in keys])
    kafka.send(topic, [change("u", id=key, shop="é", a=LEFT_OUT, b="y" * (key or 60_000)) for key in keys])
    server.await_rows(query, [(key, 60_000 - key, key) for key in keys])
    [reason] = reasons(server)
    assert "must fit in one log message" in reason


def test_a_change_of_key_among_partitions_never_guesses_a_value(env, kafka):
    topic, server = kafka.create(2), env.start()
    kafka.send(topic, [change("c", id=1, body="text")])
    move(kafka, topic, 1, 2)
    kafka.send(topic, [change("c", id=2, body=LEFT_OUT)], partition=1)
    server.sql(f"CREATE TABLE t (id INT PRIMARY KEY, body TEXT) {on(topic, envelope='debezium')}")
    server.await_rows("SELECT (SELECT count(*) FROM t), count(*) FROM dead_letters", [(0, 1)])


@pytest.mark.parametrize("on_error", ["skip", "stop"])
def test_short_updates_of_many_large_rows_take_several_writes(env, kafka, on_error):
    topic, server, keys = kafka.create(), env.start(), range(30)
    table = "t (id INT PRIMARY KEY, n INT, body TEXT)"
    server.sql(f"""CREATE TABLE {table} {on(topic, envelope="debezium", on_error=on_error)}; ALTER SOURCE t PAUSE""")
    server.sql("INSERT INTO t SELECT id, 0, repeat('x', 400000 + id) FROM (SELECT unnest(range(30)) AS id)")
    updates = [change("u", id=key, n=n, body=LEFT_OUT) for n in (1, 2) for key in keys]
    kafka.send(topic, [*updates, change("d", id=0), ({"id": 0}, None), change("u", id=-1, n=0, body=LEFT_OUT)])
    server.sql("ALTER SOURCE t RESUME")
    server.await_rows("SELECT id, n, length(body) - 400000 FROM t ORDER BY id", [(key, 2, key) for key in keys[1:]])
    if on_error == "stop":
        server.await_status("source", "t", "offset 62 of partition 0")
    else:
        server.await_rows("SELECT input ->> 'offset' FROM dead_letters", [("62",)])


def test_each_column_can_have_its_unit_and_infinity_is_the_last_time(env, kafka):
    topic, server = kafka.create(), env.start()
    table = "CREATE TABLE t (id INT PRIMARY KEY, fine TIMESTAMP, coarse TIMESTAMP, zoned TIMESTAMPTZ, day DATE)"
    assert "no column corse" in server.sql_error(f"{table} {on(topic, timestamp_unit='corse: seconds')}")
    server.sql(f"{table} {on(topic, envelope='debezium', timestamp_unit='microseconds, coarse: milliseconds')}")
    times = [
        (1735732800000001, 1735732800000, None, None),
        (9223372036825200000, 9223372036825200, "infinity", -2147472692),
        (-9223372036832400000, -9223372036832400, "-infinity", -625821272),
    ]
    names = ["fine", "coarse", "zoned", "day"]
    kafka.send(topic, [change("c", id=n, **dict(zip(names, row, strict=True))) for n, row in enumerate(times)])
    last, first = "9999-12-31T23:59:59.999999", "0001-01-01T00:00:00"
    expected = [
        (0, "2025-01-01T12:00:00.000001", "2025-01-01T12:00:00", None, None),
        (1, last, last, f"{last}Z", "9999-12-31"),
        (2, first, first, f"{first}Z", "0001-01-01"),
    ]
    server.await_rows("SELECT * FROM t ORDER BY id", expected)


def instant(text):
    ends = {"infinity": "9999-12-31T23:59:59.999999", "-infinity": "0001-01-01"}
    value = datetime.fromisoformat(ends.get(text, text))
    return value if value.tzinfo else value.replace(tzinfo=UTC)


def one_of(*values):
    return f"(ARRAY[{', '.join(values)}])[1 + floor(random() * {len(values)})]"


def many(item):
    """An array that is either short, or so long that PostgreSQL stores it apart from its row."""
    return f"ARRAY(SELECT {item} FROM generate_series(1, {one_of('0', '2', '600')}))"


def some_text():
    return f"array_to_string({many('md5(random()::text)')}, 'é\"\\')"


WHEN = one_of("'infinity'", "'-infinity'", "(timestamp '1950-01-01' + random() * interval '40000 days')::text")
NUMBER = "(random() - 0.5) * 60000"
JSON = one_of(f"jsonb_build_object('a', {some_text()})", "'7'", "'\"7\"'", "'[true]'")
parsed_items = lambda items: [json.loads(item) if isinstance(item, str) else item for item in items]
unhex = lambda text: text.removeprefix("\\x")
# PostgreSQL's type, ours, an expression for a random value, and what makes the two sides' JSON comparable.
TYPES = [
    ("boolean", "BOOLEAN", "random() < 0.5", None),
    ("smallint", "SMALLINT", NUMBER, None),
    ("integer", "INT", NUMBER, None),
    ("bigint", "BIGINT", f"{NUMBER} * 1e14", None),
    ("real", "REAL", "round(random() * 4000) / 4", None),
    ("float8", "DOUBLE", one_of("random()", "'NaN'", "'-Infinity'"), float),
    ("numeric(12, 3)", "DECIMAL(12, 3)", NUMBER, None),
    ("numeric", "DECIMAL(38, 6)", f"round(({NUMBER})::numeric, floor(random() * 7)::int)", None),
    ("char(4)", "TEXT", "'ab'", None),
    ("varchar", "TEXT", some_text(), None),
    ("text NOT NULL", "TEXT NOT NULL", some_text(), None),
    ("xml", "TEXT", f"'<a>' || {some_text()} || '</a>'", None),
    ("mood", "TEXT", one_of("'glad'", "'sad'"), None),
    ("inet", "TEXT", "'127.0.0.1'", None),
    ("uuid NOT NULL", "UUID NOT NULL", "gen_random_uuid()", None),
    ("bytea", "BYTEA", f"convert_to({some_text()}, 'UTF8')", unhex),
    ("date NOT NULL", "DATE NOT NULL", WHEN, lambda text: instant(text).date()),
    ("time", "TIME", "time '00:00' + random() * interval '1 day'", time.fromisoformat),
    ("timestamp", "TIMESTAMP", WHEN, instant),
    ("timestamp(3)", "TIMESTAMP", WHEN, instant),
    ("timestamptz", "TIMESTAMPTZ", WHEN, instant),
    ("json", "JSON", JSON, None),
    ("jsonb NOT NULL", "JSON NOT NULL", JSON, None),
    ("hstore", "MAP(TEXT, TEXT)", f"hstore('a', {some_text()})", None),
    ("integer[] NOT NULL", "INT[] NOT NULL", many(NUMBER), None),
    ("bigint[]", "BIGINT[]", many(NUMBER), None),
    ("text[]", "TEXT[]", many("md5(random()::text)"), None),
    ("uuid[]", "TEXT[]", many("gen_random_uuid()"), None),
    ("date[]", "DATE[]", many("date '2000-01-01' + (random() * 9000)::int"), None),
    ("jsonb[]", "JSON[]", many("jsonb_build_object('a', md5(random()::text))"), parsed_items),
]


def random_value(number):
    kind, _, value, _ = TYPES[number]
    value = f"({value})::{kind.removesuffix(' NOT NULL')}"
    return value if kind.endswith("NOT NULL") else f"CASE WHEN random() < 0.9 THEN {value} END"


def random_changes(chance, keys, fresh_keys, count):
    """Statements on the rows with these keys. No key is used twice, as Debezium repeats changes after a kill."""
    statements = [f"SELECT setseed({chance.random()})"]
    for _ in range(count):
        kind = chance.choice(["insert", "insert", "update", "update", "update", "move", "delete"]) if keys else "insert"
        key = keys.pop(chance.randrange(len(keys))) if kind != "insert" else None
        if kind != "delete":
            keys.append(key if kind == "update" else next(fresh_keys))
        if kind == "insert":
            statements.append(f"INSERT INTO t SELECT {keys[-1]}, {', '.join(map(random_value, range(len(TYPES))))}")
        elif kind == "delete":
            statements.append(f"DELETE FROM t WHERE id = {key}")
        else:
            values = ", ".join(f"c{n} = {random_value(n)}" for n in chance.sample(range(len(TYPES)), 3))
            statements.append(f"UPDATE t SET id = {keys[-1]}, {values} WHERE id = {key}")
    return ";\n".join(statements)


def comparable(lines):
    rows = {}
    for line in lines:
        row = json.loads(line, parse_float=Decimal)
        for number, (*_, convert) in enumerate(TYPES):
            if convert and row[f"c{number}"] is not None:
                row[f"c{number}"] = str(convert(row[f"c{number}"]))
        rows[row["id"]] = row
    return rows


@pytest.mark.skipif(not os.environ.get("REAL_DEBEZIUM"), reason="it takes minutes; tests/slow runs it")
@pytest.mark.parametrize("has_schemas", [True, False], ids=["schemas", "plain"])
def test_a_table_equals_its_postgresql_table_after_random_changes_and_kills(env, kafka, postgres, has_schemas):
    seed = int(os.environ.get("SEED", random.randrange(10**6)))
    print("SEED", seed)
    chance, keys, fresh_keys = random.Random(seed), [], iter(range(10**9))
    debezium = Debezium(postgres, kafka.brokers, env.folder, has_schemas)
    topic = kafka.create(name=f"{debezium.prefix}.public.t")
    theirs, ours = (", ".join(f"c{n} {kinds[side]}" for n, kinds in enumerate(TYPES)) for side in (0, 1))
    postgres.sql(f"""CREATE EXTENSION hstore; CREATE TYPE mood AS ENUM ('glad', 'sad');
        CREATE TABLE t (id integer PRIMARY KEY, {theirs})""")
    postgres.sql(random_changes(chance, keys, fresh_keys, 60))

    coarse = [kinds[0] for kinds in TYPES].index("timestamp(3)")
    options = {"decimal_encoding": "base64", "timestamp_unit": f"microseconds, c{coarse}: milliseconds"}
    server = env.start()
    source = on(topic, envelope="debezium", **({} if has_schemas else options))
    server.sql(f"CREATE TABLE t (id INT PRIMARY KEY, {ours}) {source}")

    # JSON has no NaN.
    selected = (f"c{n}::TEXT AS c{n}" if kinds[1] == "DOUBLE" else f"c{n}" for n, kinds in enumerate(TYPES))
    query = f"SELECT id, {', '.join(selected)} FROM t"

    def check():
        # Changes come in order, so this row comes after all the others.
        last = next(fresh_keys)
        postgres.sql(random_changes(chance, [], iter([last]), 1))
        eventually("the last change", lambda: server.rows(f"SELECT id FROM t WHERE id = {last}"))
        found = comparable(server.command("sql", query, "--format", "json").stdout.splitlines())
        expected = comparable(postgres.sql("SELECT to_jsonb(t) FROM t"))
        assert found.keys() == expected.keys(), reasons(server)
        for key, row in expected.items():
            for name, value in row.items():
                assert found[key][name] == value, (key, name)

    try:
        debezium.start()
        for _ in range(6):
            postgres.sql(random_changes(chance, keys, fresh_keys, 100))
            if chance.random() < 0.4:
                server.sql("FLUSH")
            server.kill()
            postgres.sql(random_changes(chance, keys, fresh_keys, 30))
            server = env.start(workers=chance.randint(1, 3))
        check()
        assert reasons(server) == []

        postgres.sql(random_changes(chance, keys, fresh_keys, 100))
        debezium.kill()
        postgres.sql(random_changes(chance, keys, fresh_keys, 100))
        debezium.start()
        check()
        # It may repeat an update of a row that is gone.
        assert all("has no earlier row" in reason for reason in reasons(server))
    finally:
        debezium.kill()
    changes = [record.value() for record in kafka.read(topic) if record.value()]
    assert sum(LEFT_OUT.encode() in value for value in changes) > 100
    assert all((b'"payload"' in value) == has_schemas for value in changes)
