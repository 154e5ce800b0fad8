"""What pymilvus makes is a table in SQL, and what SQL makes can be read and written by pymilvus."""

from pymilvus import DataType, MilvusClient
from pymilvus.client.types import LoadState


def test_a_collection_feeds_a_view_that_pymilvus_reads(client, served, table, other):
    table.ready(fields={"colour": 8})
    client.create_partition(table.name, "old")
    query = f"SELECT colour, count(*) AS n FROM {table.name} GROUP BY colour"
    served.run("sql", f"CREATE MATERIALIZED VIEW {other.name} AS {query}")

    def counts():
        return {row["colour"]: row["n"] for row in client.query(other.name, "n > 0")}

    table.insert([{"id": i, "vec": [i, 0], "colour": ("red", "blue")[i % 2]} for i in range(5)])
    table.insert([{"id": 4, "vec": [4, 0], "colour": "green"}], partition_name="old")
    assert counts() == dict(served.rows(query)) == {"red": 2, "blue": 2, "green": 1}
    served.run(
        "sql", f"UPDATE {table.name} SET colour = 'red' WHERE id = 1; ALTER TABLE {table.name} DROP PARTITION old"
    )
    assert counts() == {"red": 3, "blue": 1}
    assert table.ids("colour == 'red'") == [0, 1, 2]
    assert client.get_load_state(other.name)["state"] == LoadState.Loaded
    other.discard()


def test_every_type_of_sql_has_a_form_in_milvus(client, served, table):
    served.run(
        "sql",
        f"""CREATE TABLE {table.name} (id INT PRIMARY KEY, vec VECTOR(2), u INT UNSIGNED, price DECIMAL(9, 2), day DATE,
              seen TIMESTAMPTZ NOT NULL DEFAULT now(), raw BYTEA, place STRUCT<x INT, y TEXT>, grid INT[][], flags BOOLEAN[]);
            INSERT INTO {table.name} VALUES
              (1, [1, 0], 4000000000, 1.25, '2024-02-29', '2024-01-01T10:00:00Z', X'00ff', {{x: 1, y: 'z'}}, '[[1], []]', '[true]');
            INSERT INTO {table.name} (id) VALUES (2)""",
    )
    first = {
        "id": 1,
        "vec": [1.0, 0.0],
        "u": 4000000000,
        "price": 1.25,
        "day": "2024-02-29",
        "seen": "2024-01-01T10:00:00Z",
        "raw": "\\x00ff",
        "place": {"x": 1, "y": "z"},
        "grid": [[1], []],
        "flags": [True],
    }
    assert list(client.get(table.name, [1])) == [first]
    assert [name for name, value in client.get(table.name, [2])[0].items() if value is not None] == ["id", "seen"]
    assert client.describe_collection(table.name)["fields"][0]["type"] == DataType.INT64

    table.insert([{**first, "id": 3, "vec": [0, 2]}, {"id": 4}])
    assert table.rows("id == 3", ["*"]) == [{**first, "id": 3, "vec": [0, 2]}]
    assert table.ids("day > '2024-01-01' and price == 1.25 and u > -1") == [1, 3]
    assert table.ids("seen > '2025-01-01T00:00:00Z'") == [2, 4]
    assert [(hit["id"], hit["distance"]) for hit in table.search([[0, 0]], 9)[0]] == [(1, 1), (3, 4)]


def test_a_table_with_no_key_and_a_stream(client, served, table, other):
    served.run(
        "sql",
        f"""CREATE STREAM {table.name} (n BIGINT, vec VECTOR(2));
            CREATE MATERIALIZED VIEW {other.name} AS SELECT * FROM {table.name}""",
    )
    assert table.insert([{"n": n % 3, "vec": [n, 0]} for n in range(6)])["insert_count"] == 6
    assert [row["n"] for row in client.query(other.name, "", limit=3, offset=1)] == [0, 1, 1]
    assert [hit["entity"]["n"] for hit in other.search([[5, 0]], 2, output_fields=["n"])[0]] == [2, 1]
    assert [(hit["_place"], hit["distance"]) for hit in other.search([[5, 0]], 2)[0]] == [(0, 0), (1, 1)]
    other.discard()


def test_collections_and_their_load_state_survive_a_crash(start):
    client = MilvusClient(f"http://{start().address}")
    assert client.list_collections() == []
    client.create_collection("Notes", dimension=2, consistency_level="Session")
    for name in ("kept", "released"):
        client.create_partition("Notes", name)
        client.insert("Notes", [{"id": len(name), "vector": [1, 2], "tag": name}], partition_name=name)
    client.release_partitions("Notes", "released")
    described = client.describe_collection("Notes")
    client.flush("Notes")
    client.delete("Notes", filter="tag like 'none%' or json_contains(absent, 1)")
    client.close()

    server = start()
    client = MilvusClient(f"http://{server.address}")
    assert client.describe_collection("Notes") == described
    assert [row["tag"] for row in client.query("Notes", "id > 0")] == ["kept"]
    assert server.rows('SELECT count(*) FROM "Notes"') == [(2,)]
    assert server.rows('SHOW INDEXES FROM "Notes"') == [("vector", "vector", "AUTOINDEX", "COSINE", "", 2, 2)]
    client.close()
