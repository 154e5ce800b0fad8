"""A real PostgreSQL server on loopback."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg
from topics import TIMEOUT, free_ports


class Postgres:
    def __init__(self):
        # Debian keeps the server's programs off the path.
        found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        assert found, "PostgreSQL's server is missing; on Debian, install the package postgresql"
        self.programs, self.port = Path(found).resolve().parent, free_ports(1)
        self.url = f"postgresql://test@127.0.0.1:{self.port}/postgres"
        # It refuses to run as root.
        self.user = "nobody" if os.geteuid() == 0 else None
        self.folder = Path(tempfile.mkdtemp(prefix="ticklane-postgres-"))
        if self.user:
            shutil.chown(self.folder, self.user)
        self.run("initdb", "-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        self.start()

    def start(self):
        settings = "-c wal_level=logical -c fsync=off -c timezone=UTC -c unix_socket_directories="
        self.run("pg_ctl", "start", "-D", "data", "-l", "log", "-o", f"-h 127.0.0.1 -p {self.port} {settings}")

    def run(self, program, *arguments):
        command = [self.programs / program, *arguments]
        subprocess.run(command, cwd=self.folder, user=self.user, stdout=subprocess.DEVNULL, check=True, timeout=TIMEOUT)

    def sql(self, script):
        """Runs each statement in a transaction of its own, and returns the lines that they print."""
        login = ["-h", "127.0.0.1", "-p", str(self.port), "-U", "test", "postgres"]
        command = [self.programs / "psql", "-XqAt", "-v", "ON_ERROR_STOP=1", *login]
        done = subprocess.run(command, input=script, capture_output=True, text=True, check=False, timeout=TIMEOUT)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    def rows(self, query):
        with psycopg.connect(self.url) as connection:
            return connection.execute(query).fetchall()

    def crash(self):
        self.run("pg_ctl", "stop", "-D", "data", "-m", "immediate")

    def close(self):
        self.crash()
        shutil.rmtree(self.folder)
