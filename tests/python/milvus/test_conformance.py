"""What a pymilvus user may expect of Milvus. Every test passes against Milvus 2.3.5."""

import numpy as np
import pytest
from pymilvus import (
    Collection,
    CollectionSchema,
    DataType,
    FieldSchema,
    MilvusClient,
    MilvusException,
    connections,
)
from pymilvus.client.types import LoadState

VECTORS = np.random.default_rng(11).normal(size=(120, 8)).astype(np.float32)
QUERIES = np.random.default_rng(12).normal(size=(3, 8)).astype(np.float32)
BOOKS = [
    {
        "id": i,
        "vec": VECTORS[i].tolist(),
        "pages": 50 + i * 7 % 90,
        "price": i * 0.25,
        "used": i % 3 == 0,
        "title": ("atlas", "attic", "boat", "cat")[i % 4] + str(i),
        "info": {
            "year": 1990 + i % 20,
            "shelf": {"row": i % 5},
            "lang": ("en", "fr")[i % 2],
        },
    }
    for i in range(120)
]


@pytest.fixture(scope="module")
def books(shared):
    fields = {
        "pages": DataType.INT32,
        "price": DataType.DOUBLE,
        "used": DataType.BOOL,
        "title": 16,
        "info": DataType.JSON,
    }
    shared.ready(dim=8, fields=fields, num_shards=2).insert(BOOKS)
    return shared


def points(keys, **values):
    return [{"id": key, "vec": [float(key), 1.0], **values} for key in keys]


def check_filter(books, expr, keep):
    expected = [book["id"] for book in BOOKS if keep(book)]
    assert 0 < len(expected) < len(BOOKS)
    assert books.ids(expr) == expected, expr


def check_hits(hits, scores, order):
    assert [hit["id"] for hit in hits] == list(order)
    assert [hit["distance"] for hit in hits] == pytest.approx(scores[order], abs=1e-4)


# Collections and aliases


def test_collection_exists_from_create_to_drop(client, table):
    assert not client.has_collection(table.name)
    table.create()
    assert client.has_collection(table.name)
    assert table.name in client.list_collections()
    client.drop_collection(table.name)
    assert not client.has_collection(table.name)
    assert table.name not in client.list_collections()


def test_describe_returns_the_schema_and_shards(client, table):
    table.create(dim=12, fields={"note": 40, "doc": DataType.JSON}, num_shards=3)
    info = client.describe_collection(table.name)
    assert (info["collection_name"], info["num_shards"], info["auto_id"]) == (
        table.name,
        3,
        False,
    )
    assert [(f["name"], f["type"], f["params"]) for f in info["fields"]] == [
        ("id", DataType.INT64, {}),
        ("vec", DataType.FLOAT_VECTOR, {"dim": 12}),
        ("note", DataType.VARCHAR, {"max_length": 40}),
        ("doc", DataType.JSON, {}),
    ]
    assert [f["name"] for f in info["fields"] if f.get("is_primary")] == ["id"]


def test_quick_setup_is_loaded_and_keeps_dynamic_fields(client, table):
    client.create_collection(table.name, dimension=2)
    table.insert(
        [
            {"id": 1, "vector": [3, 0], "tag": "x"},
            {"id": 2, "vector": [0, 2], "tag": "y"},
        ]
    )
    assert table.rows("tag == 'y'", ["tag"]) == [{"id": 2, "tag": "y"}]
    best = table.search([[1, 0]], 1, output_fields=["tag"])[0][0]
    assert (best["id"], best["entity"]["tag"]) == (1, "x")
    assert best["distance"] == pytest.approx(1, abs=1e-5)


def test_recreated_collection_starts_empty(client, table):
    table.ready().insert(points(range(5)))
    client.drop_collection(table.name)
    table.ready().insert(points([9]))
    assert table.ids() == [9]


def test_alias_reads_and_writes_its_collection(client, table):
    alias = table.ready().name + "_alias"
    client.create_alias(table.name, alias)
    client.insert(alias, points([1, 2]))
    assert table.ids() == [1, 2]
    found = client.query(alias, "id > 1", consistency_level="Strong")
    assert [row["id"] for row in found] == [2]


def test_dropping_an_alias_keeps_the_collection(client, table):
    alias = table.create().name + "_alias"
    client.create_alias(table.name, alias)
    assert client.list_aliases(table.name)["aliases"] == [alias]
    client.drop_alias(alias)
    assert client.list_aliases(table.name)["aliases"] == []
    assert client.has_collection(table.name)


def test_orm_columns_round_trip(uri, table):
    connections.connect(table.name, uri=uri)
    try:
        key = FieldSchema("id", DataType.INT64, is_primary=True)
        schema = CollectionSchema([key, FieldSchema("vec", DataType.FLOAT_VECTOR, dim=2)])
        orm = Collection(table.name, schema, using=table.name, consistency_level="Strong")
        assert orm.insert([[4, 5], [[0.0, 0.0], [3.0, 4.0]]]).primary_keys == [4, 5]
        orm.create_index("vec", {"index_type": "FLAT", "metric_type": "L2"})
        orm.load()
        hits = orm.search([[3.0, 4.0]], "vec", {"metric_type": "L2"}, limit=2)[0]
        assert (list(hits.ids), list(hits.distances)) == ([5, 4], [0, 25])
    finally:
        connections.remove_connection(table.name)


# Partitions


def test_partition_exists_from_create_to_drop(client, table):
    table.create()
    assert client.list_partitions(table.name) == ["_default"]
    client.create_partition(table.name, "north")
    assert client.has_partition(table.name, "north")
    assert sorted(client.list_partitions(table.name)) == ["_default", "north"]
    client.drop_partition(table.name, "north")
    assert not client.has_partition(table.name, "north")


def test_dropping_a_partition_hides_its_rows(client, table):
    client.create_partition(table.create().name, "old")
    table.index().load().insert(points([1, 2]), partition_name="old")
    table.insert(points([3]))
    assert table.ids(partition_names=["old"]) == [1, 2]
    client.release_partitions(table.name, "old")
    client.drop_partition(table.name, "old")
    assert table.ids() == [3]


def test_insert_into_a_missing_partition_is_refused(client, table):
    table.ready()
    with pytest.raises(MilvusException):
        table.insert(points([1]), partition_name="nowhere")
    assert table.count() == 0
    assert not client.has_partition(table.name, "nowhere")


# Writes


def test_every_scalar_type_round_trips(table):
    values = {
        "flag": (DataType.BOOL, True),
        "tiny": (DataType.INT8, -7),
        "small": (DataType.INT16, 3000),
        "medium": (DataType.INT32, -70000),
        "big": (DataType.INT64, 2**40),
        "single": (DataType.FLOAT, 1.5),
        "wide": (DataType.DOUBLE, 0.1),
        "words": (20, "plain words"),
        "doc": (DataType.JSON, {"a": [1, 2], "b": "c"}),
    }
    table.ready(fields={name: kind for name, (kind, _) in values.items()})
    rows = points([1], **{name: value for name, (_, value) in values.items()})
    result = table.insert(rows)
    assert (result["insert_count"], list(result["ids"])) == (1, [1])
    assert table.rows("id == 1", ["*"]) == rows


def test_auto_id_returns_the_keys_in_row_order(table):
    table.ready(auto_id=True, fields={"n": DataType.INT64})
    keys = table.insert([{"vec": [0, 1], "n": n} for n in range(10)])["ids"]
    assert len(set(keys)) == 10
    assert {row["id"]: row["n"] for row in table.rows("n >= 0", ["n"])} == {key: n for n, key in enumerate(keys)}


def test_upsert_replaces_old_keys_and_adds_new_ones(client, table):
    table.ready(fields={"n": DataType.INT64}).insert(points([1, 2], n=0))
    assert client.upsert(table.name, points([2, 3], n=1))["upsert_count"] == 2
    assert [(r["id"], r["n"]) for r in table.rows("id > 0", ["n"])] == [
        (1, 0),
        (2, 1),
        (3, 1),
    ]
    assert table.count() == 3


def test_delete_by_varchar_key(client, table):
    table.ready(key=DataType.VARCHAR, num_shards=2)
    table.insert([{"id": key, "vec": [0, 1]} for key in ("ant", "bee", "cow", "doe")])
    client.delete(table.name, ids=["bee", "doe"])
    assert table.ids() == ["ant", "cow"]


def test_delete_by_filter(client, table):
    table.ready(fields={"n": DataType.INT64}).insert(points(range(4), n=1) + points([7, 8], n=2))
    assert table.count() == 6
    client.delete(table.name, filter="n == 1 and id > 0")
    assert table.ids() == [0, 7, 8]


def test_a_deleted_key_can_be_inserted_again(client, table):
    table.ready(fields={"n": DataType.INT64}).insert(points([1], n=1))
    client.delete(table.name, ids=[1])
    table.insert(points([1], n=2))
    assert table.rows("id == 1", ["n"]) == [{"id": 1, "n": 2}]


# Queries


def test_comparisons_and_membership(books):
    check_filter(books, "pages > 120", lambda b: b["pages"] > 120)
    check_filter(books, "price <= 2.5", lambda b: b["price"] <= 2.5)
    check_filter(books, "used == true", lambda b: b["used"])
    check_filter(books, "id in [3, 5, 999]", lambda b: b["id"] in (3, 5))
    check_filter(books, "title in ['cat3', 'dog']", lambda b: b["title"] == "cat3")


def test_and_or_not(books):
    check_filter(books, "id < 30 and used == true", lambda b: b["id"] < 30 and b["used"])
    check_filter(books, "id < 3 or pages > 130", lambda b: b["id"] < 3 or b["pages"] > 130)
    check_filter(books, "not (price > 4)", lambda b: b["price"] <= 4)


def test_like_prefix_and_arithmetic(books):
    check_filter(books, 'title like "at%"', lambda b: b["title"].startswith("at"))
    check_filter(books, "pages % 10 == 3", lambda b: b["pages"] % 10 == 3)
    check_filter(books, "pages + 1 == 58", lambda b: b["pages"] == 57)
    check_filter(books, "id < 2 * 5 + 1", lambda b: b["id"] < 11)


def test_json_paths(books):
    check_filter(books, 'info["year"] >= 2005', lambda b: b["info"]["year"] >= 2005)
    check_filter(books, 'info["lang"] == "fr"', lambda b: b["info"]["lang"] == "fr")
    check_filter(books, 'info["shelf"]["row"] == 2', lambda b: b["info"]["shelf"]["row"] == 2)


def test_count_with_and_without_a_filter(books):
    assert (books.count(), books.count("used == true"), books.count("id < 0")) == (
        120,
        40,
        0,
    )


def test_limit_and_offset_page_through_every_row(books):
    pages = [books.ids("id >= 0", limit=50, offset=offset) for offset in (0, 50, 100)]
    assert [len(page) for page in pages] == [50, 50, 20]
    assert sorted(key for page in pages for key in page) == list(range(120))


def test_output_fields_are_those_asked_for_plus_the_key(books):
    assert books.rows("id == 6", ["title"]) == [{"id": 6, "title": "boat6"}]
    assert books.rows("id == 6", ["*"]) == [BOOKS[6]]


# Consistency, flush, index and load


def test_strong_read_sees_the_writes_of_another_client(uri, table):
    table.ready(num_shards=2)
    writer = MilvusClient(uri, dedicated=True)
    try:
        for key in range(5):
            writer.insert(table.name, points([key]))
            assert table.count() == key + 1
    finally:
        writer.close()


def test_session_level_reads_its_own_inserts(table):
    table.ready()
    for key in range(5):
        table.insert(points([key]))
        assert table.ids(f"id == {key}", consistency_level="Session") == [key]


def test_flush_puts_every_row_in_a_flushed_segment(client, table):
    table.create(num_shards=2).insert(points(range(40)))
    client.flush(table.name)
    segments = client.list_persistent_segments(table.name)
    assert sum(segment.num_rows for segment in segments) == 40
    assert {segment.state_name for segment in segments} == {"Flushed"}
    assert client.get_collection_stats(table.name)["row_count"] == 40


def test_index_exists_from_create_to_drop(client, table):
    table.create().index("IP", index_name="by_vec")
    assert client.list_indexes(table.name) == ["by_vec"]
    info = client.describe_index(table.name, "by_vec")
    assert (info["field_name"], info["index_type"], info["metric_type"]) == (
        "vec",
        "FLAT",
        "IP",
    )
    client.drop_index(table.name, "by_vec")
    assert client.list_indexes(table.name) == []


def test_release_stops_queries_until_the_next_load(client, table):
    table.ready().insert(points([1, 2]))
    assert client.get_load_state(table.name)["state"] == LoadState.Loaded
    client.release_collection(table.name)
    assert client.get_load_state(table.name)["state"] == LoadState.NotLoad
    with pytest.raises(MilvusException):
        table.ids()
    assert table.load().ids() == [1, 2]


# Search


def test_l2_search_gives_squared_distances_for_each_query(books):
    for query, hits in zip(QUERIES, books.search(QUERIES.tolist(), 5), strict=True):
        scores = ((VECTORS - query) ** 2).sum(axis=1)
        check_hits(hits, scores, np.argsort(scores)[:5])


def test_filtered_search_ranks_only_matching_rows(books):
    scores = ((VECTORS - QUERIES[0]) ** 2).sum(axis=1)
    order = [i for i in np.argsort(scores) if BOOKS[i]["used"]][:6]
    hits = books.search([QUERIES[0].tolist()], 6, filter="used == true", output_fields=["title"])[0]
    check_hits(hits, scores, order)
    assert [hit["entity"]["title"] for hit in hits] == [BOOKS[i]["title"] for i in order]


def test_inner_product_search_puts_the_largest_first(table):
    table.ready("IP", dim=8).insert([{"id": b["id"], "vec": b["vec"]} for b in BOOKS])
    scores = VECTORS @ QUERIES[1]
    check_hits(table.search([QUERIES[1].tolist()], 7)[0], scores, np.argsort(-scores)[:7])


def test_cosine_search_skips_deleted_rows(client, table):
    table.ready("COSINE", dim=8).insert([{"id": b["id"], "vec": b["vec"]} for b in BOOKS])
    scores = VECTORS @ QUERIES[2] / np.linalg.norm(VECTORS, axis=1) / np.linalg.norm(QUERIES[2])
    order = np.argsort(-scores)
    check_hits(table.search([QUERIES[2].tolist()], 4)[0], scores, order[:4])
    client.delete(table.name, ids=order[:2].tolist())
    check_hits(table.search([QUERIES[2].tolist()], 4)[0], scores, order[2:6])


# Errors


def test_a_vector_of_the_wrong_dimension_is_refused(table):
    table.ready()
    with pytest.raises(MilvusException):
        table.insert([{"id": 1, "vec": [1.0, 2.0, 3.0]}])
    assert table.count() == 0


def test_one_long_varchar_refuses_the_whole_batch(table):
    table.ready(fields={"code": 4})
    with pytest.raises(MilvusException):
        table.insert(points([1], code="ok") + points([2], code="far too long"))
    assert table.count() == 0


def test_unknown_fields_are_refused(books):
    with pytest.raises(MilvusException):
        books.ids("weight > 1")
    with pytest.raises(MilvusException):
        books.rows("id == 1", ["weight"])


def test_a_taken_name_with_another_schema_is_refused(client, table):
    table.create(dim=2)
    with pytest.raises(MilvusException):
        table.create(dim=4)
    assert client.describe_collection(table.name)["fields"][1]["params"]["dim"] == 2


def test_bad_collection_names_are_refused(client, table):
    for name in ("9" + table.name, table.name + " x", table.name + "-x"):
        with pytest.raises(MilvusException):
            client.create_collection(name, dimension=2)
        assert name not in client.list_collections()


def test_malformed_filters_are_refused(books):
    for expr in ("pages >", "(id == 1", "title > 5"):
        with pytest.raises(MilvusException):
            books.ids(expr)


def test_load_without_an_index_is_refused(client, table):
    table.create()
    with pytest.raises(MilvusException):
        table.load()
    assert client.get_load_state(table.name)["state"] == LoadState.NotLoad


def test_insert_after_drop_is_refused(client, table):
    table.create().insert(points([1]))
    client.drop_collection(table.name)
    with pytest.raises(MilvusException):
        table.insert(points([2]))
    assert not client.has_collection(table.name)
