"""The token that can only read, in each protocol."""

import json
import os
import subprocess

import grpc
import psycopg
import pyarrow as pa
import pytest
from adbc_driver_flightsql import DatabaseOptions, dbapi
from pymilvus import MilvusClient
from pymilvus.grpc_gen import milvus_pb2 as pb
from web import BINARY, request, run_failing

TOKEN, READ_TOKEN = "open-sesame", "look-only"
REFUSED = "this token can only read"
READS = ["SELECT * FROM t", "EXPLAIN ANALYZE SELECT * FROM t", "SHOW CREATE TABLE t", "SHOW SEGMENTS FROM t", "DESC t"]
CHANGES = [
    "INSERT INTO t VALUES (2)",
    "SELECT 1; DELETE FROM t",
    "UPDATE t SET n = 2",
    "TRUNCATE t",
    "CREATE TABLE u AS SELECT 1 AS n",
    "CREATE VIEW u AS SELECT * FROM t",
    "CREATE SINK u WITH (connector = 'kafka', topic = 'u') AS SELECT * FROM t",
    "CREATE DATABASE u",
    "ALTER TABLE t RENAME TO u",
    "ALTER SOURCE t PAUSE",
    "DROP TABLE t",
    "FLUSH",
    "ALLOCATE 1 IDS",
]
# These start as reads do. No token can run them.
DISGUISED = [
    "EXPLAIN ANALYZE INSERT INTO t VALUES (2)",
    "WITH x AS (SELECT 2) INSERT INTO t SELECT * FROM x",
    "EXPLAIN ANALYZE WITH x AS (SELECT 2) INSERT INTO t SELECT * FROM x",
    "WITH x AS (DELETE FROM t) SELECT 1",
    "SELECT * INTO u FROM t",
    "EXPLAIN ANALYZE SELECT * INTO u FROM t",
]


@pytest.fixture(scope="module")
def shared(new_server, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TICKLANE_TOKEN", TOKEN)
        patch.setenv("TICKLANE_READ_TOKEN", READ_TOKEN)
        server = new_server("run", "--data", tmp_path_factory.mktemp("read-token"), "--workers", "1")
    try:
        setup = "CREATE TABLE t (n INT); INSERT INTO t VALUES (1); CREATE TABLE v (id BIGINT PRIMARY KEY, v VECTOR(1))"
        assert post(server.ready(), "/sql", f"{setup}; INSERT INTO v VALUES (1, '[1]')", TOKEN)[0] == 200
        yield server
    finally:
        server.kill()


@pytest.fixture
def server(shared):
    """Checks that the test has changed nothing."""
    everything = "SHOW DATABASES; SHOW COLLECTIONS; SHOW ALIASES; SELECT * FROM t; SELECT * FROM v"
    before = post(shared, "/sql", everything, TOKEN)
    yield shared
    assert post(shared, "/sql", everything, TOKEN) == before and before[0] == 200


def post(server, path, body, token=READ_TOKEN):
    return request(server.address, path, body, {"Authorization": f"Bearer {token}"})


def test_http_and_the_console(server):
    for read in READS:
        assert post(server, "/sql", read)[0] == 200, read
        assert json.loads(post(server, "/console/sql", read)[1])["error"] is None
    assert [post(server, path, None)[0] for path in ["/metrics", "/console/overview", "/other"]] == [200, 200, 403]
    for change in CHANGES:
        status, text = post(server, "/sql", change)
        assert status == 403 and REFUSED in text, change
        answer = json.loads(post(server, "/console/sql", change)[1])
        assert answer["results"] == [] and REFUSED in answer["error"], change
    for change in DISGUISED:
        assert post(server, "/sql", change)[0] == 400, change


def test_flight_sql(server):
    options = {DatabaseOptions.AUTHORIZATION_HEADER.value: f"Bearer {READ_TOKEN}"}
    with dbapi.connect(f"grpc://{server.address}", db_kwargs=options, autocommit=True) as db, db.cursor() as cursor:
        cursor.execute("SELECT n FROM t WHERE n = ?", (1,))
        assert cursor.fetchall() == [(1,)]
        assert db.adbc_get_table_schema("t").names == ["n"]
        for change in CHANGES:
            # Unlike the cursor, this prepares nothing.
            cursor.adbc_statement.set_sql_query(change)
            for run in [cursor.adbc_statement.execute_update, cursor.adbc_statement.execute_query]:
                with pytest.raises(dbapi.Error, match=f"UNAUTHORIZED.*{REFUSED}"):
                    run()
        with pytest.raises(dbapi.Error, match=REFUSED):
            cursor.executemany("INSERT INTO t VALUES (?)", [(2,), (3,)])
        for mode in ["append", "replace"]:
            with pytest.raises(dbapi.Error, match=REFUSED):
                cursor.adbc_ingest("t", pa.table({"n": [2]}), mode=mode)


def test_commands(server, tmp_path):
    rows, script = tmp_path / "rows.csv", tmp_path / "job.sql"
    script.write_text("CREATE TABLE u (n INT)")
    for command in [["status"], ["sql", "SELECT * FROM t", "--output", rows]]:
        variables = os.environ | {"TICKLANE_TOKEN": READ_TOKEN}
        subprocess.run([BINARY, *command, "--server", server.address], env=variables, check=True, timeout=120)
    for command in [["sql", "DROP TABLE t"], ["load", "t", rows], ["apply", script], ["backup", tmp_path / "backup"]]:
        assert REFUSED in run_failing(*command, "--server", server.address, TICKLANE_TOKEN=READ_TOKEN), command


def test_postgres(server):
    with psycopg.connect(f"postgresql://me:{READ_TOKEN}@{server.address}/ticklane", autocommit=True) as db:
        for read in [*READS, "SELECT relname FROM pg_class"]:
            db.execute(read).fetchall()
        with db.cursor().copy("COPY t TO STDOUT") as copy:
            assert list(copy.rows()) == [("1",)]
        copies = ["COPY t FROM STDIN", "COPY (ALLOCATE 1 IDS) TO STDOUT"]
        for change in [*CHANGES, *copies, "BEGIN READ WRITE; INSERT INTO t VALUES (2); COMMIT"]:
            with pytest.raises(psycopg.errors.InsufficientPrivilege, match=REFUSED):
                db.execute(change)
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            db.execute("INSERT INTO t VALUES (%s)", [2])
        for change in [*DISGUISED, "WITH x AS (SELECT 2 FROM pg_class) INSERT INTO t SELECT * FROM x"]:
            with pytest.raises(psycopg.DatabaseError):
                db.execute(change)


def test_milvus_and_the_calls_between_roles(server):
    client = MilvusClient(f"http://{server.address}", token=READ_TOKEN)
    assert sorted(client.list_collections()) == ["t", "v"]
    assert [row["id"] for row in client.query("v", "id > 0")] == [1]
    assert [hit["id"] for hit in client.search("v", [[1.0]], limit=1)[0]] == [1]
    assert [row["id"] for row in client.query_iterator("v").next()] == [1]

    # Of all the protocol's methods, none but a read gets past the check.
    reads = ("Connect", "Check", "RegisterLink", "Get", "Describe", "List", "Has", "Show", "Query", "Search")
    login, refused = [("authorization", f"Bearer {READ_TOKEN}")], []
    with grpc.insecure_channel(server.address) as channel:
        service = pb.DESCRIPTOR.services_by_name["MilvusService"]
        for method in service.methods:
            if method.name.startswith(reads) and method.name not in ["GetFlushState", "GetCompactionState"]:
                continue
            try:
                reply = channel.unary_unary(f"/{service.full_name}/{method.name}")(b"", metadata=login, timeout=60)
            except grpc.RpcError as error:
                assert error.code() == grpc.StatusCode.UNIMPLEMENTED, method.name
            else:
                assert REFUSED.encode() in reply, method.name
                refused.append(method.name)
        with pytest.raises(grpc.RpcError, match="different tokens"):
            channel.unary_unary("/ticklane.Roles/Call")(b"", metadata=login, timeout=60)
    assert {"Insert", "Delete", "DropCollection", "ReleaseCollection", "Flush", "AllocTimestamp"} <= set(refused)
    with pytest.raises(Exception, match=f"code=1401.*{REFUSED}"):
        client.insert("v", [{"id": 2, "v": [2.0]}])


def test_it_needs_another_token_beside_it(tmp_path):
    run = ["run", "--data", tmp_path / "data", "--listen", "127.0.0.1:0"]
    for token in ["", READ_TOKEN]:
        assert "read_token needs" in run_failing(*run, TICKLANE_READ_TOKEN=READ_TOKEN, TICKLANE_TOKEN=token)
    error = run_failing(*run, TICKLANE_READ_TOKEN="two words")
    assert "setting read_token" in error and "two words" not in error
