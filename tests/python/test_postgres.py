"""PostgreSQL's protocol, as psycopg, psql, SQLAlchemy with pandas, and the JDBC driver use it."""

import datetime as dt
import os
import socket
import struct
import subprocess
import threading
import time
import uuid
from decimal import Decimal
from pathlib import Path

import pandas as pd
import psycopg
import pytest
import sqlalchemy as sa
from psycopg import errors, sql
from psycopg.types.json import Json, Jsonb

JDBC_JAR = os.environ.get("POSTGRES_JDBC_JAR", "/usr/share/java/postgresql.jar")
ENDLESS = "SELECT sum(value % 7) FROM range(1000000000000)"
AWKWARD = 'it\'s "é"; -- \\ \t,\n{NULL} $1 /*'

# Each column's name, our type, PostgreSQL's type, and a value.
COLUMNS = [
    ("flag", "BOOLEAN", "bool", True),
    ("i8", "TINYINT", "int2", -128),
    ("i16", "SMALLINT", "int2", -32768),
    ("i32", "INT", "int4", -(2**31)),
    ("i64", "BIGINT", "int8", -(2**63)),
    ("u8", "TINYINT UNSIGNED", "int2", 255),
    ("u16", "SMALLINT UNSIGNED", "int4", 65535),
    ("u32", "INT UNSIGNED", "int8", 2**32 - 1),
    ("u64", "BIGINT UNSIGNED", "numeric", Decimal(2**64 - 1)),
    ("f32", "REAL", "float4", 1.5),
    ("f64", "DOUBLE", "float8", -2.5e300),
    ("price", "DECIMAL(12, 4)", "numeric", Decimal("-12345.6700")),
    ("words", "TEXT", "text", AWKWARD),
    ("raw", "BYTEA", "bytea", b"\x00\xff\\"),
    ("day", "DATE", "date", dt.date(1, 1, 1)),
    ("clock", "TIME", "time", dt.time(23, 59, 59, 999999)),
    ("at", "TIMESTAMP", "timestamp", dt.datetime.fromisoformat("1969-07-20 20:17:40.000001")),
    ("instant", "TIMESTAMPTZ", "timestamptz", dt.datetime.fromisoformat("2026-01-02 03:04:05.5+05:30")),
    ("doc", "JSON", "json", {"a": [1, AWKWARD]}),
    ("uid", "UUID", "uuid", uuid.UUID(int=0xABC << 100)),
    ("taste", "VECTOR(2)", "float4[]", [0.5, 1.0]),
    ("numbers", "INT[]", "int4[]", [1, None]),
    ("tags", "TEXT[]", "text[]", [AWKWARD, None, "NULL", ""]),
    ("grid", "INT[][]", "json", [[1], []]),
    ("point", "STRUCT<x INT, y TEXT>", "json", {"x": 1, "y": AWKWARD}),
    ("counts", "MAP(TEXT, INT)", "json", {"k": 2}),
]
DEFINITIONS = ", ".join(f"{name} {ours}" for name, ours, _, _ in COLUMNS)
VALUES = tuple(value for *_, value in COLUMNS)
BOUND = tuple(Json(value) if theirs == "json" else value for _, _, theirs, value in COLUMNS)
NULLS = (None,) * len(COLUMNS)


def uri(server, options=""):
    return f"postgresql://me@{server.address}/ticklane?{options}"


@pytest.fixture(scope="module")
def server(new_server, tmp_path_factory):
    server = new_server("run", "--data", tmp_path_factory.mktemp("postgres"), "--workers", "2")
    try:
        yield server.ready()
    finally:
        server.kill()


@pytest.fixture
def db(server):
    with psycopg.connect(uri(server), autocommit=True) as connection:
        yield connection


@pytest.fixture
def session(server):
    """A connection that sends BEGIN by itself."""
    connection = psycopg.connect(uri(server))
    yield connection
    connection.close()


def new_table(db, columns):
    name = f"t{uuid.uuid4().hex}"
    db.execute(f"CREATE TABLE {name} ({columns})")
    return name


def rows(db, query, parameters=None, **options):
    return db.execute(query, parameters, **options).fetchall()


def psql(server, *commands):
    arguments = [argument for command in commands for argument in ["-c", command]]
    command = ["psql", "-XAt", "-v", "ON_ERROR_STOP=1", uri(server), *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("placeholder", ["%s", "%t", "%b"])
def test_psycopg_binds_and_reads_every_type(db, placeholder):
    table = new_table(db, f"id INT PRIMARY KEY, {DEFINITIONS}")
    insert = f"INSERT INTO {table} VALUES ({', '.join([placeholder] * (len(COLUMNS) + 1))})"
    db.cursor().executemany(insert, [(1, *BOUND), (2, *NULLS)])
    for binary in [False, True]:
        cursor = db.execute(f"SELECT * FROM {table} ORDER BY id", binary=binary)
        assert cursor.fetchall() == [(1, *VALUES), (2, *NULLS)]
    oids = [psycopg.postgres.types.get_oid(theirs) for _, _, theirs, _ in COLUMNS]
    assert [column.type_code for column in cursor.description[1:]] == oids

    comparable = COLUMNS[:18] + COLUMNS[19:20]
    condition = " AND ".join(f"{name} = {placeholder}" for name, *_ in comparable)
    assert rows(db, f"SELECT id FROM {table} WHERE {condition}", [value for *_, value in comparable]) == [(1,)]
    assignments = ", ".join(f"{name} = {placeholder}" for name, *_ in COLUMNS)
    assert db.execute(f"UPDATE {table} SET {assignments} WHERE id = {placeholder}", (*BOUND, "2")).rowcount == 1
    assert rows(db, f"SELECT * FROM {table} WHERE id = 2") == [(2, *VALUES)]
    assert len(rows(db, f"SELECT id FROM {table} WHERE words = ANY({placeholder})", [[AWKWARD, "b"]])) == 2


def test_values_at_the_edges_come_back_as_they_went(db):
    decimals = ["0", "0.00", "1E+3", "1E-10", "-0.0001", "10000", "99990000.00001", "9" * 38, "0." + "9" * 38]
    values = [*map(Decimal, decimals), float("inf"), 5e-324, 0.1, "", b"", dt.date(9999, 12, 31)]
    values += [dt.timedelta(days=-3, seconds=5, microseconds=7), [Decimal("1.5"), None], [b"\\"], [dt.date(2000, 1, 1)]]
    query = "SELECT " + ", ".join(["%b"] * len(values))
    for binary in [False, True]:
        assert rows(db, query, values, binary=binary) == [tuple(values)]
    assert rows(db, "SELECT %t, %t", [Decimal("1E+3"), Decimal("-1.5E-10")]) == [(1000, Decimal("-1.5E-10"))]
    assert rows(db, "SELECT %b, 'NaN'::DOUBLE::TEXT", [Jsonb([1])]) == [("[1]", "NaN")]
    for wrong in [Decimal("NaN"), Decimal("1" * 39), [[1], [2]]]:
        with pytest.raises((errors.DataError, errors.FeatureNotSupported)):
            db.execute("SELECT %b", [wrong])


def test_a_limit_or_a_cast_gives_a_parameter_its_type(db):
    query = "SELECT value + %s::INT, %s::DATE FROM range(9) ORDER BY 1 LIMIT %s OFFSET %s"
    assert rows(db, query, ["10", "2026-01-02", "1", "2"]) == [(12, dt.date(2026, 1, 2))]


def test_errors_have_sqlstates_and_leave_the_session_usable(db):
    table = new_table(db, "n INT NOT NULL")
    for statement, state in [
        ("SELEC 1", "42601"),
        ("SELECT * FROM nothing", "42P01"),
        (f"CREATE TABLE {table} (n INT)", "42P07"),
        (f"SELECT m FROM {table}", "42703"),
        ("SELECT nothing(1)", "42883"),
        (f"INSERT INTO {table} VALUES (NULL)", "23502"),
        (f"INSERT INTO {table} VALUES ('x')", "22P02"),
        (f"INSERT INTO {table} VALUES (1) RETURNING n", "0A000"),
        (f"INSERT INTO {table} VALUES (1); SELEC", "42601"),
        ("SELECT 1 / 0", "22012"),
        (f"COPY {table} FROM '/dev/null'", "0A000"),
        (f"COPY {table} TO PROGRAM 'true'", "0A000"),
        ("SET TIME ZONE 'Asia/Tokyo'", "0A000"),
        ("BEGIN ISOLATION LEVEL SERIALIZABLE", "0A000"),
        ("SELECT * FROM pg_catalog.pg_locks", "42P01"),
        ("SELECT pg_sleep(1) FROM pg_class", "0A000"),
        ("SELECT 1 FROM pg_class, generate_series(1, 9000000000000000000)", "53200"),
    ]:
        with pytest.raises(psycopg.Error) as raised:
            db.execute(statement)
        assert raised.value.sqlstate == state, (statement, raised.value)
    assert rows(db, f"SELECT count(*) FROM {table}") == [(0,)]
    assert rows(db, "SELECT ';' /* ; /* ; */ */, $$;$$, E'\\';' -- ;") == [(";", ";", "';")]


@pytest.mark.parametrize("options", ["", "(FORMAT csv, HEADER)", "CSV DELIMITER ';' ESCAPE '\\' NULL 'x'", "BINARY"])
def test_copy_carries_every_type_out_and_in(db, options):
    source, target = [new_table(db, f"id INT, {DEFINITIONS}") for _ in range(2)]
    with db.cursor().copy(f"COPY {source} FROM STDIN") as copy:
        copy.write_row((1, *BOUND))
        copy.write_row((2, *NULLS))
    with db.cursor().copy(f"COPY {source} TO STDOUT {options}") as copy:
        data = b"".join(copy)
    with db.cursor().copy(f"COPY {target} FROM STDIN {options}") as copy:
        for start in range(0, len(data), 7):
            copy.write(data[start : start + 7])
    assert rows(db, f"SELECT * FROM {target} ORDER BY id") == [(1, *VALUES), (2, *NULLS)]


def test_a_copy_is_one_write(db):
    table = new_table(db, "n INT, t TEXT")
    data = "".join(f'{n},"line\n""{n}"""\n' for n in range(30_000))
    for ending, cause in [("x,y\n", "row 30001"), ("1\n", "1 values for 2"), ('1,"open', "ends inside row 30001")]:
        with pytest.raises(errors.DataError, match=cause), db.cursor().copy(f"COPY {table} FROM STDIN CSV") as copy:
            copy.write(data + ending)
    with pytest.raises(ZeroDivisionError), db.cursor().copy(f"COPY {table} FROM STDIN CSV") as copy:
        copy.write(data)
        raise ZeroDivisionError
    with db.cursor().copy(f"COPY {table} FROM STDIN CSV") as copy:
        copy.write(data)
    assert sorted(rows(db, f"SELECT * FROM {table}")) == [(n, f'line\n"{n}"') for n in range(30_000)]


def test_a_transaction_reads_at_one_tick_and_writes_at_commit(served):
    with psycopg.connect(uri(served), autocommit=True) as db, psycopg.connect(uri(served)) as session:
        table, other = new_table(db, "n INT"), new_table(db, "n INT")
        assert rows(session, f"SELECT * FROM {table}") == []
        db.execute(f"INSERT INTO {other} VALUES (1)")
        # Past the window in which old rows are kept for any read.
        time.sleep(1.2)
        db.execute(f"INSERT INTO {other} VALUES (2)")
        assert rows(session, f"SELECT * FROM {other}") == []
        session.cursor().executemany(f"INSERT INTO {table} VALUES (%s)", [[1], [2]])
        with session.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            copy.write("3\n")
        assert rows(db, f"SELECT * FROM {table}") == []
        session.commit()
        assert rows(session, f"SELECT sum(n) FROM {table}") == [(6,)]


def test_rollback_discards_writes_and_what_cannot_commit_together_is_refused(db, session):
    table, other = new_table(db, "id INT PRIMARY KEY, n INT"), new_table(db, "n INT")
    db.execute(f"INSERT INTO {table} VALUES (1, 0), (2, 0)")
    insert, update = f"INSERT INTO {table} VALUES (3, 0)", f"UPDATE {table} SET n = n + 1 WHERE id < 3"
    for write, count in [(insert, 1), (update, 2), (f"DELETE FROM {table} WHERE id = 1", 1), (f"TRUNCATE {table}", -1)]:
        assert session.execute(write).rowcount == count
        session.rollback()
    for first, second in [
        (insert, f"INSERT INTO {other} VALUES (1)"),
        (insert, f"INSERT INTO {table} (id) VALUES (4)"),
        (insert, update),
        (update, insert),
        (update, update),
        (insert, f"SELECT * FROM {table}"),
        (insert, f"DROP TABLE {other}"),
    ]:
        session.execute(first)
        with pytest.raises(errors.FeatureNotSupported):
            session.execute(second)
        with pytest.raises(errors.InFailedSqlTransaction):
            session.execute("SELECT 1")
        assert session.execute("COMMIT").statusmessage == "ROLLBACK"
    assert sorted(rows(db, f"SELECT * FROM {table}")) == [(1, 0), (2, 0)] and rows(db, f"SELECT * FROM {other}") == []

    with db.transaction():
        db.execute(insert)
        with db.transaction(force_rollback=True):
            db.execute(f"INSERT INTO {table} VALUES (4, 0)")
    notices = []
    session.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    session.execute(update)
    db.execute(f"DELETE FROM {table} WHERE id = 2")
    session.commit()
    assert sorted(rows(db, f"SELECT * FROM {table}")) == [(1, 1), (3, 0)]
    assert notices == ["the statement was reported with 2 rows, but at COMMIT: updated 1 row"]

    session.execute(f"DROP TABLE {other}")
    with pytest.raises(errors.FeatureNotSupported, match="has committed and is not undone"):
        session.rollback()
    session.read_only = True
    with pytest.raises(errors.ReadOnlySqlTransaction):
        session.execute(insert)


def test_a_prepared_query_never_changes_its_types_unseen(db):
    table = new_table(db, "n INT")
    connection = db.pgconn
    connection.prepare(b"q", f"SELECT * FROM {table} WHERE n = $1".encode())
    description = connection.describe_prepared(b"q")
    assert (description.param_type(0), description.ftype(0)) == (23, 23)
    db.execute(f"ALTER TABLE {table} ADD COLUMN t TEXT")
    with Raw.logged_in(db) as raw:
        raw.send(b"P", b"q\0SELECT * FROM " + table.encode() + b"\0\0\0")
        raw.send(b"D", b"Sq\0")
        assert raw.sync() == "1tTZ"
        db.execute(f"ALTER TABLE {table} ADD COLUMN u TEXT")
        raw.send(b"B", b"\0q\0" + bytes(6))
        raw.send(b"E", bytes(5))
        assert raw.sync() == "2EZ"


def cpu_seconds(server):
    user, system = Path(f"/proc/{server.process.pid}/stat").read_text().split()[13:15]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def wait_until_idle(server):
    for _ in range(30):
        before = cpu_seconds(server)
        time.sleep(0.4)
        if cpu_seconds(server) - before < 0.025:
            return
    raise AssertionError("the query is still running")


def test_a_query_stops_when_it_is_cancelled_or_its_client_leaves(server, db):
    table = new_table(db, "n BIGINT")
    slow = "SELECT 1 FROM generate_series(1, 9999) a JOIN generate_series(1, 9999) b ON a + b < 0 JOIN pg_am ON true"
    for statement in [ENDLESS, f"INSERT INTO {table} {ENDLESS}", slow]:
        threading.Timer(0.5, db.cancel_safe).start()
        with pytest.raises(errors.QueryCanceled):
            db.execute(statement)
    wait_until_idle(server)
    db.cancel_safe()
    assert rows(db, f"SELECT count(*) FROM {table}") == [(0,)]

    with Raw.logged_in(db) as raw:
        raw.send(b"Q", ENDLESS.encode() + b"\0")
        time.sleep(0.3)
        with Raw(db) as stranger:
            stranger.send(b"", struct.pack("!I", 80877102) + raw.key[:4] + bytes(~byte & 255 for byte in raw.key[4:]))
            assert stranger.tags() == ""
        raw.socket.settimeout(0.5)
        with pytest.raises(TimeoutError):
            raw.tags()
    wait_until_idle(server)


def test_tail_follows_a_collection(db, session):
    table = new_table(db, "id INT PRIMARY KEY, t TEXT")
    db.execute(f"INSERT INTO {table} VALUES (1, 'old')")
    changes = session.cursor().stream(f"TAIL {table}")
    assert next(changes)[1:] == (1, 1, "old")
    db.execute(f"UPDATE {table} SET t = 'new'")
    assert sorted(next(changes)[1:] for _ in range(2)) == [(-1, 1, "old"), (1, 1, "new")]
    changes.close()
    with pytest.raises(errors.QueryCanceled), db.cursor().copy(f"COPY (TAIL {table}) TO STDOUT CSV") as copy:
        assert bytes(copy.read()).endswith(b",1,1,new\n")
        db.cancel_safe()
        copy.read()


def test_psql_lists_describes_and_copies(server, db, tmp_path):
    name, quoted = 'o\'brien "x"; --', '"o\'brien ""x""; --"'
    psql(
        server,
        f"CREATE TABLE {quoted} (\"i'd\" INT PRIMARY KEY, note TEXT NOT NULL DEFAULT 'it''s', {DEFINITIONS})",
        "CREATE DATABASE shop; CREATE TABLE shop.lines (n INT, twice AS n * 2)",
        "CREATE MATERIALIZED VIEW shop.total AS SELECT sum(n) AS n FROM shop.lines",
        "CREATE VIEW shop.big AS SELECT n FROM shop.lines WHERE n > 9",
    )
    assert f"default|{name}|table|ticklane\n" in psql(server, "\\dt")
    assert psql(server, "\\dt shop.*", "\\dm shop.*", "\\dv+ shop.*").count("shop|") == 3
    assert "shop|ticklane\n" in psql(server, "\\dn") and psql(server, "\\l").startswith("ticklane|")
    described = psql(server, f"\\d {quoted}").splitlines()
    assert described[:2] == ["i'd|integer||not null|", "note|text||not null|'it''s'"]
    assert len(described) == 2 + len(COLUMNS) and "price|numeric(12,4)|||" in described
    assert 'PRIMARY KEY, hash ("i\'d")' in psql(server, "\\t off", "\\a", f"\\d+ {quoted}")
    assert "generated always as (n * 2) stored" in psql(server, "\\d shop.lines")
    assert "WHERE n > 9" in psql(server, "\\t off", "\\d+ shop.big", "\\d+ shop.total", "\\di", "\\du", "\\df")

    insert = sql.SQL("INSERT INTO {} VALUES (1, '', {})")
    db.execute(insert.format(sql.Identifier(name), sql.SQL(", ").join([sql.Placeholder()] * len(BOUND))), BOUND)
    file = tmp_path / "rows.csv"
    copies = [f"\\copy {quoted} to {file} csv header", f"TRUNCATE {quoted}", f"\\copy {quoted} from {file} csv header"]
    assert psql(server, *copies) == "COPY 1\nTRUNCATE TABLE\nCOPY 1\n"
    assert rows(db, f"SELECT * FROM {quoted}") == [(1, "", *VALUES)]
    assert psql(server, f"SELECT flag, f64, raw, instant, taste, numbers FROM {quoted}") == (
        "t|-2.5e300|\\x00ff5c|2026-01-01 21:34:05.500+00|{0.5,1}|{1,NULL}\n"
    )
    lookup = "SELECT relname, oid::regclass FROM pg_class WHERE relname = %s"
    assert rows(db, lookup, [name]) == [(name, quoted)] and rows(db, lookup, ["' OR true --"]) == []


def test_sqlalchemy_and_pandas_create_write_reflect_and_read(server, db):
    engine = sa.create_engine(uri(server).replace("postgresql", "postgresql+psycopg"))
    frame = pd.DataFrame(
        {
            "n": [1, 2],
            'it\'s "x"': [AWKWARD, None],
            "ratio": [0.1, None],
            "flag": [True, False],
            "at": pd.to_datetime(["2026-01-02 03:04:05", None]).as_unit("us"),
            "instant": pd.to_datetime(["2026-01-02 03:04:05Z"] * 2).as_unit("us"),
        }
    )
    for _ in range(2):
        frame.to_sql("fra'me", engine, index=False, if_exists="replace")
    pd.testing.assert_frame_equal(pd.read_sql_table("fra'me", engine).sort_values("n", ignore_index=True), frame)
    query = sa.text('SELECT n FROM "fra\'me" WHERE n > :n LIMIT :rows')
    assert pd.read_sql(query, engine, params={"n": 1, "rows": 5})["n"].tolist() == [2]

    name = new_table(db, f"id INT, {DEFINITIONS}, PRIMARY KEY (id)")
    table = sa.Table(name, sa.MetaData(), autoload_with=engine)
    assert [column.name for column in table.primary_key] == ["id"]
    with engine.begin() as connection:
        connection.execute(table.insert(), {"id": 1} | {name: value for name, _, _, value in COLUMNS})
    with engine.connect() as connection:
        assert connection.execute(table.select().where(table.c.id == 1)).all() == [(1, *VALUES)]
    inspector = sa.inspect(engine)
    assert {"fra'me", name} <= set(inspector.get_table_names()) and "default" in inspector.get_schema_names()
    engine.dispose()


def test_jdbc_creates_writes_binds_reads_and_lists(server):
    program = Path(__file__).with_name("PostgresJdbc.java")
    java = ["java", "-XX:TieredStopAtLevel=1", "-Dfile.encoding=UTF-8", "-Duser.timezone=Asia/Tokyo", "-cp", JDBC_JAR]
    command = [*java, program, f"jdbc:postgresql://{server.address}/ticklane?user=me", DEFINITIONS]
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=120)
    assert done.returncode == 0, done.stderr
    names = [f"_{theirs[:-2]}" if theirs.endswith("[]") else theirs for _, _, theirs, _ in COLUMNS]
    assert done.stdout.split() == ["int4", *names]


class Raw:
    """A client that sends the messages that it is given, to the server of a connection."""

    def __init__(self, db):
        self.socket = socket.create_connection((db.info.host, db.info.port), timeout=20)

    @classmethod
    def logged_in(cls, db):
        raw = cls(db)
        raw.send(b"", b"\0\3\0\0user\0me\0\0")
        assert raw.tags().endswith("KZ")
        return raw

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, tag, body):
        self.socket.sendall(tag + struct.pack("!I", len(body) + 4) + body)

    def read(self, count):
        data = b""
        while len(data) < count and (more := self.socket.recv(count - len(data))):
            data += more
        return data

    def tags(self):
        """The types of the messages up to the server's next wait for a query, or to the connection's end."""
        tags = ""
        while not tags.endswith("Z") and (header := self.read(5)):
            body = self.read(struct.unpack("!I", header[1:])[0] - 4)
            tags += chr(header[0])
            if tags.endswith("K"):
                self.key = body
        return tags

    def sync(self):
        self.send(b"S", b"")
        return self.tags()


def test_malformed_messages_get_errors(db):
    for packet in [b"\0\0\0\1", b"\0\1\0\0", b"\0\0\0\x08\0\2\0\0", b"\0\0\0\x09\0\3\0\0u"]:
        with Raw(db) as raw:
            raw.socket.sendall(packet)
            assert raw.tags() == "E"
    with Raw.logged_in(db) as raw:
        for oid in [16, 17, 20, 114, 701, 1007, 1082, 1083, 1184, 1186, 1231, 1700, 2950, 3802]:
            for value in [b"", *(bytes([byte]) * size for byte in b"\x7f\x80\xff" for size in [4, 8, 16])]:
                raw.send(b"P", b"\0\0\0\1" + struct.pack("!I", oid))
                raw.send(b"B", b"\0\0\0\1\0\1\0\1" + struct.pack("!I", len(value)) + value + b"\0\0")
                assert raw.sync() in ("12Z", "1EZ")
        for tag, body in [(b"P", b"\0SELECT $99999\0\0\0"), (b"P", b"\0\xff\0\0\0"), (b"B", b"\0"), (b"E", b"x\0")]:
            raw.send(tag, body)
            raw.send(b"E", bytes(5))
            assert raw.sync() == "EZ"
        for number in range(1025):
            raw.send(b"P", b"s%d\0\0\0\0" % number)
        assert raw.sync().endswith("1EZ")
        raw.send(b"?", b"")
        assert raw.tags() == "E"
    assert rows(db, "SELECT 1") == [(1,)]


def test_the_token_tls_and_the_limits_hold(start, monkeypatch):
    for name in ["CA", "CERT", "KEY"]:
        monkeypatch.setenv(f"TICKLANE_TLS_{name}_FILE", os.environ[f"KAFKA_{name}_FILE"])
    limits = {"TOKEN": "open-sesame", "CLIENTS_MAX": "2", "SCRIPT_BYTES_MAX": "10000", "QUERY_TIMEOUT": "2s"}
    for name, value in limits.items():
        monkeypatch.setenv(f"TICKLANE_{name}", value)
    server = start()
    secure = f"sslmode=verify-full&sslrootcert={os.environ['KAFKA_CA_FILE']}"
    for options, cause in [
        ("sslmode=disable&password=open-sesame", "needs TLS"),
        (secure, "no password"),
        (f"{secure}&password=open-sesam", "password is wrong"),
    ]:
        with pytest.raises(psycopg.OperationalError, match=cause):
            psycopg.connect(uri(server, options))
    login = uri(server, f"{secure}&password=open-sesame")
    db, session = psycopg.connect(login, autocommit=True), psycopg.connect(f"{login}&sslnegotiation=direct")
    with pytest.raises(psycopg.OperationalError, match="clients_max"):
        psycopg.connect(login)
    with pytest.raises(errors.ProgramLimitExceeded, match=r"script\.bytes_max"):
        db.execute("SELECT %s", ["x" * 100_000])

    table = new_table(db, "n INT")
    session.execute(f"INSERT INTO {table} VALUES (1)")
    with pytest.raises(errors.QueryCanceled, match=r"query\.timeout"):
        db.execute(ENDLESS)
    with pytest.raises(psycopg.Error, match="wrote nothing"):
        session.commit()
    assert rows(db, f"SELECT * FROM {table}") == []

    server.process.terminate()
    assert server.process.wait(timeout=30) == 0
    with pytest.raises(psycopg.OperationalError):
        db.execute("SELECT 1")
    db.close()
    session.close()


def test_a_restart_ends_sessions_and_keeps_only_what_has_committed(start):
    for end in ["kill", "terminate"]:
        server = start()
        db, session, follower = (psycopg.connect(uri(server), autocommit=auto) for auto in [True, False, True])
        table = new_table(db, "n INT")
        session.execute(f"INSERT INTO {table} VALUES (%s)", [1])
        session.commit()
        with db.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            copy.write_row([2])
        session.execute(f"INSERT INTO {table} VALUES (3)")
        changes = follower.cursor().stream(f"TAIL {table}")
        assert sorted(next(changes)[2] for _ in range(2)) == [1, 2]

        getattr(server.process, end)()
        assert server.process.wait(120) == (0 if end == "terminate" else -9)
        for attempt in [session.commit, lambda changes=changes: next(changes)]:
            with pytest.raises(psycopg.OperationalError):
                attempt()
        db.close()
        with psycopg.connect(uri(start(workers=1))) as db:
            assert rows(db, f"SELECT n FROM {table} WHERE n > %s ORDER BY n", [0]) == [(1,), (2,)]
