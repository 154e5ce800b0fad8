"""At an upgrade, an output that gains a column keeps its rows, and views that were planned wrongly are named."""

import json
import re
import subprocess
import tarfile
from pathlib import Path

from topics import BINARY, eventually, on

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_an_output_gains_a_column_under_a_sink(env, kafka, monkeypatch):
    # The program has a sink that writes files in its working folder.
    monkeypatch.chdir(env.folder)
    topic, env.program = kafka.create(), BINARY.parent / "examples/ledger"
    env.variables.update(LEDGER="every-state", JOBS="1")
    insert = "INSERT INTO items (basket, item, units) VALUES ('b', 'tea', {})"

    env.variables["LIFE_CYCLE"] = "1"
    server = env.start()
    server.sql(f"CREATE SINK copy AS SELECT * FROM wider {on(topic)}; {insert.format(1)}")
    server.terminate()

    env.variables["LIFE_CYCLE"] = "2"
    for units in [2, 3]:
        server = env.start(workers=units)
        server.sql(insert.format(units))
        rows = server.rows("SELECT cents, coalesce(basket, 'none') FROM wider ORDER BY 1")
        assert rows == [(1, "none"), (2, "b"), (3, "b")][:units]
        server.kill()

    env.start()
    assert kafka.await_values(topic, 3) == [{"item": "tea", "cents": cents} for cents in [1, 2, 3]]


def unpack(fixture, env):
    with tarfile.open(FIXTURES / fixture / "data.tar.gz") as archive:
        archive.extractall(env.folder, filter="data")
    # The folder has the name of its cluster.
    del env.variables["TICKLANE_CLUSTER"]


def outdated_in_verify(env):
    done = subprocess.run([BINARY, "verify"], env=env.variables, capture_output=True, text=True, check=True)
    assert "cannot be planned" not in done.stderr
    return dict(re.findall(r"view (\w+) is outdated: (.*)", done.stderr))


def outdated_in_status(server):
    rows = map(json.loads, server.command("status", "--format", "json").stdout.splitlines())
    return {row["name"]: row["detail"] for row in rows if row["state"] == "outdated"}


def test_views_with_a_mended_fault_are_named_until_they_are_created_again(env):
    unpack("format-1-faults", env)
    names = re.findall(r"VIEW (\w+)", (FIXTURES / "sql/faults/1-views.sql").read_text())
    found = outdated_in_verify(env)
    assert set(found) == {name for name in names if not name.startswith("right")}
    effects = {"using": "USING", "float": "decimal", "list": "list", "format": "%", "years": "2261", "zeros": "-0.0"}
    for name, finding in found.items():
        assert [kind for kind, words in effects.items() if words in finding] == [name.split("_")[0]]

    server = env.start()
    eventually("status to examine all views", lambda: outdated_in_status(server) == found)
    # The independent answer: a view is named if and only if it is wrong on these rows.
    for name in sorted(set(names) - {"format_java", "right_event_time"}):
        ((statement,),) = server.rows(f"SHOW CREATE VIEW {name}")
        kept, fresh = (server.rows(query) for query in [f"SELECT * FROM {name}", statement.split(") AS ", 1)[1]])
        assert (sorted(kept, key=repr) != sorted(fresh, key=repr)) == (name in found), name
        if name in found:
            server.sql(f"DROP VIEW {name}; {statement}")
    assert set(outdated_in_status(server)) == {"format_java"}
    server.kill()
    assert set(outdated_in_verify(env)) == {"format_java"}
