"""Reads typed rows from Ticklane and from DuckDB, and compares them as multisets.

Values must be equal, but where DuckDB has a float. There they may differ by rounding, and no more.
"""

import math
from collections import defaultdict
from decimal import Decimal

import duckdb
import pyarrow as pa
from adbc_driver_flightsql import dbapi

# DuckDB rounds after each addition, and Ticklane only at the end.
FLOAT_ERROR_MAX = 1e-12
# A query can fail before its first row, or among its rows.
QUERY_ERRORS = (dbapi.Error, pa.ArrowException, OSError)


def connect_duckdb(folder):
    """A DuckDB that downloads nothing, and follows PostgreSQL where Ticklane does."""
    # On one thread, a sum of floats is the same each time.
    duck = duckdb.connect(config={"autoinstall_known_extensions": False, "temp_directory": str(folder), "threads": 1})
    duck.execute("SET integer_division = true; SET default_null_order = 'nulls_last_on_asc_first_on_desc'")
    duck.execute("SET enable_progress_bar = false")
    return duck


def rows_of(duck, query):
    return duck.execute(query).fetchall()


class Client:
    """A server, through Flight SQL, which keeps each value's type."""

    def __init__(self, server):
        self.connection = dbapi.connect(f"grpc://{server.address}", autocommit=True)

    def execute(self, statement):
        with self.connection.cursor() as cursor:
            cursor.executescript(statement)

    def append(self, table, rows):
        with self.connection.cursor() as cursor:
            # The driver sends no batch of over 16 MiB.
            cursor.adbc_ingest(table, rows.to_reader(max_chunksize=10_000), "append")

    def rows(self, query):
        with self.connection.cursor() as cursor:
            # `execute` would prepare the query first, and so plan it once more.
            cursor.adbc_statement.set_sql_query(query)
            stream, _ = cursor.adbc_statement.execute_query()
            table = pa.RecordBatchReader.from_stream(stream).read_all()
        return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def is_same(ours, theirs, units):
    if isinstance(ours, list | tuple) and isinstance(theirs, list | tuple):
        return len(ours) == len(theirs) and all(is_same(*pair, units) for pair in zip(ours, theirs, strict=True))
    if not isinstance(theirs, float) or not isinstance(ours, float | Decimal):
        return ours == theirs
    if math.isnan(ours) or math.isnan(theirs):
        return math.isnan(ours) and math.isnan(theirs)
    # A quotient or an average of decimals is a decimal here, cut off after its last digit.
    last_digit = 10.0 ** ours.as_tuple().exponent if isinstance(ours, Decimal) else 0
    return math.isclose(ours, theirs, rel_tol=FLOAT_ERROR_MAX, abs_tol=units * last_digit)


def difference(ours, theirs, units=1):
    """Pairs off the rows that are the same, and returns those that are left on each side.

    A decimal may differ from DuckDB's float by `units` of its last digit.
    """

    def exact_part(row):
        return tuple(value for value in row if not isinstance(value, int | float | Decimal | list))

    unpaired, extra = defaultdict(list), []
    for row in theirs:
        unpaired[exact_part(row)].append(row)
    for row in ours:
        candidates = unpaired[exact_part(row)]
        place = next((place for place, other in enumerate(candidates) if is_same(row, other, units)), None)
        if place is None:
            extra.append(row)
        else:
            del candidates[place]
    return extra, [row for rows in unpaired.values() for row in rows]
