"""The token in each protocol, TLS, cross-origin requests, and SQL's lack of access to the server's files."""

import os
import socket
import ssl

import pytest
from adbc_driver_flightsql import DatabaseOptions, dbapi
from pymilvus import MilvusClient, MilvusException
from web import request, run_failing

TOKEN = "open-sesame"


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setenv("TICKLANE_TOKEN", TOKEN)


@pytest.fixture
def tls(monkeypatch):
    """The certificate that tests/services has made for loopback."""
    for name in ["CA", "CERT", "KEY"]:
        monkeypatch.setenv(f"TICKLANE_TLS_{name}_FILE", os.environ[f"KAFKA_{name}_FILE"])
    context = ssl.create_default_context(cafile=os.environ["KAFKA_CA_FILE"])
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.set_alpn_protocols(["http/1.1"])
    return context


def flight(uri, token, **options):
    options |= {DatabaseOptions.AUTHORIZATION_HEADER.value: f"Bearer {token}"} if token else {}
    with dbapi.connect(uri, db_kwargs=options, autocommit=True) as connection, connection.cursor() as cursor:
        cursor.execute("SELECT 1")
        return cursor.fetchall()


def test_every_protocol_needs_the_token(start, token):
    server = start()
    address = server.address
    for wrong, cause in [("", "needs its token"), (TOKEN[:-1], "token is wrong")]:
        for command in [["sql", "CREATE TABLE t (n INT)"], ["status"], ["tail", "dead_letters"]]:
            assert cause in run_failing(*command, "--server", address, TICKLANE_TOKEN=wrong)
        with pytest.raises(dbapi.Error, match=cause):
            flight(f"grpc://{address}", wrong)
        with pytest.raises(MilvusException):
            MilvusClient(f"http://{address}", token=wrong)
        headers = {"Authorization": f"Bearer {wrong}"} if wrong else {}
        for path in ["/metrics", "/console/overview", "/nothing", "/sql", "/console/sql"]:
            status, text = request(address, path, "CREATE TABLE t (n INT)" if "sql" in path else None, headers)
            assert status == 401 and cause in text, path
    assert all(request(address, path)[0] == 200 for path in ["/healthz", "/readyz", "/", "/console/console.js"])

    assert server.rows("SHOW TABLES")[0][0] == "dead_letters" and len(server.rows("SHOW TABLES")) == 1
    assert flight(f"grpc://{address}", TOKEN) == [(1,)]
    assert request(address, "/sql", "SELECT 1 AS n", {"Authorization": f"Bearer {TOKEN}"}) == (200, '{"n":1}\n')
    for login in [{"token": TOKEN}, {"user": "anyone", "password": TOKEN}]:
        assert MilvusClient(f"http://{address}", **login).list_databases() == ["default"]


def test_a_cluster_with_tls_takes_only_roles_that_have_its_token(roles, token, tls, monkeypatch):
    proxy, *_ = [server.ready() for server in [roles(role) for role in ["proxy", "coordinator", "worker", "worker"]]]
    assert proxy.rows("CREATE TABLE t (n INT); INSERT INTO t VALUES (1), (2); SELECT sum(n) FROM t") == [(3,)]
    monkeypatch.setenv("TICKLANE_TOKEN", "another")
    monkeypatch.setenv("TICKLANE_READ_TIMEOUT", "2s")
    outsider = roles("proxy").ready()
    assert "different tokens" in run_failing("sql", "SELECT * FROM t", "--server", outsider.address)


def test_tls_serves_every_client_and_no_plain_one(start, tls):
    server = start()
    address, ca_file = server.address, os.environ["KAFKA_CA_FILE"]
    assert server.rows("SELECT 1") == [(1,)]
    assert request(address, "/sql", "SELECT 1 AS n", tls=tls) == (200, '{"n":1}\n')
    with open(ca_file) as file:
        assert flight(f"grpc+tls://{address}", None, **{DatabaseOptions.TLS_ROOT_CERTS.value: file.read()}) == [(1,)]
    milvus = MilvusClient(f"https://{address}", server_pem_path=ca_file, server_name="localhost")
    assert milvus.list_databases() == ["default"]

    assert request(address, "/healthz") == (400, "this port needs TLS; use https://\n")
    plain = {f"TICKLANE_TLS_{name}_FILE": "" for name in ["CA", "CERT", "KEY"]}
    assert "TLS" in run_failing("status", "--server", address, **plain)
    assert "certificate" in run_failing("status", "--server", address, **plain, TICKLANE_TLS_REQUIRED="true")


def test_an_unsafe_startup_is_rejected(tmp_path):
    run = ["run", "--data", tmp_path / "data", "--listen"]
    assert "TICKLANE_ALLOW_ANONYMOUS" in run_failing(*run, "0.0.0.0:0")
    assert "tls.key_file" in run_failing(*run, "127.0.0.1:0", TICKLANE_TLS_CERT_FILE="cert.pem")
    error = run_failing(*run, "127.0.0.1:0", TICKLANE_TOKEN="two words")
    assert "setting token" in error and "two words" not in error
    assert not (tmp_path / "data").exists()


def test_cross_origin_requests_and_dns_rebinding_are_rejected(start):
    server = start()
    address, create = server.address, "CREATE TABLE t (n INT)"
    renamed = f"pages.example:{address.split(':')[1]}"
    for headers in [
        {"Origin": "http://pages.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": renamed, "Origin": f"http://{renamed}"},
        {"Host": renamed},
    ]:
        for path in ["/sql", "/console/sql", "/arrow.flight.protocol.FlightService/DoGet"]:
            assert request(address, path, create, headers)[0] == 403, (path, headers)
    assert request(address, "/sql", create, {"Origin": f"http://{address}"})[0] == 200


def test_sql_cannot_touch_the_servers_files(start, tmp_path):
    address, (old, new) = start().address, (tmp_path / "old.csv", tmp_path / "new.csv")
    old.write_text("n\n4711\n")
    for statement in [
        f"COPY (SELECT 1) TO '{new}'",
        f"EXPLAIN ANALYZE COPY (SELECT 1) TO '{new}'",
        f"SELECT * FROM '{old}'",
        f"SELECT * FROM read_csv('{old}')",
        f"CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{old}'",
        f"CREATE STREAM s (n INT) WITH (connector = 'kafka', topic = 't', 'client.ssl.ca.location' = '{old}')",
    ]:
        status, text = request(address, "/sql", statement)
        assert status in (400, 404) and "4711" not in text, statement
    assert not new.exists()


def test_an_anonymous_connection_is_closed(start, token):
    host, port = start().address.split(":")
    with socket.create_connection((host, int(port)), timeout=120) as outsider:
        outsider.sendall(b"GET /metrics HT")
        assert outsider.recv(1) == b""
