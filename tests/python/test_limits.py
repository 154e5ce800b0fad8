"""Each limit, at its value and just past it. The server has a cap on its memory, and goes on serving."""

import http.client
import resource
import signal
import subprocess
from contextlib import ExitStack, closing

import pytest
from web import BINARY, request, run_failing

DATA_BYTES_MAX = 4 << 30


@pytest.fixture
def limited(start, monkeypatch):
    servers = []

    def limited(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(f"TICKLANE_{name.upper()}", str(value))
        servers.append(start())
        resource.prlimit(servers[0].process.pid, resource.RLIMIT_DATA, (DATA_BYTES_MAX, DATA_BYTES_MAX))
        return servers[0]

    yield limited
    assert servers[0].rows("SELECT count(*) FROM dead_letters") == [(0,)]


def check(server, allowed, rejected, cause):
    assert (response := request(server.address, "/sql", allowed))[0] == 200, response
    assert (response := request(server.address, "/sql", rejected))[0] == 400 and cause in response[1], response


def test_script(limited):
    server, script = limited(script_bytes_max=2000), "SELECT 1".ljust(2000)
    check(server, script, script + " ", "script.bytes_max")
    assert "script.bytes_max" in run_failing("sql", script + " ", "--server", server.address)


def test_response(limited):
    text = "SELECT repeat('x', {}) AS t"
    check(limited(http_bytes_max=2000), text.format(1991), text.format(1992), "http.bytes_max")


def test_row_and_write(limited):
    server = limited(log_message_bytes_max="64KiB", write_bytes_max="1MiB")
    server.run("sql", "CREATE TABLE t (note TEXT)")
    insert = "INSERT INTO t SELECT repeat('x', {}) FROM range({})"
    check(server, insert.format(60_000, 1), insert.format(66_000, 1), "log.message_bytes_max")
    check(server, insert.format(1000, 1000), insert.format(1000, 1100), "write.bytes_max")
    assert server.rows("SELECT count(*) FROM t") == [(1001,)]


def test_columns(limited):
    server = limited()
    columns = ", ".join(f"c{number} INT" for number in range(4096))
    check(server, f"CREATE TABLE t ({columns})", f"CREATE TABLE u ({columns}, more INT)", "columns_max")
    check(server, "INSERT INTO t (c7) VALUES (7)", "ALTER TABLE t ADD COLUMN more INT", "columns_max")


def test_collections(limited):
    server = limited(collections_max=2)
    check(server, "CREATE TABLE a (n INT); CREATE STREAM b (n INT)", "CREATE TABLE c (n INT)", "collections_max")
    server.run("sql", "CREATE TABLE IF NOT EXISTS a (n INT); DROP TABLE a; CREATE TABLE c (n INT)")


def test_nesting(limited):
    server = limited()
    server.run("sql", "CREATE TABLE t (doc JSON)")
    brackets = "SELECT {}1{}".format
    check(server, brackets("(" * 40, ")" * 40), brackets("(" * 51, ")" * 51), "nested too deeply")
    check(server, "SELECT 1" + " + 1" * 200, "SELECT 1" + " + 1" * 201, "200 signs")
    check(server, "SELECT true" + " OR true" * 999, "SELECT true" + " OR true" * 1000, "2000 words and signs")
    insert = "INSERT INTO t VALUES ('{}{}')".format
    check(server, insert("[" * 127, "]" * 127), insert("[" * 128, "]" * 128), "127 deep")


def test_query_time(limited):
    count = "SELECT count(*) FROM range({}) AS t(n) WHERE n % 7 = 9"
    check(limited(query_timeout="3s"), count.format(10), count.format(10**15), "query.timeout")


def test_query_memory(limited):
    count = "SELECT count(DISTINCT n * 3) FROM range({}) AS t(n)"
    server = limited(query_bytes_max="16MiB")
    check(server, count.format(1000), count.format(10**12), "query.bytes_max")
    assert server.rows(count.format(1000)) == [(1000,)]


def test_clients(limited):
    server = limited(clients_max=3)
    with ExitStack() as connections:
        for _ in range(3):
            connection = connections.enter_context(closing(http.client.HTTPConnection(server.address)))
            connection.request("POST", "/sql", "SELECT 1 AS n")
            assert connection.getresponse().read() == b'{"n":1}\n'
        assert request(server.address, "/metrics")[0] == 429
        assert "clients_max" in run_failing("status", "--server", server.address)
        assert request(server.address, "/readyz")[0] == 200


def test_a_slow_tail_is_disconnected_and_blocks_no_write(limited):
    server = limited(tail_bytes_max="1MiB")
    server.run("sql", "CREATE TABLE t (id BIGINT PRIMARY KEY, note TEXT); INSERT INTO t VALUES (0, '')")
    command = [BINARY, "tail", "t", "--format", "json", "--server", server.address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as tail:
        try:
            assert b'"id":0' in tail.stdout.readline()
            tail.send_signal(signal.SIGSTOP)
            server.run("sql", "INSERT INTO t SELECT 0, repeat('x', 500000);" * 60)
            tail.send_signal(signal.SIGCONT)
            assert b"tail.bytes_max" in tail.communicate(timeout=120)[1]
        finally:
            tail.kill()
