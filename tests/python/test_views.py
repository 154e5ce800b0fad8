"""Views on the flights data against DuckDB's answers, through changes, crashes and other numbers of workers."""

import os

import duckdb
import pytest
from test_flights import KEYS, files, nearly  # noqa: F401

VIEWS = {
    "filtered": """SELECT upper(tailnum) AS tail, flight, arr_delay - dep_delay AS lost, round(distance * 1.609) AS km,
                   CASE WHEN dest LIKE 'S%' THEN 'south' ELSE substr(dest, 1, 1) END AS way
                   FROM flights WHERE dep_delay > 300""",
    "documents": """SELECT faa, doc->>'zone' AS zone, CAST(doc->'place'->>1 AS BIGINT) AS alt
                    FROM (SELECT faa, CAST('{"zone": "' || dst || '", "place": [0, ' || alt || ']}' AS JSON) AS doc
                          FROM airports) WHERE faa < 'B'""",
    "unnested": """SELECT word, count(*) AS n FROM (SELECT unnest(string_to_array(name, ' ')) AS word FROM airports)
                   GROUP BY word""",
    "grouped": """SELECT carrier, count(*) AS n, sum(dep_delay) AS total, avg(air_time) AS mean, min(arr_delay) AS best,
                  max(tailnum) AS last, var_samp(arr_delay) AS spread, stddev_pop(distance) AS deviation,
                  count(DISTINCT dest) AS places, sum(distance) FILTER (WHERE origin = 'JFK') AS from_jfk
                  FROM flights GROUP BY carrier HAVING count(*) > 100""",
    "whole": "SELECT count(*) AS n, count(dep_time) AS left_, max(dep_delay) AS worst FROM flights",
    "joined": """SELECT manufacturer, a.tzone, count(*) AS n, sum(seats) AS seats FROM flights f
                 JOIN planes p ON p.tailnum = f.tailnum AND f.distance > p.seats * 5 JOIN airports a ON a.faa = f.dest
                 GROUP BY manufacturer, a.tzone""",
    "outer_joined": """SELECT a.tzone, f.dest IS NULL AS unserved, count(*) AS n, count(p.model) AS known
                       FROM (SELECT * FROM flights WHERE month = 1) f LEFT JOIN planes p ON p.tailnum = f.tailnum
                       FULL JOIN airports a ON a.faa = f.dest GROUP BY 1, 2""",
    "crossed": """SELECT origin, engines FROM (SELECT DISTINCT origin FROM flights)
                  CROSS JOIN (SELECT DISTINCT engines FROM planes)""",
    "semi": "SELECT faa FROM airports WHERE faa IN (SELECT dest FROM flights WHERE carrier = 'EV')",
    "anti": """SELECT tailnum FROM planes p
               WHERE NOT EXISTS (SELECT 1 FROM flights f WHERE f.tailnum = p.tailnum AND f.dep_delay > p.engines)""",
    "not_in": "SELECT faa FROM airports WHERE tz = -10 AND faa NOT IN (SELECT dest FROM flights)",
    "scalars": """WITH sizes AS (SELECT manufacturer, model, seats FROM planes)
                  SELECT DISTINCT model, (SELECT max(seats) FROM sizes) - seats AS fewer FROM sizes s
                  WHERE seats > (SELECT avg(seats) FROM planes p WHERE p.manufacturer = s.manufacturer)""",
    "sets": """(SELECT dest FROM flights WHERE carrier = 'EV' UNION SELECT origin FROM flights)
               EXCEPT (SELECT faa FROM airports WHERE tz = -6 INTERSECT SELECT dest FROM flights WHERE month = 2)""",
    "limited": "SELECT dep_delay, carrier FROM flights ORDER BY dep_delay DESC NULLS LAST, carrier LIMIT 10 OFFSET 2",
    "ranked": """SELECT origin, arr_delay, rank() OVER (PARTITION BY origin ORDER BY arr_delay NULLS LAST) AS place
                 FROM flights QUALIFY place <= 5""",
    "latest": """SELECT tailnum, month, day, dest FROM flights
                 QUALIFY row_number() OVER (PARTITION BY tailnum ORDER BY month DESC, day DESC, dest) = 1""",
    "on_views": """SELECT dest, count(*) AS planes, max(n) AS n FROM latest CROSS JOIN whole
                   WHERE dest IN (SELECT faa FROM "semi") GROUP BY dest""",
}
CHANGES = [
    [
        "INSERT INTO flights SELECT * FROM flights WHERE month = 1 AND day = 1",
        "UPDATE flights SET dep_delay = 0, arr_delay = NULL WHERE dep_delay > 500 OR arr_delay < -60",
        "UPDATE planes SET seats = seats + 1 WHERE year > 2000",
    ],
    [
        "DELETE FROM flights WHERE carrier = 'EV' AND dest < 'M' OR month = 12 AND day > 1",
        "DELETE FROM planes WHERE engines > 2",
        "UPDATE airports SET tz = -10, name = 'New name' WHERE faa LIKE 'AB%'",
    ],
    ["DELETE FROM airports WHERE alt > 5000"],
]


def in_order(rows):
    def key(value):
        return (value is None, round(value, 3) if isinstance(value, float) else value)

    return sorted(rows, key=lambda row: [key(value) for value in row])


def compare(server, duck):
    for name in VIEWS:
        expected = in_order(duck.sql(f'SELECT * FROM "{name}"').fetchall())
        assert expected, name
        assert in_order(server.rows(f'SELECT * FROM "{name}"')) == [tuple(map(nearly, row)) for row in expected], name
    assert server.rows("SELECT * FROM dead_letters") == []


@pytest.mark.parametrize("kafka", [False, True], ids=["embedded", "kafka"])
def test_views_equal_duckdbs_answers(start, files, kafka):  # noqa: F811
    server, duck = start(2, kafka), duckdb.connect()
    for name, path in files.items():
        server.run("load", name, path, "--null", "NA", *KEYS[name])
        duck.read_csv(str(path), na_values="NA", sample_size=-1).create(name)
    if not os.environ.get("ALL_FLIGHTS"):
        # A debug build would take many minutes over the whole year.
        server.run("sql", "DELETE FROM flights WHERE day > 2")
        duck.sql("DELETE FROM flights WHERE day > 2")
    for name, query in VIEWS.items():
        server.run("sql", f'CREATE MATERIALIZED VIEW "{name}" AS {query}')
        duck.sql(f'CREATE VIEW "{name}" AS {query}')
    compare(server, duck)

    # Each start kills the server before it.
    for changes, workers in zip(CHANGES, [3, 1, 2], strict=True):
        for change in changes:
            server.run("sql", change)
            duck.sql(change)
        compare(server, duck)
        server = start(workers, kafka)
        compare(server, duck)
