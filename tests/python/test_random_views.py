"""Random queries as views, through random writes and a crash. After each step, each view equals DuckDB's answer, and
so does its query when it is run once. A view omits just the rows that fail, and those are its dead letters.

SEED picks one seed, SEEDS is how many to try, and SHAPES names the only shapes to make views of.
"""

import json
import os
from collections import Counter, defaultdict
from dataclasses import dataclass
from random import Random

import pytest
from oracle import QUERY_ERRORS, Client, connect_duckdb, difference, rows_of
from random_views import failing, tables
from random_views.shapes import SHAPES, Generator

SEEDS = [int(os.environ["SEED"])] if "SEED" in os.environ else range(int(os.environ.get("SEEDS", "2")))
CHOSEN = os.environ["SHAPES"].split(",") if "SHAPES" in os.environ else list(SHAPES)
STEPS = 4
# The columns whose values JSON spells as Python does.
PLAIN_COLUMNS = ["id", "k", "n", "s"]


@dataclass(frozen=True)
class View:
    sql: str
    answer: str
    fault: failing.Failing | None = None


def make_views(seed):
    random = Random(f"{seed} failing")
    faults = [failing.expression(random), failing.expression(random), failing.several_rows(random)]
    views = {f"failing_{number}": View(fault.sql, fault.answer, fault) for number, fault in enumerate(faults)}
    inputs = dict.fromkeys(views, failing.KINDS)
    for name in CHOSEN:
        texts = [SHAPES[name](Generator(f"{seed} {name}", is_duckdb, inputs)).sql for is_duckdb in [False, True]]
        views[f"of_{name}"] = View(*texts)
    return views


def wrong_rows(client, query, expected):
    try:
        extra, missing = difference(client.rows(query), expected)
    except QUERY_ERRORS as error:
        return str(error)
    return f"too many: {extra[:4]}; missing: {missing[:4]}" if extra or missing else None


def wrong_letters(duck, fault, letters):
    """A dead letter shows the columns that its view reads. In those, the letters must be the rows that fail."""
    shown = [column for column in PLAIN_COLUMNS if column == fault.cause or any(column in row for row in letters)]
    given = Counter(tuple(row.get(column) for column in shown) for row in letters)
    expected = Counter(rows_of(duck, f"SELECT {', '.join(shown)} {fault.failed_rows}"))
    return f"{letters}, for {shown} of {list(expected.elements())}" if given != expected else None


def wrong_failure(client, query):
    try:
        return f"it did not fail, but gave {client.rows(query)}"
    except QUERY_ERRORS as error:
        return None if "InvalidArgument" in str(error) else str(error)


def check(client, duck, name, view, expected, letters):
    """What is wrong with a view and its query, by where it shows."""
    found = {"the view": wrong_rows(client, f"SELECT * FROM {name}", expected)}
    if view.fault:
        found["its dead letters"] = wrong_letters(duck, view.fault, letters)
    elif letters:
        found["its dead letters"] = str(letters)
    if view.fault and letters:
        found["the query"] = wrong_failure(client, view.sql)
    else:
        found["the query"] = wrong_rows(client, view.sql, expected)
    return {place: problem for place, problem in found.items() if problem}


@pytest.mark.parametrize("seed", SEEDS)
def test_views_and_queries_equal_duckdb(start, tmp_path, seed):
    random, views = Random(seed), make_views(seed)
    workers = random.sample([1, 2, 3], 2)
    client, duck = Client(start(workers[0])), connect_duckdb(tmp_path)
    script, problems, answers = [], [], defaultdict(set)

    def write(ours, theirs):
        script.append(ours)
        client.execute(ours)
        duck.execute(theirs)

    def compare(when):
        letters = client.rows("SELECT node, input FROM dead_letters")
        for name, view in list(views.items()):
            own = [json.loads(row) for node, row in letters if node == f"view {name}"]
            expected = rows_of(duck, f"FROM {name}")
            answers[name].add(tuple(sorted(map(repr, expected))))
            if found := check(client, duck, name, view, expected, own):
                report(name, when, found)

    def report(name, when, found):
        """The other views go on, so that one run shows all that is wrong."""
        lines = [f"{place}: {problem}" for place, problem in found.items()]
        problems.append("\n  ".join([f"{name}, {when}: {views.pop(name).sql}", *lines]))

    for definition in tables.definitions():
        write(definition, definition)
    # One table may still be empty when the views start.
    for table in random.sample(tables.TABLES, random.choice([2, 3, 3])):
        write(*tables.insert(random, table, 9))
    for name, view in list(views.items()):
        duck.execute(f"CREATE VIEW {name} AS {view.answer}")
        try:
            client.execute(f"CREATE MATERIALIZED VIEW {name} AS {view.sql}")
        except QUERY_ERRORS as error:
            report(name, "when created", {"refused": error})
    compare(f"after {len(script)} statements")

    crash = random.randrange(1, STEPS - 1)
    for step, writes in enumerate(tables.steps(random, STEPS)):
        if step == crash - 1 and random.random() < 0.7:
            # The restart then begins with saved state, and replays only the last steps.
            client.execute("FLUSH")
        for ours, theirs in writes:
            write(ours, theirs)
        if step == crash:
            client = Client(start(workers[1]))
        compare(f"after {len(script)} statements{' and a restart' * (step >= crash)}")

    (tmp_path / "writes.sql").write_text(";\n".join(script))
    if problems:
        pytest.fail("\n".join([f"SEED={seed}, with the statements in {tmp_path / 'writes.sql'}", *problems]), False)
    assert sum(len(seen) > 1 for seen in answers.values()) > len(views) / 2, "too few answers changed to prove much"


def test_the_key_of_a_join_filters_no_other_column_of_a_subquery(start):
    server = start()
    server.run("sql", "CREATE TABLE a (id INT PRIMARY KEY, x DOUBLE, m DOUBLE)")
    server.run("sql", "INSERT INTO a VALUES (1, 0.5, 1), (2, 1, 2), (3, 2, 3), (4, 0, 4), (5, NULL, 5), (6, 'NaN', 7)")
    query = """
        SELECT r3.c2, (SELECT avg(r4.m) FROM a AS r4 WHERE r3.c0 <= r4.x)
        FROM (SELECT c0, nullif(c0, c0) AS c1, c0 AS c2 FROM (SELECT DISTINCT ON (x) x AS c0 FROM a ORDER BY x, id)
              WHERE c0 NOT IN (CAST('NaN' AS DOUBLE), 0.0) OR c0 IS NULL) AS r3"""
    assert set(server.rows(query)) == {(0.5, 3.25), (1, 4), (2, 5), (None, None)}
