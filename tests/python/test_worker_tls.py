"""What someone who listens between the processes of a cluster can read."""

import contextlib
import os
import socket
import threading

import pytest
from topics import eventually

SECRET = b"attack-at-dawn"
PLAIN_START, TLS_NAME = b"\xfeTLMESH", b"ticklane-workers"
ROWS = 2000


class Tap:
    """Stands before a worker's port, and records each direction of each connection."""

    def __init__(self):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.connections = []

    def lead_to(self, address):
        threading.Thread(target=self.accept, args=[int(address.split(":")[1])], daemon=True).start()

    def accept(self, port):
        with contextlib.suppress(OSError), self.listener:
            while True:
                caller, worker = self.listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                sent, answered = bytearray(), bytearray()
                self.connections.append((sent, answered))
                for direction in [(caller, worker, sent), (worker, caller, answered)]:
                    threading.Thread(target=self.copy, args=direction, daemon=True).start()

    @staticmethod
    def copy(source, target, record):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                record += data
                target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


class Cluster:
    def __init__(self, env):
        self.env, self.taps, self.writes = env, [], 0
        env.set(kafka_brokers=os.environ["KAFKA_BROKERS"], etcd_endpoints=os.environ["ETCD_ENDPOINTS"])
        env.set(store=env.folder / "store")
        env.start("coordinator")
        self.workers = [self.add_worker() for _ in range(2)]
        self.proxy = env.start("proxy")
        self.proxy.sql(
            "CREATE TABLE t (id BIGINT PRIMARY KEY, body TEXT);"
            "CREATE MATERIALIZED VIEW v AS SELECT body, count(*) AS n FROM t GROUP BY body"
        )

    def add_worker(self):
        self.taps.append(tap := Tap())
        worker = self.env.start("worker", "--advertise", tap.address, workers=1)
        tap.lead_to(worker.address)
        return worker

    def write_and_check(self):
        """Rows of 2 KB, which the view moves to the workers that have their bodies."""
        first, self.writes = self.writes * ROWS, self.writes + 1
        body = f"repeat('{SECRET.decode()}', 150) || CAST(value % {ROWS} AS TEXT)"
        self.proxy.sql(f"INSERT INTO t SELECT value, {body} FROM range({first}, {first + ROWS})")
        self.proxy.await_rows("SELECT count(*), min(n), max(n) FROM v", [(ROWS, self.writes, self.writes)])

    def recorded(self, start=b""):
        """Both directions of the connections that have this near their start."""
        connections = [connection for tap in self.taps for connection in tap.connections]
        return [bytes(record) for pair in connections if start in pair[0][:2000] for record in pair]


def test_without_tls_the_tap_reads_the_rows(env):
    cluster = Cluster(env)
    cluster.write_and_check()
    assert sum(SECRET in record for record in cluster.recorded(PLAIN_START)) >= 2


@pytest.fixture
def tls(monkeypatch, env):
    for name in ["CA", "CERT", "KEY"]:
        monkeypatch.setenv(f"TICKLANE_TLS_{name}_FILE", os.environ[f"KAFKA_{name}_FILE"])
        env.set(**{f"tls_{name}_file": os.environ[f"KAFKA_{name}_FILE"]})


def test_with_tls_no_row_crosses_in_the_clear_through_a_kill_and_a_change_of_size(env, tls):
    cluster = Cluster(env)
    cluster.write_and_check()
    assert sum(map(len, cluster.recorded(TLS_NAME))) > ROWS * 500

    before = len(cluster.recorded(TLS_NAME))
    cluster.add_worker()
    # Three pairs of workers, with two connections each.
    eventually("three workers to connect", lambda: len(cluster.recorded(TLS_NAME)) >= before + 12)
    cluster.write_and_check()
    cluster.workers[0].kill()
    cluster.write_and_check()
    assert not any(SECRET in record or PLAIN_START in record for record in cluster.recorded())

    host, port = cluster.workers[1].address.split(":")
    with socket.create_connection((host, int(port)), timeout=120) as plain:
        plain.sendall(PLAIN_START + b"\1")
        assert b"needs TLS" in plain.recv(1000)
