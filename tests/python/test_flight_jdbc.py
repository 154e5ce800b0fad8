"""Flight SQL's JDBC driver, unchanged, and the list of types, which it does not ask for."""

import os
import subprocess
import tempfile
import threading
from pathlib import Path

from pyarrow import flight
from test_postgres import COLUMNS, DEFINITIONS, wait_until_idle

VERSION = "18.3.0"


def driver():
    """The driver's jar, which Maven fetches once."""
    if jar := os.environ.get("FLIGHT_JDBC_JAR"):
        return jar
    home = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "ticklane/services")
    jar = home / f"flight-sql-jdbc-driver-{VERSION}.jar"
    if not jar.exists():
        home.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=home) as work:
            artifact = f"-Dartifact=org.apache.arrow:flight-sql-jdbc-driver:{VERSION}"
            subprocess.run(
                ["mvn", "-q", "-B", "dependency:copy", "-DoutputDirectory=.", artifact], cwd=work, check=True
            )
            Path(work, jar.name).rename(jar)
    return jar


def test_jdbc_creates_writes_binds_reads_lists_and_cancels(start, monkeypatch, tmp_path):
    monkeypatch.setenv("TICKLANE_TOKEN", "open-sesame")
    server, log = start(), tmp_path / "java.log"
    java = ["java", "-XX:TieredStopAtLevel=1", "-Dfile.encoding=UTF-8", "-Duser.timezone=Asia/Tokyo", "-cp", driver()]
    program = ["--add-opens=java.base/java.nio=ALL-UNNAMED", Path(__file__).with_name("FlightJdbc.java")]
    arguments = [f"jdbc:arrow-flight-sql://{server.address}?useEncryption=false", "open-sesame", DEFINITIONS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with log.open("w") as errors, subprocess.Popen([*java, *program, *arguments], stderr=errors, **pipes) as client:
        deadline = threading.Timer(300, client.kill)
        deadline.start()
        types, last = client.stdout.readline(), client.stdout.readline()
        deadline.cancel()
        assert last == "cancelled\n", log.read_text()
        wait_until_idle(server)
    assert types.strip().split("|") == ["INT", *(ours for _, ours, _, _ in COLUMNS)]
    # A driver that shifted a value on its way in and back out would pass its own checks.
    stored = server.rows("""SELECT u8, u32, day, clock, at, instant FROM "j'd""bc" WHERE id = 2""")
    assert stored == [(255, 2**32 - 1, "1999-12-31", "23:59:58", "1969-07-20T20:17:40.001", "2026-01-02T03:04:05.006Z")]


def test_each_listed_type_makes_a_column(start):
    server, name = start(), b"type.googleapis.com/arrow.flight.protocol.sql.CommandGetXdbcTypeInfo"
    with flight.connect(f"grpc://{server.address}") as client:
        info = client.get_flight_info(flight.FlightDescriptor.for_command(bytes([10, len(name)]) + name))
        types = client.do_get(info.endpoints[0].ticket).read_all().to_pylist()
    names = [row["type_name"] + ("(12, 4)" if row["create_params"] else "") for row in types]
    assert sorted(names) == sorted(ours for _, ours, _, _ in COLUMNS[:20])
    server.run("sql", f"CREATE TABLE t ({', '.join(f'c{index} {name}' for index, name in enumerate(names))})")
    assert [row[1] for row in server.rows("DESCRIBE t")] == names
