"""Any deterministic query that can be run can be kept as a view.

Each query here is a view through inserts, updates and deletes, and after each step equals DuckDB's answer. So does the
query when it is run once: after the first step, or with THOROUGH=1 after each, and then all views are restarted too.
MATCHING keeps only the queries that have this text, and SEED gives other rows.
"""

import os
from random import Random

import pytest
from oracle import QUERY_ERRORS, Client, connect_duckdb, difference, rows_of

COLUMNS = {
    "k": ("INT", ["0", "1", "2"]),
    "v": ("BIGINT", ["-2", "0", "1", "1", "2", "3", "7"]),
    "x": ("DOUBLE", ["-1.25", "-0.0", "0", "0.5", "1", "2", "2.5"]),
    "s": ("TEXT", ["", "a", "b", "é"]),
    "d": ("DATE", ["2024-01-30", "2024-01-31", "2024-02-29", "2024-03-01", "2024-03-31", "2025-02-28"]),
    "items": ("BIGINT[]", ["[]", "[1]", "[1, 1]", "[2, null, 0]"]),
}
# `u` calls its `v` `w`, and `r` calls it `z`.
TABLES = {"t": "v", "u": "w", "r": "z"}
IS_THOROUGH = bool(os.environ.get("THOROUGH"))
# The other kinds have only such state as the random views restart with.
RESTARTED = ["functions", "windows"]


def over(call, window, theirs=None):
    return tuple(f"SELECT id, {each} OVER ({window}) FROM t" for each in [call, theirs or call])


def grouped(calls, theirs=None):
    return tuple(f"SELECT k, {each} FROM t GROUP BY k" for each in [calls, theirs or calls])


def with_value(subquery, tables="t"):
    return f"SELECT t.id, {subquery} AS result FROM {tables}"


def not_in(test):
    """DuckDB compares rows as structs, in which NULL equals NULL."""
    match = "SELECT 1 FROM u WHERE (u.k = t.k AND w = v)"
    unknown = f"CASE WHEN EXISTS ({match} IS NULL) THEN NULL ELSE true END"
    theirs = f"CASE WHEN EXISTS ({match}) THEN false ELSE {unknown} END"
    return test.format("(k, v) NOT IN (SELECT k, w FROM u)"), test.format(theirs)


FRAMES = [
    "PARTITION BY k ORDER BY id",
    "ORDER BY id DESC ROWS BETWEEN 2 PRECEDING AND 1 FOLLOWING",
    "ORDER BY id ROWS BETWEEN 1 FOLLOWING AND UNBOUNDED FOLLOWING",
]
Z_OF_K = "SELECT z FROM r WHERE r.k = t.k"
# DuckDB gives NaN where the standard has NULL.
PAIRED = ["corr", "regr_slope", "regr_intercept"]
# Each is one text for both, or ours and DuckDB's.
QUERIES = {
    "series": [
        "SELECT n, count(id) FROM generate_series(-1, 3) AS g (n) LEFT JOIN t ON v = n GROUP BY n",
        "SELECT id, n FROM t JOIN range(9, 0, -2) AS g (n) ON n < v",
        "SELECT a, b, id FROM range(2) AS g (a), range(3) AS h (b), t WHERE k = a + b",
        ("SELECT value FROM generate_series(1, NULL) UNION ALL SELECT v FROM t", "SELECT v FROM t"),
        """SELECT day, id FROM generate_series(DATE '2024-01-29', DATE '2024-03-01', INTERVAL '1 day') AS g (day)
           JOIN t ON d = day""",
        """SELECT hour, count(id) FROM range(TIMESTAMP '2024-01-30', TIMESTAMP '2024-02-01', INTERVAL '12 hours')
           AS g (hour) LEFT JOIN t ON d <= hour GROUP BY hour""",
        "SELECT id, n FROM t, generate_series(1, t.k) AS g (n)",
        "SELECT id, n FROM t LEFT JOIN LATERAL range(k, v, 2) AS g (n) ON true",
        "SELECT id, day FROM t CROSS JOIN range(d, d + 2, INTERVAL '1 day') AS g (day)",
        with_value("(SELECT sum(n) FROM generate_series(1, v) AS g (n))"),
    ],
    "functions": [
        (
            "SELECT id, s SIMILAR TO '(a|b)%', s ~~ 'a%', s !~~* 'B' FROM t",
            "SELECT id, s SIMILAR TO '(a|b).*', s ~~ 'a%', s !~~* 'B' FROM t",
        ),
        grouped("covar_pop(v, x), covar_samp(v, x), regr_count(v, x), regr_avgx(v, x), regr_avgy(v, x)"),
        grouped("regr_sxx(v, x), regr_syy(v, x), regr_sxy(v, x), regr_r2(v, x) FILTER (WHERE id > 2)"),
        *(grouped(f"{name}(v, x)", f"nullif({name}(v, x), 'NaN')") for name in PAIRED),
        "SELECT covar_pop(x, id), regr_count(v, k), bit_or(v) FROM t WHERE k = 1",
        grouped("bit_and(v), bit_or(v), bit_xor(v), bit_xor(DISTINCT v), bit_and(CAST(-k AS TINYINT))"),
        grouped("approx_median(v), approx_percentile_cont(x, 0.25)", "median(v), quantile_cont(x, 0.25)"),
        grouped("approx_percentile_cont(0.25) WITHIN GROUP (ORDER BY v DESC)", "quantile_cont(v, 0.75)"),
        grouped("any_value(s), count(v, x)", "min(s), count(v + x)"),
        with_value("(SELECT regr_count(w, u.x) FROM u WHERE u.k = t.k)"),
    ],
    "windows": [
        *(
            over(*calls[:1], frame, *calls[1:])
            for frame in FRAMES
            for calls in [
                ["first_value(v IGNORE NULLS)"],
                ["last_value(s IGNORE NULLS)"],
                ["nth_value(v, 2 IGNORE NULLS)"],
                ["array_agg(v)"],
                ["string_agg(s, '-')"],
                ["median(v)"],
                ["percentile_cont(x, 0.25)", "quantile_cont(x, 0.25)"],
                ["bit_xor(v)"],
                ["covar_pop(v, x)"],
            ]
        ),
        *(
            (over(f"nth_value(v, -{n})", frame)[0], f"SELECT id, (list(v) OVER ({frame}))[-{n}] FROM t")
            for frame in FRAMES
            for n in [1, 2]
        ),
        *(
            over(f"{name}({arguments} IGNORE NULLS)", FRAMES[0])
            for name in ["lag", "lead"]
            for arguments in ["v", "v, 2", "v, 2, 9"]
        ),
        over("median(x)", "PARTITION BY k"),
        over("array_agg(v) FILTER (WHERE x > 0)", FRAMES[1]),
        # Ties are broken by the other columns.
        (
            over("array_agg(id)", "ORDER BY k")[0],
            "SELECT id, (SELECT list(id ORDER BY k, id) FROM t AS o WHERE o.k <= t.k OR t.k IS NULL) FROM t",
        ),
        over("sum(v)", "ORDER BY x RANGE BETWEEN 1.5 PRECEDING AND 0.5 FOLLOWING"),
        over("count(*)", "PARTITION BY k ORDER BY x DESC RANGE BETWEEN UNBOUNDED PRECEDING AND 0.5 PRECEDING"),
        over("last_value(x)", "ORDER BY x RANGE BETWEEN 0.5 FOLLOWING AND 2 FOLLOWING"),
        over("sum(v)", "ORDER BY d RANGE INTERVAL '1 month' PRECEDING"),
        over("min(v)", "ORDER BY d DESC RANGE BETWEEN INTERVAL '1 year' PRECEDING AND INTERVAL '1 month' PRECEDING"),
        over("count(*)", "ORDER BY CAST(d AS TIMESTAMP) RANGE BETWEEN CURRENT ROW AND INTERVAL '1 month' FOLLOWING"),
        over("count(v)", "ORDER BY id ROWS BETWEEN 1 PRECEDING AND 2 PRECEDING"),
        over("first_value(v)", "ORDER BY id ROWS BETWEEN 2 FOLLOWING AND 1 FOLLOWING"),
        "SELECT id, (rank() OVER w - 2) / 2, dense_rank() OVER w - rank() OVER w FROM t WINDOW w AS (ORDER BY v)",
        "SELECT id, -row_number() OVER w, ntile(3) OVER w - row_number() OVER w FROM t WINDOW w AS (ORDER BY id)",
    ],
    "joins": [
        "SELECT count(*) FROM t CROSS JOIN u JOIN r ON t.k = r.k + 1 AND v + w = z",
        "SELECT count(*) FROM t JOIN u ON v IS NOT DISTINCT FROM w JOIN r ON r.k = t.k",
        "SELECT count(*) FROM t JOIN u ON v = w JOIN r ON r.k IS NOT DISTINCT FROM t.k",
        "SELECT count(*) FROM t JOIN u ON v IS NOT DISTINCT FROM w WHERE t.k = u.k",
        with_value("(SELECT count(*) FROM u WHERE w + v = (SELECT max(z + u.k) FROM r WHERE z < u.k))"),
    ],
    "lateral": [
        "SELECT t.id, l.* FROM t, LATERAL (SELECT u.k FROM u, r WHERE r.k = t.k AND w = z) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT DISTINCT u.k FROM u WHERE w > v) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT u.k, count(*) AS n FROM u WHERE w <> v GROUP BY u.k) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT w FROM u WHERE t.id IS NOT NULL) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT id AS n, w FROM u WHERE u.k = t.k ORDER BY w DESC, id LIMIT 2) AS l",
        "SELECT t.id, w FROM t LEFT JOIN LATERAL (SELECT w FROM u WHERE w > v ORDER BY id LIMIT 2 OFFSET 1) l ON w < 7",
        "SELECT id, a, b FROM t, LATERAL (SELECT t.v + 1 AS a) AS l, LATERAL (SELECT a * 2 AS b) AS m",
        "SELECT id, a FROM t LEFT JOIN LATERAL (SELECT v + 1 AS a) AS l ON a > 1",
        "SELECT id, a FROM t LEFT JOIN LATERAL (SELECT coalesce(v, 5) AS a) AS l ON true",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT count(*) AS n, max(w) FROM u WHERE u.k = t.k) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT count(*) + v AS n FROM u WHERE w < v HAVING count(*) < 3) AS l",
        "SELECT t.id, n FROM t, LATERAL (SELECT max(w) AS n FROM u WHERE w = v HAVING max(w) > 1) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT u.k, sum(w * v) AS n FROM u WHERE w <> v GROUP BY u.k) AS l",
        "SELECT t.id, l.* FROM t, LATERAL (SELECT w, rank() OVER (ORDER BY w + v) AS n FROM u WHERE w >= v) AS l",
        "SELECT id, a FROM t, LATERAL (VALUES (v), (k + 1)) AS l (a)",
        "SELECT id, a FROM t, LATERAL (SELECT v AS a UNION SELECT w FROM u WHERE u.k = t.k) AS l",
        "SELECT id, a FROM t, LATERAL (SELECT (SELECT max(w) FROM u WHERE u.k = t.k) AS a) AS l",
        "SELECT id, item FROM t LEFT JOIN UNNEST(items) AS l (item) ON item = k",
        """SELECT t.id, w, z FROM t, LATERAL (SELECT w FROM u WHERE u.k = t.k ORDER BY id LIMIT 1) AS a,
           LATERAL (SELECT z FROM r WHERE z > w AND z <> v ORDER BY id LIMIT 1) AS b""",
    ],
    "subqueries": [
        "SELECT id FROM t WHERE v > ALL (SELECT count(DISTINCT w) FROM u WHERE u.k = t.k + t.v)",
        with_value("EXISTS (SELECT 1 FROM u, r WHERE u.k > t.k AND r.k < t.k)"),
        with_value("(SELECT count(*) FROM u, r WHERE u.k = t.k AND r.k = t.k + 1)"),
        with_value("(SELECT sum(w) FROM u WHERE u.k = t.k HAVING count(*) < 4)"),
        "SELECT * FROM (SELECT count(*) AS n FROM t WHERE v = 5) AS q WHERE n + n = n AND 1 > NULL",
        "SELECT k, count(*) AS n FROM t GROUP BY ROLLUP (k) HAVING count(*) < 9 AND 1 > NULL",
        "SELECT * FROM (SELECT count(*) AS n FROM t) AS q WHERE (SELECT count(*) FROM u) = 0",
        not_in("SELECT id FROM t WHERE {}"),
        not_in("SELECT id, {} AS result FROM t"),
        with_value("(SELECT max(w) + t.v FROM u WHERE u.k = t.k)"),
        with_value("(SELECT sum(w * t.v) FROM u)"),
        with_value("(SELECT count(*) FROM u WHERE u.k = t.k LIMIT 0)"),
        with_value("(SELECT count(*) FROM u LIMIT 0)"),
        with_value("(SELECT count(*) FROM u WHERE u.k = t.k HAVING count(*) <> 2)"),
        with_value("(SELECT count(*) FROM u WHERE u.k = t.k HAVING count(*) > 1)"),
        with_value("(SELECT count(*) FROM u WHERE u.k = t.k GROUP BY u.k)"),
        "SELECT id FROM t ORDER BY (SELECT max(w) FROM u WHERE u.k = t.k), id LIMIT 3",
        "SELECT id, v AS k FROM t ORDER BY (SELECT count(*) FROM u WHERE w < t.k) DESC, id LIMIT 3",
        "SELECT id FROM t ORDER BY EXISTS (SELECT 1 FROM u WHERE w = v), id LIMIT 3",
        "SELECT count(*) AS n FROM t GROUP BY k ORDER BY (SELECT min(u.id) FROM u WHERE u.k = t.k), n LIMIT 2",
        *(
            f"SELECT k, v, w, (SELECT count(*) FROM (SELECT z FROM r) AS q WHERE z = k) FROM t {join} u USING (k)"
            for join in ["JOIN", "RIGHT JOIN", "FULL JOIN"]
        ),
        "SELECT v, w FROM t LEFT JOIN u USING (k) WHERE EXISTS (SELECT 1 FROM (SELECT z FROM r) AS q WHERE z > k)",
        "SELECT v, (SELECT max(z) FROM r WHERE r.k = t.k) FROM t FULL JOIN u USING (k)",
        with_value("(SELECT count(*) FROM r WHERE z = w)", "t LEFT JOIN u ON u.k = t.k"),
        with_value("(SELECT max(z) FROM r WHERE z < w AND r.k = t.k)", "t FULL JOIN u ON w = v"),
        with_value("(SELECT count(z) FROM u LEFT JOIN r ON z = w WHERE u.k = t.k)"),
        with_value("(SELECT count(z) FROM u LEFT JOIN r ON z = w WHERE r.k = t.k)"),
        with_value("(SELECT count(*) FROM u JOIN r ON z = w AND r.k = t.k)"),
        (
            with_value("(SELECT count(*) + count(z) FROM u LEFT JOIN r ON z = w AND r.k = t.k)"),
            """SELECT t.id, count(u.id) + count(z) FROM t LEFT JOIN u ON true
               LEFT JOIN r ON z = w AND r.k = t.k GROUP BY t.id""",
        ),
        *(
            (
                with_value(
                    f"""(SELECT count(*) FROM (SELECT w FROM u WHERE u.k = t.k) AS a
                        {join} (SELECT z FROM r WHERE r.k <> t.k) AS b ON z = w)"""
                ),
                f"""SELECT id, coalesce(n, 0) FROM t LEFT JOIN (SELECT coalesce(a.id, b.id) AS id, count(*) AS n
                    FROM (SELECT t.id, w FROM t JOIN u ON u.k = t.k) AS a
                    {join} (SELECT t.id, z FROM t JOIN r ON r.k <> t.k) AS b ON z = w AND a.id = b.id
                    GROUP BY 1) USING (id)""",
            )
            for join in ["LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]
        ),
        with_value("(SELECT count(*) FROM u WHERE EXISTS (SELECT 1 FROM r WHERE z = w AND r.k = t.k))"),
        with_value("(SELECT sum((SELECT max(z) FROM r WHERE z < v AND r.k = u.k)) FROM u WHERE u.k <> t.k)"),
        with_value("(SELECT count(*) FROM u AS t WHERE w > (SELECT min(z) FROM r WHERE r.k = t.k AND z <> v))"),
        "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM u WHERE u.k = t.k AND w NOT IN (SELECT z FROM r WHERE z > v))",
        "SELECT id FROM t WHERE EXISTS (SELECT 1 FROM u WHERE v IN (SELECT z FROM r WHERE r.id = u.id))",
        *(
            with_value(f"(SELECT count(*) FROM (SELECT w FROM u WHERE u.k = t.k {operator} {Z_OF_K}) AS q)")
            for operator in ["EXCEPT", "INTERSECT", "UNION", "EXCEPT ALL"]
        ),
        "SELECT id FROM t WHERE EXISTS (SELECT w FROM u EXCEPT SELECT z FROM r WHERE z >= v)",
        with_value("v IN (SELECT w FROM u WHERE u.k = t.k EXCEPT SELECT z FROM r WHERE r.k = t.k)"),
        with_value("(SELECT n + 1 FROM (SELECT count(*) AS n FROM u WHERE u.k = t.k) AS q)"),
        with_value("(SELECT max(n) FROM (SELECT count(*) AS n FROM u WHERE u.k = t.k) AS q)"),
        with_value("(SELECT max(n) FROM (SELECT count(*) AS n FROM u WHERE w <= v GROUP BY u.k) AS q)"),
        with_value("(SELECT count(*) FROM (SELECT count(*) AS n FROM u WHERE w = v) AS q WHERE n = 0)"),
        with_value("EXISTS (SELECT 1 FROM (SELECT count(*) AS n FROM u WHERE w = v) AS q JOIN r ON z = n)"),
        with_value("k IN (SELECT count(*) FROM u WHERE w = v)"),
        with_value("v NOT IN (SELECT w FROM u WHERE u.k = t.k ORDER BY id LIMIT 2)"),
        with_value("v > ALL (SELECT w FROM u WHERE u.k = t.k ORDER BY id LIMIT 2)"),
        with_value("v <= ANY (SELECT w + t.k FROM u WHERE u.id < t.id)"),
        with_value("v < ALL (SELECT w FROM u WHERE k = 1)"),
        with_value("(SELECT sum(item) FROM UNNEST(items) AS l (item))"),
        with_value("(SELECT count(*) FROM u, UNNEST(items) AS l (item) WHERE item = v)"),
        with_value("EXISTS (SELECT 1 FROM u, UNNEST(u.items) AS l (item) WHERE item = v)"),
        with_value("k IN (SELECT unnest(items))"),
        "SELECT k, count(*) FILTER (WHERE v IN (SELECT w FROM u)) FROM t GROUP BY k",
        "SELECT k FROM t GROUP BY k HAVING count(*) > (SELECT count(*) - t.k FROM u WHERE u.k = t.k)",
        "SELECT t.id, u.id AS n FROM t JOIN u ON w = (SELECT max(z) FROM r WHERE r.k = t.k AND r.id > u.id)",
        (
            "SELECT t.id, u.id AS n FROM t LEFT JOIN u ON w = (SELECT max(z) FROM r WHERE r.k = t.k)",
            "SELECT q.id, u.id FROM (SELECT id, (SELECT max(z) FROM r WHERE r.k = t.k) m FROM t) q LEFT JOIN u ON w = m",
        ),
        # It must not be computed for the rows that the filter drops.
        with_value("(SELECT count(*) + 6 / t.v FROM r WHERE z = t.v)", "t JOIN u ON u.id = t.id WHERE v <> 0"),
        """SELECT v, (SELECT count(*) FROM u JOIN r USING (k) WHERE EXISTS (SELECT 1 WHERE k = 1))
           FROM t JOIN (SELECT DISTINCT k FROM u) AS q USING (k) WHERE EXISTS (SELECT 1 WHERE k > 0)""",
    ],
}

ERRORS = {
    "SELECT lag(v, NULL) OVER (ORDER BY id) FROM t": "the number in lag cannot be NULL",
    "SELECT nth_value(v, 0) OVER (ORDER BY id) FROM t": "cannot be zero",
    "SELECT sum(v) OVER (ORDER BY x RANGE 'NaN' PRECEDING) FROM t": "the offset of a RANGE cannot be NaN",
    "SELECT lag(k) FROM t": "lag is a window function, and needs OVER",
    "SELECT rank() FROM t": "rank is a window function, and needs OVER",
    "SELECT arg_max(k) FROM t": "the number of its arguments must be 2",
    "SELECT arg_max(k, v) OVER () FROM t": "arg_max cannot have OVER",
    "SELECT lag(v, k) OVER (ORDER BY id) FROM t": "the number in lag must be a constant",
    "SELECT ntile(k) OVER (ORDER BY id) FROM t": "the number in ntile must be a constant",
    "WITH c AS (SELECT 1 AS n UNION SELECT n + 1 FROM c WHERE n < 3) SELECT * FROM c": "write WITH RECURSIVE",
    "SELECT k, count(*) FROM t": "the column t.k must be in GROUP BY",
    "SELECT k FROM t GROUP BY k HAVING v > 0": "the column t.v must be in GROUP BY",
    "SELECT (SELECT k) FROM t, u": "several tables have a column k",
    "VALUES ((SELECT max(v) FROM t))": "VALUES cannot have a subquery",
    "SELECT (SELECT w FROM u WHERE w = v LIMIT 1) + count(*) FROM t": "add that column to the GROUP BY",
    "SELECT (SELECT max(v) FROM u) FROM t": "belongs to the outer query",
    "SELECT * FROM t, LATERAL (SELECT sum(w) FROM u WHERE w < v GROUP BY ROLLUP (k)) AS l": "ROLLUP",
    "SELECT t.id FROM t FULL JOIN u ON w = (SELECT max(z) FROM r WHERE z = v + w)": "can read only one side",
    "SELECT * FROM (SELECT random() AS n FROM t) AS q, LATERAL (SELECT w FROM u WHERE w < n LIMIT 1) l": "random()",
}


def definitions():
    columns = ", ".join(f"{name} {sql_type}" for name, (sql_type, _) in COLUMNS.items())
    return [
        f"CREATE TABLE {table} (id BIGINT PRIMARY KEY, {columns.replace(' v ', f' {own} ')})"
        for table, own in TABLES.items()
    ]


def value(random, column):
    sql_type, values = COLUMNS[column]
    return "NULL" if random.random() < 0.2 else f"CAST('{random.choice(values)}' AS {sql_type})"


def steps(random):
    """Lists of writes: inserts, updates, deletes, more inserts, and a table that is emptied."""

    def insert(table, ids):
        rows = (f"({key}, {', '.join(value(random, column) for column in COLUMNS)})" for key in ids)
        return f"INSERT INTO {table} VALUES {', '.join(rows)}"

    yield [insert(table, range(0, 24, 2)) for table in TABLES]
    yield [
        f"UPDATE {table} SET {own} = {value(random, 'v')}, k = 2 - k, x = x + 1, d = {value(random, 'd')} "
        f"WHERE id % 6 = {2 * random.randrange(3)}"
        for table, own in TABLES.items()
    ]
    yield [f"DELETE FROM {table} WHERE id % 5 = {random.randrange(5)} OR k IS NULL" for table in TABLES]
    yield [insert(table, random.sample(range(1, 27, 2), 4)) for table in TABLES]
    yield ["DELETE FROM u", "DELETE FROM t WHERE id < 9"]


def rounded(rows):
    """DuckDB's statistics are not exact, so where one is zero it gives a little more or less."""
    return [tuple(round(item, 9) if isinstance(item, float) else item for item in row) for row in rows]


def wrong_rows(client, query, expected):
    try:
        extra, missing = difference(rounded(client.rows(query)), rounded(expected))
    except QUERY_ERRORS as error:
        return str(error)
    return f"too many: {extra[:4]}; missing: {missing[:4]}" if extra or missing else None


@pytest.mark.parametrize("kind", QUERIES)
def test_a_view_and_its_query_equal_duckdb(start, tmp_path, kind):
    texts = [query if isinstance(query, tuple) else (query, query) for query in QUERIES[kind]]
    views = {f"v{number}": pair for number, pair in enumerate(texts) if os.environ.get("MATCHING", "") in pair[0]}
    client, duck, problems = Client(start()), connect_duckdb(tmp_path), []

    def write(statements):
        for statement in statements:
            client.execute(statement)
            duck.execute(statement)

    write(definitions())
    for step, writes in enumerate(steps(Random(int(os.environ.get("SEED", "0"))))):
        write(writes)
        if step == 2 and (kind in RESTARTED or IS_THOROUGH):
            client.execute("FLUSH")
            client = Client(start(3))
        for name, (ours, theirs) in list(views.items()):
            expected = rows_of(duck, theirs)
            found = {"the query": (step == 0 or IS_THOROUGH) and wrong_rows(client, ours, expected)}
            try:
                if step == 0:
                    client.execute(f"CREATE MATERIALIZED VIEW {name} AS {ours}")
                found["the view"] = wrong_rows(client, f"SELECT * FROM {name}", expected)
            except QUERY_ERRORS as error:
                found["the view"] = str(error)
            if lines := [f"{place}: {problem}" for place, problem in found.items() if problem]:
                problems.append("\n  ".join([f"in step {step}: {views.pop(name)[0]}", *lines]))
    if problems:
        pytest.fail("\n".join(problems), False)
    assert client.rows("SELECT node, reason FROM dead_letters") == []


def test_a_mistake_is_named_in_the_words_of_the_statement(start):
    client, problems = Client(start()), []
    for definition in definitions():
        client.execute(definition)
    for query, expected in ERRORS.items():
        for run, statement in [(client.rows, query), (client.execute, f"CREATE MATERIALIZED VIEW m AS {query}")]:
            try:
                run(statement)
                problems.append(f"{statement}\n  did not fail")
                client.execute("DROP MATERIALIZED VIEW IF EXISTS m")
            except QUERY_ERRORS as error:
                if expected not in str(error) or "OuterReference" in str(error):
                    problems.append(f"{statement}\n  {error}")
    if problems:
        pytest.fail("\n".join(problems), False)
