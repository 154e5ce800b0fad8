"""Arrow's ADBC driver for Flight SQL, unchanged."""

import datetime
import decimal
import time

import pyarrow as pa
import pytest
from adbc_driver_flightsql import dbapi

TABLE = pa.table(
    {
        "id": pa.array([1, 2], pa.int64()),
        "name": ["ada", None],
        "price": pa.array([decimal.Decimal("1.25"), None], pa.decimal128(10, 2)),
        "seen": pa.array([datetime.date(2024, 2, 29), None]),
        "taste": pa.array([[0.5, 1.0], [2.0, 3.0]], pa.list_(pa.float32(), 2)),
        "tags": [["a"], []],
    }
)


@pytest.fixture
def connection(start):
    with dbapi.connect(f"grpc://{start().address}", autocommit=True) as connection:
        yield connection


def test_ingest_and_query(connection):
    with connection.cursor() as cursor:
        assert cursor.adbc_ingest("t", TABLE) == 2
        cursor.execute("SELECT * FROM t ORDER BY id")
        assert cursor.fetch_arrow_table().to_pylist() == TABLE.to_pylist()

        with pytest.raises(dbapi.Error, match="already exists"):
            cursor.adbc_ingest("t", TABLE)
        with pytest.raises(dbapi.Error, match="column id"):
            cursor.adbc_ingest("t", pa.table({"id": ["3", "x"]}), mode="append")
        cursor.adbc_ingest("t", pa.table({"id": range(3, 500_001)}), mode="append")
        cursor.execute("SELECT count(*), count(name) FROM t")
        assert cursor.fetchall() == [(500_000, 1)]
        cursor.execute("SELECT id FROM t")
        assert cursor.fetch_arrow_table().num_rows == 500_000

        cursor.adbc_ingest("t", pa.table({"other": [1]}), mode="replace")
        assert connection.adbc_get_table_schema("t").names == ["other"]


def test_parameters_stay_values(connection):
    with connection.cursor() as cursor:
        cursor.execute("CREATE TABLE t (id BIGINT PRIMARY KEY, name TEXT)")
        cursor.executemany("INSERT INTO t VALUES (?, ?)", [(1, "'); DROP TABLE t; --"), (2, "bo")])
        cursor.execute("UPDATE t SET name = ? WHERE id = ?", ("cy", 2))
        cursor.execute("SELECT name FROM t WHERE id >= ? ORDER BY id", (1,))
        assert cursor.fetchall() == [("'); DROP TABLE t; --",), ("cy",)]


def test_a_retry_with_the_same_request_id_commits_once_even_after_a_crash(start):
    header = {"adbc.flight.sql.rpc.call_header.ticklane-request-id": f"{int(time.time() * 1000)}-first"}
    for _ in range(2):
        server = start()
        server.run("sql", "CREATE TABLE IF NOT EXISTS t (id BIGSERIAL PRIMARY KEY, n INT)")
        with dbapi.connect(f"grpc://{server.address}", db_kwargs=header, autocommit=True) as c, c.cursor() as cursor:
            cursor.execute("INSERT INTO t (n) VALUES (1), (2), (3), (4), (5)")
        assert server.rows("SELECT count(*) FROM t") == [(5,)]
