"""File sinks, as DuckDB and pandas read their folders. `test_sink_faults.py` has the kills, and S3."""

import json
import shutil
import subprocess

import duckdb
import pandas
import pytest
from destinations import AWKWARD, EVERY_TYPE, TYPED_COLUMNS, TYPED_VALUES, await_equal, literal, with_options
from topics import BINARY, eventually

# The next roll by time is then at midnight.
NEVER = "1 day"


@pytest.fixture
def env(env, tmp_path):
    env.set(sink_folder=tmp_path)
    return env


def to(folder, **options):
    return with_options(connector="file", path=folder, **options)


def files(folder):
    """All that is not hidden from readers."""
    return sorted(path for path in folder.rglob("*") if path.is_file() and "_ticklane" not in path.parts)


def read(folder, columns="*", order="1"):
    if not files(folder):
        return []
    source = f"read_parquet({literal(f'{folder}/**/*.parquet')}, union_by_name = true)"
    return duckdb.sql(f"SELECT {columns} FROM {source} ORDER BY {order}").fetchall()


def test_every_type_arrives_in_both_formats_once_its_interval_ends(env, tmp_path):
    server, rolled = env.start(), {"roll_interval": "1 second"}
    server.sql(f"""
        CREATE STREAM events (id INT, {TYPED_COLUMNS});
        CREATE SINK columns FROM events {to(tmp_path / "columns", compression="zstd", **rolled)};
        CREATE SINK lines FROM events {to(tmp_path / "lines", format="json", **rolled)};
        CREATE SINK packed FROM events {to(tmp_path / "packed", format="json", compression="gzip", **rolled)};
        INSERT INTO events VALUES (1, {TYPED_VALUES}), (2, {", ".join(["NULL"] * len(EVERY_TYPE))})""")
    eventually("the files", lambda: all(files(tmp_path / name) for name in ["columns", "lines", "packed"]))

    full, nulls = (
        duckdb.sql(f"FROM '{tmp_path}/columns/*.parquet' ORDER BY id")
        .to_arrow_table()
        .to_pylist(maps_as_pydicts="strict")
    )
    read_as = {"JSON": json.loads, "UUID": type(EVERY_TYPE[20][2])}
    for number, (data_type, _, value) in enumerate(EVERY_TYPE):
        assert read_as.get(data_type, lambda same: same)(full[f"c{number}"]) == value, data_type
    assert set(nulls.values()) == {2, None}

    lines = [json.loads(line) for line in files(tmp_path / "lines")[0].read_text().splitlines()]
    assert (
        [line["id"] for line in lines] == [1, 2]
        and AWKWARD in lines[0].values()
        and {"a": [1, None]} in lines[0].values()
    )
    assert duckdb.sql(f"FROM '{tmp_path}/packed/*.jsonl.gz' SELECT id, c14").fetchall() == [(1, AWKWARD), (2, None)]


def test_a_partition_is_one_folder_whatever_its_value_holds(env, tmp_path):
    names = [AWKWARD, "../../up", "a/b=c", "", " ", "NULL", "__HIVE_DEFAULT_PARTITION__", "%2F", "#", None]
    long = ["é" * 200 + "1", "é" * 200 + "2", "%" * 100, "🙂" * 100, "\x85" * 100]
    values = lambda names: ", ".join(
        f"({id}, '2026-01-31', {'NULL' if name is None else literal(name)})" for id, name in enumerate(names)
    )
    server = env.start()
    for folder, texts in [("short", names), ("long", long)]:
        server.sql(f"""
            CREATE STREAM {folder}_names (id INT, day DATE, name TEXT);
            CREATE SINK s FROM {folder}_names {to(tmp_path / folder, partition_by="day, name", roll_interval=NEVER)};
            INSERT INTO {folder}_names VALUES {values(texts)}; DROP SINK s""")
        eventually("the files", lambda folder=folder, texts=texts: len(files(tmp_path / folder)) == len(texts))
        assert {path.parent.parent for path in files(tmp_path / folder)} == {tmp_path / folder / "day=2026-01-31"}
    assert read(tmp_path / "short", "id, name") == list(enumerate(names))
    assert sorted(pandas.read_parquet(tmp_path / "short", columns=["id"]).id) == list(range(len(names)))
    assert len({name for (name,) in read(tmp_path / "long", "name")}) == len(long)
    stored = duckdb.sql(f"FROM read_parquet('{tmp_path}/long/*/*/*.parquet', hive_partitioning = false) ORDER BY id")
    assert stored.fetchall() == list(enumerate(long))


def test_files_roll_by_size_and_a_checkpoint_ends_none(env, tmp_path):
    server, folder = env.start(), tmp_path / "out"
    insert = lambda start, end: f"INSERT INTO events SELECT value, 1 FROM range({start}, {end})"
    options = to(folder, roll_size="8000", roll_interval=NEVER)
    server.sql(f"CREATE STREAM events (id BIGINT, more INT); CREATE SINK s AS SELECT id FROM events {options}")
    for start in range(0, 1200, 300):
        server.sql(f"{insert(start, start + 300)}; FLUSH")
        server.kill()
        server = env.start()
    ids = lambda: [row[0] for row in read(folder, "id")]
    assert (ids(), len(files(folder))) == (list(range(1200)), 1)

    # One tick of five times the size is cut at twice the size.
    server.sql(insert(1200, 6200))
    await_equal(ids, list(range(6200)))
    assert len(files(folder)) == 4

    server.sql(f"{insert(6200, 6210)}; CREATE OR REPLACE SINK s AS SELECT id, more FROM events {options}")
    eventually("the promotion", lambda: "more" in server.rows("SHOW CREATE SINK s")[0][-1])
    server.sql(f"{insert(6210, 6220)}; DROP SINK s; FLUSH")
    assert read(folder)[6200:] == [(id, None if id < 6210 else 1) for id in range(6200, 6220)]
    assert len([path for path in (folder / "_ticklane").rglob("*") if path.is_file()]) == 2


def test_a_restore_publishes_what_was_staged_and_a_lost_folder_stalls_the_sink(env, tmp_path):
    server, folder = env.start(), tmp_path / "out"
    server.sql(f"""
        CREATE STREAM events (id INT); CREATE SINK s FROM events {to(folder, roll_interval=NEVER)};
        INSERT INTO events VALUES (1), (2)""")
    assert server.command("backup", tmp_path / "backup").returncode == 0
    server.kill()
    env.set(data=tmp_path / "restored")
    subprocess.run([BINARY, "restore", tmp_path / "backup"], env=env.variables, check=True)
    assert read(folder) == [(1,), (2,)]
    server = env.start()
    server.sql("INSERT INTO events VALUES (3); FLUSH")
    server.kill()

    shutil.move(folder, tmp_path / "away")
    server = env.start()
    server.await_status("sink", "s", "is missing")
    shutil.move(tmp_path / "away", folder)
    server.await_status("sink", "s", "1 rows wait")
    # A drop outlasts a short outage.
    failures = server.log.read_text().count("WARN")
    shutil.move(folder, tmp_path / "away")
    server.sql("DROP SINK s")
    eventually("a failure", lambda: server.log.read_text().count("WARN") > failures)
    shutil.move(tmp_path / "away", folder)
    await_equal(lambda: read(folder), [(1,), (2,), (3,)])


def test_what_files_cannot_hold_is_refused(env, tmp_path):
    server, folder = env.start(), tmp_path / "out"
    server.sql("CREATE STREAM events (id INT, size DOUBLE, _hidden INT); CREATE TABLE t (k INT PRIMARY KEY)")
    (tmp_path / "file").touch()
    for definition, words in [
        (f"FROM t {to(folder)}", "only appends"),
        (f"FROM events {to(folder, partition_by='size')}", "cannot be in partition_by"),
        (f"FROM events {to(folder, partition_by='_hidden')}", "starts with no _"),
        (f"FROM events {to(folder, partition_by='nothing')}", "nothing"),
        (f"AS SELECT id FROM events {to(folder, partition_by='id')}", "must leave one"),
        (f"FROM events {to(folder, format='avro')}", "'parquet' or 'json'"),
        (f"FROM events {to(folder, roll_size='big')}", "roll_size is a size"),
        (f"FROM events {to(folder, roll_interval='5')}", "roll_interval is a time"),
        (f"FROM events {to('gs://bucket')}", "a folder or s3://"),
        (f"FROM events {to(tmp_path / 'file')}", "cannot create"),
        (f"FROM events {to('../out')}", "must be within"),
        (f"FROM events {to(tmp_path.parent / 'out')}", "must be within"),
    ]:
        assert words in server.sql_error(f"CREATE SINK s {definition}"), definition
    assert server.rows("SHOW SINKS") == [] and not folder.exists()
    server.kill()
    env.set(sink_folder="")
    assert "set sink.folder" in env.start().sql_error(f"CREATE SINK s FROM events {to(folder)}")
