"""Random queries that fail on some rows of a table, each with its answer over the other rows."""

from dataclasses import dataclass

from .tables import TABLES

# An integer expression, the column that decides whether it fails, and the rows on which it does.
FAULTS = [
    ("CAST(s AS BIGINT)", "s", "NOT regexp_full_match(s, '-?[0-9]+')"),
    ("12 / k", "k", "k = 0"),
    ("7 % n", "n", "n = 0"),
    ("(n * 4611686018427387904) % 5", "n", "n NOT BETWEEN -2 AND 1"),
    ("CAST(CAST(n * 50 AS TINYINT) AS BIGINT)", "n", "n * 50 NOT BETWEEN -128 AND 127"),
]
# Each computes `{value}` for every one of `{rows}`, and gives two integers.
USES = [
    "SELECT id AS c0, {value} AS c1 FROM {rows}",
    "SELECT id AS c0, n AS c1 FROM {rows} WHERE {value} <> 1",
    "SELECT k AS c0, sum({value}) AS c1 FROM {rows} GROUP BY k",
    "SELECT {value} AS c0, count(*) AS c1 FROM {rows} GROUP BY 1",
    "SELECT k AS c0, max({value}) AS c1 FROM {rows} GROUP BY ROLLUP (k)",
    "SELECT id AS c0, sum({value}) OVER (PARTITION BY k ORDER BY id) AS c1 FROM {rows}",
    "SELECT id AS c0, CAST(rank() OVER (ORDER BY {value}) AS BIGINT) AS c1 FROM {rows}",
    "SELECT id AS c0, {value} AS c1 FROM {rows} ORDER BY c1, c0 LIMIT 3",
]
KINDS = {"c0": "int", "c1": "int"}


@dataclass(frozen=True)
class Failing:
    sql: str
    # For DuckDB: the same over the rows that do not fail, and the rows that do.
    answer: str
    failed_rows: str
    # The column that a dead letter must show.
    cause: str


def expression(random):
    table, use, (value, cause, fails) = random.choice(TABLES), random.choice(USES), random.choice(FAULTS)
    # DuckDB would otherwise be free to compute the value before it filters.
    answer = f"WITH good AS MATERIALIZED (FROM {table} WHERE ({fails}) IS NOT TRUE) {use}"
    failed = f"FROM {table} WHERE {fails}"
    return Failing(use.format(value=value, rows=table), answer.format(value=value, rows="good"), failed, cause)


def several_rows(random):
    """A scalar subquery that gives more than one row for some outer rows."""
    outer, inner = random.choices(TABLES, k=2)
    matches = f"FROM {inner} i WHERE i.n {random.choice(['=', '>'])} o.n"
    query = f"SELECT o.id AS c0, (SELECT {{}} {matches}) AS c1 FROM {outer} o"
    fails = f"(SELECT count(*) {matches}) > 1"
    answer = f"{query.format('min(i.id)')} WHERE NOT {fails}"
    return Failing(query.format("i.id"), answer, f"FROM {outer} o WHERE {fails}", "id")
