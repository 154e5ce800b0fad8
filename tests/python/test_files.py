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
import pyarrow.parquet.encryption
import pytest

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


def load_error(server, path):
    with pytest.raises(AssertionError) as failure:
        server.run("load", "refused", path)
    return str(failure.value)


def test_int96_timestamps_keep_their_years_at_any_depth(start, tmp_path):
    server, texts = start(), ["0001-01-01T00:00:00", "9999-12-31T23:59:59.999999"]
    times = [datetime.datetime.fromisoformat(text) for text in texts]
    rows = pyarrow.table({"n": [1, 2], "nested": [{"n": 0, "times": [at]} for at in times], "at": times})
    for name, has_schema in [("bare", False), ("described", True)]:
        options = {"use_deprecated_int96_timestamps": True, "store_schema": has_schema}
        pyarrow.parquet.write_table(rows, tmp_path / name, **options)
        server.run("load", name, tmp_path / name)
        expected = [({"n": 0, "times": [text]}, text) for text in texts]
        assert server.rows(f"SELECT nested, at FROM {name} ORDER BY n") == expected


def test_the_rows_of_parquet_are_checked_against_its_counts(start, tmp_path):
    server, path = start(), tmp_path / "counted"
    pyarrow.parquet.write_table(pyarrow.table({"n": range(50)}), path, row_group_size=30)
    whole = path.read_bytes()
    # In Thrift, this is a field of 64 bits that follows the one before it.
    count = lambda rows: bytes([0x16, 2 * rows])

    def write_with(old, new):
        at = whole.rindex(old)
        path.write_bytes(whole[:at] + new + whole[at + len(old) :])
        return pyarrow.parquet.read_metadata(path)

    # The list of two row groups follows the file's count.
    assert write_with(count(50) + b"\x19\x2c", count(0) + b"\x19\x2c").num_rows == 0
    server.run("load", "t", path)
    assert server.rows("SELECT count(*), sum(n) FROM t") == [(50, 1225)]
    assert write_with(count(50) + b"\x19\x2c", count(51) + b"\x19\x2c").num_rows == 51
    assert "its row groups lack some of its 51 rows" in load_error(server, path)
    assert write_with(count(20) + b"\x26", count(21) + b"\x26").row_group(1).num_rows == 21
    assert "its row groups count 51 rows, but its pages hold 50" in load_error(server, path)


class PlainKeys(pyarrow.parquet.encryption.KmsClient):
    def wrap_key(self, key, _):
        return key.hex()


def test_parquet_that_cannot_be_read_says_why(start, tmp_path):
    server, path, encryption = start(), tmp_path / "file", pyarrow.parquet.encryption
    pyarrow.parquet.write_table(ROWS, path, compression="brotli")
    assert "is compressed with Brotli" in load_error(server, path)
    factory = encryption.CryptoFactory(lambda _: PlainKeys())
    for is_plain in [False, True]:
        for column in ["Id", "day"]:
            how = encryption.EncryptionConfiguration(
                footer_key="a", column_keys={"b": [column]}, plaintext_footer=is_plain, double_wrapping=False
            )
            properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), how)
            pyarrow.parquet.write_table(ROWS, path, encryption_properties=properties)
            assert "is encrypted" in load_error(server, path)
