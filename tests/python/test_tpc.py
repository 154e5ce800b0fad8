"""The queries of TPC-H and TPC-DS, unchanged, as views: each equals DuckDB after loading, deleting and inserting again.

A share of them runs by default. With ALL_TPC=1 all 121 run, on more data.
"""

import functools
import json
import os
import re
import subprocess
import sys
from collections import Counter
from typing import NamedTuple

import pytest
from oracle import Client, connect_duckdb, difference, rows_of

IS_ALL = bool(os.environ.get("ALL_TPC"))
SHARE = {"tpch": [4, 9, 13, 15, 16, 22], "tpcds": [9, 12, 36, 47, 51, 70, 87, 97]}
# These queries of TPC-DS give no rows, or only zeros and NULLs, on the data that is enough for the others.
SELECTIVE = [4, 16, 23, 24, 25, 32, 37, 41, 44, 54, 58, 64, 65, 73, 82, 85, 88, 90, 93, 94, 95, 96]
# Each case is a benchmark, its scale factor and a query.
SHARE_CASES = [(name, 0.01, number) for name, numbers in SHARE.items() for number in numbers]
ALL_CASES = [
    *(("tpch", 0.1, number) for number in range(1, 23)),
    *(("tpcds", 0.2, number) for number in range(1, 100) if number not in SELECTIVE),
    *(("tpcds", 1, number) for number in SELECTIVE),
]
# A quotient of decimals is cut off after its last digit. Two queries multiply it by 100, and one adds up two.
UNITS = {("tpcds", 58): 100, ("tpcds", 61): 100, ("tpcds", 66): 2}

# The generators load only into the DuckDB that they were built for, which is older than the tests' own. So they get a
# folder and a process to themselves. DuckDB checks their signatures.
GENERATORS = ["duckdb==1.5.5", "duckdb-extension-tpch==1.5.5", "duckdb-extension-tpcds==1.5.5"]
GENERATE = """
import duckdb, json, pathlib, sys
packages, suite, scale = sys.argv[1:]
duck = duckdb.connect(config={"autoinstall_known_extensions": False})
duck.execute("SET enable_progress_bar = false")
duck.load_extension(str(next(pathlib.Path(packages).rglob(f"{suite}.duckdb_extension"))))
duck.execute(f"CALL {'dbgen' if suite == 'tpch' else 'dsdgen'}(sf = {scale})")
for (table,) in duck.sql("SHOW TABLES").fetchall():
    duck.execute(f"COPY {table} TO '{table}.parquet'")
pathlib.Path("queries.json").write_text(json.dumps(dict(duck.sql(f"FROM {suite}_queries()").fetchall())))
"""


class Suite:
    """One benchmark's queries, and its tables in a server and in DuckDB. A table is loaded when it is first read."""

    def __init__(self, folder, server):
        self.server, self.client, self.duck = server, Client(server), connect_duckdb(folder)
        self.files = {path.stem: path for path in folder.glob("*.parquet")}
        self.queries = json.loads((folder / "queries.json").read_text())
        self.loaded = set()

    def load(self, query):
        """Returns the tables that the query names."""
        tables = sorted(self.files.keys() & set(re.findall(r"\w+", query.lower())))
        for table in set(tables) - self.loaded:
            self.server.run("load", table, self.files[table])
            self.duck.read_parquet(str(self.files[table])).create(table)
            self.loaded.add(table)
        return tables

    def delete(self, table):
        """Deletes about one row in 19, and returns those rows."""
        where = f"WHERE {self.duck.table(table).columns[0]} % 19 = 11"
        rows = self.duck.sql(f"FROM {table} {where}").to_arrow_table()
        self.client.execute(f"DELETE FROM {table} {where}")
        self.duck.execute(f"DELETE FROM {table} {where}")
        return rows

    def insert(self, table, rows):
        if rows.num_rows:
            self.client.append(table, rows)
        self.duck.from_arrow(rows).insert_into(table)


@pytest.fixture(scope="module")
def generators(tmp_path_factory):
    folder = tmp_path_factory.mktemp("generators")
    install = ["install", "--quiet", "--no-cache-dir", "--no-compile", "--only-binary", ":all:", "--target", folder]
    subprocess.run([sys.executable, "-m", "pip", *install, *GENERATORS], check=True)
    return folder


@pytest.fixture(scope="module")
def suites(generators, new_server, tmp_path_factory):
    """Gives a suite by its name and scale, and ends the server of the one before."""
    servers = []

    def stop():
        for server in servers:
            server.kill()

    @functools.lru_cache(maxsize=1)
    def suite(name, scale):
        stop()
        folder = tmp_path_factory.mktemp(name)
        command = [sys.executable, "-c", GENERATE, generators, name, str(scale)]
        subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": str(generators)}, check=True)
        servers.append(new_server("run", "--data", folder / "data", "--workers", "2"))
        return Suite(folder, servers[-1].ready())

    yield suite
    stop()


class Answers(NamedTuple):
    """A right answer has all rows that are `certain`, and any of those `tied` at a LIMIT, up to `length`."""

    certain: list
    tied: list
    length: int


def right_answers(duck, query):
    ending = re.fullmatch(r"(.*)\sLIMIT\s+(\d+)", query, re.DOTALL | re.IGNORECASE)
    rows = rows_of(duck, query)
    if not ending or len(rows) < int(ending[2]):
        return Answers(rows, [], len(rows))
    # Ties are broken by all columns, one way and then the other. That reverses each run of tied rows and moves no other
    # row, so the two orders have passed the same rows just where a run ends.
    up, down = (
        rows_of(duck, ending[1] + "".join(f", {column + 1} {way}" for column in range(len(rows[0]))))
        for way in ["ASC NULLS FIRST", "DESC NULLS LAST"]
    )
    balance, start = Counter(), 0
    for end, (one, other) in enumerate(zip(up, down, strict=True), 1):
        balance[one] += 1
        balance[other] -= 1
        if not any(balance.values()):
            if end >= len(rows):
                return Answers(up[:start], up[start:end], len(rows))
            balance, start = Counter(), end
    raise AssertionError("DuckDB gave other rows in the other order")


def wrong_rows(given, answers, units=1):
    """What keeps some rows from being a right answer, or None."""
    certain, tied, length = answers
    extra, missing = difference(given, certain, units)
    extra, _ = difference(extra, tied, units)
    if extra or missing or len(given) != length:
        return f"{len(given)} rows for {length}; too many: {extra[:3]}; missing: {missing[:3]}"
    return None


def test_only_tied_rows_are_a_choice(tmp_path):
    query = "SELECT name FROM (VALUES (1, 'z'), (2, 'b'), (2, 'c'), (2, 'd'), (3, 'a')) t(n, name) ORDER BY n LIMIT 3"
    answers = right_answers(connect_duckdb(tmp_path), query)
    for names in ["zbc", "zbd", "dcz", "bcd", "zba", "zbb", "zb", "zbcd"]:
        is_right = not wrong_rows([(name,) for name in names], answers)
        assert is_right == (names in ["zbc", "zbd", "dcz"]), names


@pytest.mark.parametrize(("name", "scale", "number"), ALL_CASES if IS_ALL else SHARE_CASES)
def test_view_equals_duckdb(suites, name, scale, number):
    suite = suites(name, scale)
    query = suite.queries[str(number)].strip().removesuffix(";").strip()
    tables = suite.load(query)

    def compare(step, answers):
        assert suite.client.rows("SELECT reason FROM dead_letters LIMIT 3") == [], step
        wrong = wrong_rows(suite.client.rows("SELECT * FROM answer"), answers, UNITS.get((name, number), 1))
        assert not wrong, f"after {step}: {wrong}"

    whole = right_answers(suite.duck, query)
    suite.client.execute(f"CREATE MATERIALIZED VIEW answer AS {query}")
    try:
        compare("loading", whole)
        deleted = {table: suite.delete(table) for table in tables}
        try:
            rest = right_answers(suite.duck, query)
            assert IS_ALL or rest != whole, "the share is of queries whose answers change"
            compare("deleting", rest)
        finally:
            for table, rows in deleted.items():
                suite.insert(table, rows)
        compare("inserting again", whole)
        assert any(map(any, whole.certain + whole.tied)), "an empty answer proves little"
    finally:
        suite.client.execute("DROP MATERIALIZED VIEW answer")
