"""Starts the binary that TICKLANE names, for the tests that use other people's clients."""

import json
import os
import subprocess
import uuid

import pytest

BINARY = os.environ["TICKLANE"]


class Server:
    def __init__(self, data, arguments):
        command = [BINARY, "run", "--data", data, "--listen", "127.0.0.1:0", *arguments]
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        seen = []
        for line in self.process.stderr:
            if "ready on " in line:
                self.address = line.split("ready on ")[1].split()[0]
                return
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
    """Starts a server on this test's data, in place of the one before."""
    servers = []
    cluster = f"python-{uuid.uuid4().hex}"

    def start(workers=2, kafka=False):
        for server in servers:
            server.kill()
        log = ["--kafka", os.environ["KAFKA_BROKERS"], "--cluster", cluster] if kafka else []
        servers.append(Server(tmp_path / "data", ["--workers", str(workers), *log]))
        return servers[-1]

    yield start
    for server in servers:
        server.kill()
