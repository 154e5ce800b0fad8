"""Starts the binary that TICKLANE names, for the tests that use third-party clients."""

import json
import os
import subprocess
import threading
import uuid

import pytest
import topics
from postgres import Postgres

BINARY = os.environ["TICKLANE"]


class Server:
    def __init__(self, *arguments):
        command = [BINARY, *arguments, "--listen", "127.0.0.1:0"]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)

    def ready(self):
        seen = []
        for line in self.process.stderr:
            if "ready on " in line:
                self.address = line.split("ready on ")[1].split()[0]
                threading.Thread(target=self.process.stderr.read, daemon=True).start()
                return self
            seen.append(line)
        raise AssertionError("".join(seen))

    def run(self, *arguments):
        done = subprocess.run(
            [BINARY, *arguments, "--server", self.address], capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def rows(self, query):
        return [tuple(json.loads(line).values()) for line in self.run("sql", query, "--format", "json").splitlines()]

    def kill(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def start(tmp_path):
    """Starts a server on this test's data, and kills the one before."""
    servers = []
    cluster = f"python-{uuid.uuid4().hex}"

    def start(workers=2, kafka=False):
        for server in servers:
            server.kill()
        log = ["--kafka", os.environ["KAFKA_BROKERS"], "--cluster", cluster] if kafka else []
        servers.append(Server("run", "--data", tmp_path / "data", "--workers", str(workers), *log))
        return servers[-1].ready()

    yield start
    for server in servers:
        server.kill()


def cluster_flags(store):
    services = ["--kafka", os.environ["KAFKA_BROKERS"], "--etcd", os.environ["ETCD_ENDPOINTS"], "--store", store]
    return [*services, "--cluster", f"python-{uuid.uuid4().hex}", "--workers", "1"]


@pytest.fixture
def roles(tmp_path):
    """Starts one more role of this test's cluster."""
    servers, flags = [], cluster_flags(tmp_path / "store")

    def add(role):
        servers.append(Server(role, *flags))
        return servers[-1]

    yield add
    for server in servers:
        server.kill()


@pytest.fixture(scope="session", params=["embedded", "cluster"])
def served(request, tmp_path_factory):
    """A server that tests share: one process, and then the proxy of a cluster with two workers."""
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "embedded":
        servers = [Server("run", "--data", folder, "--workers", "2")]
    else:
        flags = cluster_flags(folder)
        servers = [Server(role, *flags) for role in ("proxy", "coordinator", "worker", "worker")]
    try:
        servers[0].others = [server.ready() for server in servers][1:]
        yield servers[0]
    finally:
        for server in servers:
            server.kill()


@pytest.fixture(scope="session")
def new_server():
    """Starts a process with the given arguments, which its caller must end."""
    return Server


@pytest.fixture(scope="session")
def kafka():
    return topics.Kafka(os.environ["KAFKA_BROKERS"])


@pytest.fixture(scope="session")
def private_kafka(tmp_path_factory):
    private = topics.PrivateKafka(tmp_path_factory.mktemp("kafka"))
    yield private
    private.services("down")


@pytest.fixture
def env(tmp_path):
    env = topics.Env(tmp_path, os.environ["KAFKA_BROKERS"])
    yield env
    env.close()


@pytest.fixture(scope="session")
def postgres():
    server = Postgres()
    yield server
    server.close()
