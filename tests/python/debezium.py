"""Debezium's embedded engine, which sends the changes of a PostgreSQL server to Kafka."""

import os
import subprocess
import tempfile
import uuid
from pathlib import Path

from topics import eventually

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
