"""Files that other programs write, and files that they read."""

import datetime
import decimal
import gzip

import duckdb
import pyarrow
import pyarrow.csv
import pyarrow.feather
import pyarrow.ipc
import pyarrow.parquet

ROWS = pyarrow.table(
    {
        "Id": pyarrow.array([1, 2, 3], pyarrow.int32()),
        "name": pyarrow.array(["Zoë", 'a,"b"\nc', None]).dictionary_encode(),
        "price": pyarrow.array([decimal.Decimal("1.25"), None, decimal.Decimal("-1000.50")]),
        "day": [datetime.date(2026, 1, 31), None, datetime.date(1969, 12, 31)],
        "seen": pyarrow.array([0, None, 1_700_000_000_123_456_000], pyarrow.timestamp("ns", "America/New_York")),
    }
)
EXPECTED = [
    (1, "Zoë", 1.25, "2026-01-31", "1970-01-01T00:00:00Z"),
    (2, 'a,"b"\nc', None, None, None),
    (3, None, -1000.5, "1969-12-31", "2023-11-14T22:13:20.123456Z"),
]


def write_stream(path):
    with gzip.open(path, "wb") as file, pyarrow.ipc.new_stream(file, ROWS.schema) as writer:
        writer.write_table(ROWS, max_chunksize=2)


def copy(options):
    return lambda path: duckdb.connect().register("rows", ROWS).execute(f"COPY rows TO '{path}' ({options})")


def test_files_of_pyarrow_and_duckdb_give_one_table(start, tmp_path):
    server = start()
    writers = [
        *(
            lambda path, codec=codec: pyarrow.parquet.write_table(ROWS, path, compression=codec, row_group_size=2)
            for codec in ["snappy", "gzip", "zstd", "lz4"]
        ),
        lambda path: pyarrow.feather.write_feather(ROWS, path),
        lambda path: pyarrow.csv.write_csv(ROWS, path),
        write_stream,
        copy("FORMAT parquet"),
        copy("FORMAT csv, DELIMITER '\t', COMPRESSION zstd"),
        copy("FORMAT json, COMPRESSION gzip"),
        copy("FORMAT json, ARRAY true"),
    ]
    for number, write in enumerate(writers):
        write(tmp_path / str(number))
        server.run("load", f"t{number}", tmp_path / str(number))
        assert server.rows(f"SELECT id, name, price, day, seen FROM t{number} ORDER BY id") == EXPECTED, number


def test_duckdb_reads_each_output(start, tmp_path):
    server, duck = start(), duckdb.connect()
    pyarrow.parquet.write_table(ROWS, tmp_path / "in")
    server.run("load", "t", tmp_path / "in")
    query = "SELECT id, name::TEXT, price::DOUBLE, day::DATE, epoch_us(seen::TIMESTAMPTZ) FROM {} ORDER BY id"
    expected = duck.register("rows", ROWS).sql(query.format("rows")).fetchall()
    for name in ["out.csv", "out.jsonl", "out.parquet"]:
        server.run("sql", "SELECT * FROM t", "--output", tmp_path / name)
        assert duck.sql(query.format(f"'{tmp_path / name}'")).fetchall() == expected, name
