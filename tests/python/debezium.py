"""A real PostgreSQL on loopback, and Debezium's embedded engine, which sends its changes to Kafka."""

import os
import shutil
import subprocess
import tempfile
import uuid
from pathlib import Path

from topics import TIMEOUT, eventually, free_ports

VERSION = "3.2.2.Final"
ARTIFACTS = [
    ("io.debezium", "debezium-embedded", VERSION),
    ("io.debezium", "debezium-connector-postgres", VERSION),
    ("org.slf4j", "slf4j-simple", "1.7.36"),
]


def install():
    """The folder of Debezium's jars, which Maven fetches once."""
    home = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "ticklane/services")
    jars = home / f"debezium-{VERSION}"
    if not jars.exists():
        home.mkdir(parents=True, exist_ok=True)
        name = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>".format
        needs = "".join(f"<dependency>{name(*artifact)}</dependency>" for artifact in ARTIFACTS)
        project = f"<modelVersion>4.0.0</modelVersion>{name('ticklane', 'debezium', 0)}"
        with tempfile.TemporaryDirectory(dir=home) as work:
            Path(work, "pom.xml").write_text(f"<project>{project}<dependencies>{needs}</dependencies></project>")
            command = ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
            subprocess.run(command, cwd=work, check=True)
            Path(work, "jars").rename(jars)
    return jars


class Postgres:
    def __init__(self):
        # Debian keeps the server's programs off the path.
        found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        assert found, "PostgreSQL's server is missing; on Debian, install the package postgresql"
        self.programs, self.port = Path(found).resolve().parent, free_ports(1)
        # It refuses to run as root.
        self.user = "nobody" if os.geteuid() == 0 else None
        self.folder = Path(tempfile.mkdtemp(prefix="ticklane-postgres-"))
        if self.user:
            shutil.chown(self.folder, self.user)
        self.run("initdb", "-D", "data", "-U", "test", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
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

    def close(self):
        self.run("pg_ctl", "stop", "-D", "data", "-m", "immediate")
        shutil.rmtree(self.folder)


class Debezium:
    """Sends the changes of each table to the topic `prefix.public.TABLE`, which must exist."""

    def __init__(self, postgres, brokers, folder, has_schemas):
        self.postgres, self.brokers, self.folder, self.child = postgres, brokers, folder, None
        self.prefix = f"debezium_{uuid.uuid4().hex}"
        properties = {
            "name": self.prefix,
            "topic.prefix": self.prefix,
            "slot.name": self.prefix,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": postgres.port,
            "database.user": "test",
            "database.dbname": "postgres",
            "offset.storage.file.filename": folder / "offsets",
            "offset.flush.interval.ms": 0,
            "poll.interval.ms": 20,
            **{f"{part}.converter.schemas.enable": str(has_schemas).lower() for part in ("key", "value", "header")},
        }
        (folder / "debezium.properties").write_text("".join(f"{key}={value}\n" for key, value in properties.items()))

    def start(self):
        """Returns once it has taken its snapshot and follows the log."""
        flags = ["-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{install()}/*"]
        program = [Path(__file__).with_name("Forward.java"), self.folder / "debezium.properties", self.brokers]
        log = self.folder / "debezium.log"
        with log.open("a") as output:
            self.child = subprocess.Popen(["java", *flags, *program], stdout=output, stderr=output)
        eventually("Debezium", lambda: self.is_streaming() or self.child.poll() is not None)
        assert self.child.poll() is None, log.read_text()[-5000:]

    def is_streaming(self):
        return bool(self.postgres.sql("SELECT 1 FROM pg_stat_replication WHERE state IN ('catchup', 'streaming')"))

    def kill(self):
        if self.child:
            self.child.kill()
            self.child.wait()
            eventually("Debezium's connection to end", lambda: not self.is_streaming())
