"""What the conformance suite leaves out: the other calls, the error codes, and where Ticklane differs from Milvus."""

import json
import uuid

import grpc
import pytest
from pymilvus import DataType, MilvusClient, MilvusException
from pymilvus.client.types import LoadState
from pymilvus.grpc_gen import common_pb2 as common
from pymilvus.grpc_gen import milvus_pb2 as pb
from pymilvus.grpc_gen import milvus_pb2_grpc as services
from pymilvus.grpc_gen import schema_pb2


def points(keys, **values):
    return [{"id": key, "vec": [float(key), 1.0], **values} for key in keys]


def codes(call, *arguments, **options):
    with pytest.raises(MilvusException) as raised:
        call(*arguments, **options)
    return raised.value.code, raised.value.compatible_code


@pytest.fixture(scope="module")
def stub(served):
    with grpc.insecure_channel(served.address) as channel:
        yield services.MilvusServiceStub(channel)


def test_databases_keep_equal_names_apart(client, uri, table):
    name = "d_" + uuid.uuid4().hex
    client.create_database(name, properties={"owner": "ada"})
    assert name in client.list_databases()
    assert client.describe_database(name)["owner"] == "ada"
    inner = type(table)(MilvusClient(uri, db_name=name))
    inner.name = table.name
    assert inner.client.list_collections() == []
    table.ready().insert(points([1]))
    inner.ready().insert(points([2]))
    assert (table.ids(), inner.ids(), inner.client.list_collections()) == ([1], [2], [table.name])
    assert codes(client.drop_database, name) == (1100, 5)
    inner.discard()
    client.drop_database(name)
    assert codes(inner.client.list_collections)[0] == 800


def test_an_alias_moves(client, table, other):
    alias = table.ready().name + "_alias"
    other.ready(dim=3)
    client.create_alias(table.name, alias)
    client.insert(alias, points([1]))
    assert codes(client.create_alias, other.name, alias) == (65535, 1)
    assert codes(client.drop_collection, alias) == (1100, 5)
    client.alter_alias(other.name, alias)
    assert client.describe_alias(alias)["collection_name"] == other.name
    assert client.describe_collection(alias)["collection_name"] == other.name
    client.insert(alias, [{"id": 2, "vec": [1, 2, 3]}])
    assert (table.ids(), other.ids()) == ([1], [2])
    client.drop_collection(other.name)
    assert codes(client.describe_alias, alias)[0] == 1600


def test_collections_as_of_a_timestamp(client, stub, table):
    def now():
        return stub.AllocTimestamp(pb.AllocTimestampRequest()).timestamp

    before, _, during, _, after = now(), table.create(dim=5), now(), client.drop_collection(table.name), now()
    table.create(dim=7)
    for time, exists in [(before, False), (during, True), (after, False), (0, True), (2**64 - 1, True)]:
        assert stub.HasCollection(pb.HasCollectionRequest(collection_name=table.name, time_stamp=time)).value == exists
        assert (
            table.name in stub.ShowCollections(pb.ShowCollectionsRequest(time_stamp=time)).collection_names
        ) == exists
    old = stub.DescribeCollection(pb.DescribeCollectionRequest(collection_name=table.name, time_stamp=during))
    assert old.schema.fields[1].type_params[0].value == "5"
    assert before < old.created_timestamp < during
    assert old.collectionID != client.describe_collection(table.name)["collection_id"]
    assert (
        stub.DescribeCollection(pb.DescribeCollectionRequest(collectionID=old.collectionID, time_stamp=during)) == old
    )


def test_the_server_reports_its_health_and_a_proxy_address(client, served, stub, table):
    assert client.get_server_version().startswith("v2.")
    assert stub.CheckHealth(pb.CheckHealthRequest()).isHealthy
    states = stub.GetComponentStates(pb.GetComponentStatesRequest())
    assert states.state.state_code == common.Healthy
    assert "proxy" in [part.role for part in states.subcomponent_states]
    metrics = json.loads(stub.GetMetrics(pb.GetMetricsRequest()).response)
    assert len(metrics["status"]["processes"]) == 1 + len(served.others)
    described = stub.DescribeCollection(pb.DescribeCollectionRequest(collection_name=table.create(num_shards=2).name))
    assert len(set(described.physical_channel_names) & set(metrics["channels"])) == 2
    for server in [served, *served.others]:
        with grpc.insecure_channel(server.address) as channel:
            link = services.ProxyServiceStub(channel).RegisterLink(pb.RegisterLinkRequest()).address
        assert f"{link.ip}:{link.port}" == served.address


def test_errors_have_the_codes_that_clients_know(client, table):
    assert codes(table.ids) == (100, 4)
    client.drop_collection(table.name)
    assert client.get_load_state(table.name)["state"] == LoadState.NotExist
    table.create()
    table.create()
    assert codes(table.ids) == codes(client.delete, table.name, filter="id > 0") == (101, 1)
    assert codes(table.load) == (700, 25)
    assert codes(table.insert, points([1]), partition_name="nowhere") == (200, 15)
    client.drop_partition(table.name, "nowhere")
    table.index().load()
    for call, *arguments in [
        (table.insert, [{"id": 1, "vec": [float("nan"), 0.0]}]),
        (table.insert, [{"id": 1, "vec": [1.0, 2.0, 3.0, 4.0]}]),
        (table.insert, [{"id": 1, "vec": [1.0]}, {"id": 2, "vec": [1.0, 2.0, 3.0]}]),
        (table.search, [[1.0, 2.0, 3.0, 4.0]], 1),
        (table.search, [[1.0, 2.0]], 16385),
        (lambda: table.search([[1.0, 2.0]], 1, search_params={"metric_type": "IP"}),),
        (lambda: table.rows(""),),
        (lambda: table.ids(limit=16384, offset=1),),
        (lambda: table.count(limit=1),),
        (client.drop_index, table.name, "vec"),
        (client.drop_partition, table.name, "_default"),
        (client.create_partition, table.name, "a b"),
        (client.has_collection, "a/b"),
    ]:
        assert codes(call, *arguments) == (1100, 5), arguments
    assert table.count() == 0


def test_unsupported_features_are_rejected_by_name(client, table, other):
    with pytest.raises(grpc.RpcError, match="does not serve ListCredUsers") as raised:
        client.list_users()
    assert raised.value.code() == grpc.StatusCode.UNIMPLEMENTED
    table.ready()
    for name, attempt in {
        "SPARSE_FLOAT_VECTOR": lambda: other.create(fields={"s": DataType.SPARSE_FLOAT_VECTOR}),
        "collection.ttl.seconds": lambda: other.create(properties={"collection.ttl.seconds": 5}),
        "group_by_field": lambda: table.search([[0, 1]], 1, group_by_field="id"),
        "partial updates": lambda: client.upsert(table.name, points([1]), partial_update=True),
    }.items():
        with pytest.raises(MilvusException, match=f"does not serve .*{name}"):
            attempt()


def test_inconsistent_columns_are_rejected(stub, table):
    def column(name, kind, **values):
        return schema_pb2.FieldData(field_name=name, type=kind, **values)

    table.ready(fields={"tiny": DataType.INT8})
    key = column("id", DataType.INT64, scalars={"long_data": {"data": [1]}})
    vec = column("vec", DataType.FLOAT_VECTOR, vectors={"dim": 2, "float_vector": {"data": [1, 2]}})
    tiny = column("tiny", DataType.INT8, scalars={"int_data": {"data": [1]}})
    for rows, columns in [
        (0, [key, vec, tiny]),
        (2**32 - 1, [key, vec, tiny]),
        (1, [key, vec]),
        (1, [key, vec, tiny, tiny]),
        (1, [key, vec, tiny, column("more", DataType.INT8)]),
        (1, [key, vec, column("tiny", DataType.INT8)]),
        (1, [key, vec, column("tiny", DataType.INT8, valid_data=[False])]),
        (1, [key, vec, column("tiny", DataType.INT8, scalars={"int_data": {"data": [300]}})]),
        (1, [key, vec, column("tiny", DataType.INT64, scalars={"long_data": {"data": [1]}})]),
    ]:
        reply = stub.Insert(pb.InsertRequest(collection_name=table.name, num_rows=rows, fields_data=columns))
        assert reply.status.code == 1100, columns
    assert table.count() == 0


def test_nulls_count_towards_the_write_size_limit(client, stub, table):
    schema = client.create_schema(auto_id=True)
    schema.add_field("id", DataType.INT64, is_primary=True)
    schema.add_field("vec", DataType.FLOAT_VECTOR, dim=32768, nullable=True)
    client.create_collection(table.name, schema=schema)
    nulls = schema_pb2.FieldData(field_name="vec", type=DataType.FLOAT_VECTOR, valid_data=[False] * 100_000)
    reply = stub.Insert(pb.InsertRequest(collection_name=table.name, num_rows=100_000, fields_data=[nulls]))
    assert "write.bytes_max" in reply.status.reason


def test_nulls_defaults_and_arrays(client, table):
    schema = client.create_schema(auto_id=True, description="notes")
    schema.add_field("id", DataType.VARCHAR, is_primary=True, max_length=32)
    schema.add_field("vec", DataType.FLOAT_VECTOR, dim=2, nullable=True)
    schema.add_field("n", DataType.INT32, nullable=True, description="a number")
    schema.add_field("word", DataType.VARCHAR, max_length=8, default_value="it's \\")
    schema.add_field("ratio", DataType.DOUBLE, nullable=True, default_value=-1e-7)
    schema.add_field("doc", DataType.JSON, nullable=True)
    schema.add_field("tags", DataType.ARRAY, element_type=DataType.VARCHAR, max_capacity=2, max_length=3, nullable=True)
    client.create_collection(table.name, schema=schema)
    full = {"vec": [1.0, 2.0], "n": 3, "word": "w", "ratio": 0.5, "doc": {"a": 1}, "tags": ["x", "y"]}
    bare = {"vec": None, "n": None, "word": "it's \\", "ratio": -1e-7, "doc": None, "tags": None}
    keys = table.index().load().insert([{}, full, dict.fromkeys(full), {**full, "tags": []}])["ids"]
    found = {row.pop("id"): row for row in table.rows("", ["*"], limit=9)}
    assert [found[key] for key in keys] == [bare, full, bare, {**full, "tags": []}]
    assert len(table.search([[0, 0]], 9)[0]) == 2
    for tags in (["x", "y", "z"], ["long"]):
        assert codes(table.insert, [{"tags": tags}]) == (1100, 5)
    described = client.describe_collection(table.name)
    assert (described["description"], described["fields"][2]["description"]) == ("notes", "a number")
    assert described["fields"][3]["default_value"].string_data == "it's \\"
    assert described["fields"][6]["params"] == {"max_capacity": 2, "max_length": 3}


def test_a_client_with_an_old_schema_learns_of_a_new_field(client, served, table):
    client.create_collection(table.name, dimension=2, vector_field_name="vec")
    table.insert(points([1], loose=1))
    client.add_collection_field(table.name, "a", DataType.INT64, nullable=True, default_value=7)
    table.insert(points([2], a=8))
    served.run("sql", f"ALTER TABLE {table.name} ADD b TEXT")
    table.insert(points([3], b="declared"))
    assert served.rows(f"SELECT a, b, \"$meta\"->>'loose' FROM {table.name} ORDER BY id") == [
        (7, None, "1"),
        (8, None, None),
        (7, "declared", None),
    ]


def test_each_request_keeps_to_its_partitions(client, table):
    table.create(fields={"n": DataType.INT64}, num_shards=2).index().insert(points([1, 2], n=0))
    for name, keys in [("a", [3, 4, 5]), ("b", [5, 6, 7])]:
        client.create_partition(table.name, name)
        client.create_partition(table.name, name)
        table.insert(points(keys, n=1), partition_name=name)
    assert client.get_partition_stats(table.name, "a")["row_count"] == 2
    client.load_partitions(table.name, ["a"])
    assert table.ids() == [3, 4]
    assert client.get_load_state(table.name, "b")["state"] == LoadState.NotLoad
    assert codes(table.ids, partition_names=["b"]) == (101, 1)
    assert codes(client.drop_partition, table.name, "a") == (1100, 5)
    table.load()
    assert [hit["id"] for hit in table.search([[9, 1]], 9, partition_names=["a", "_default"])[0]] == [4, 3, 2, 1]
    assert client.delete(table.name, ids=[1, 3, 99], partition_name="a")["delete_count"] == 3
    assert client.delete(table.name, filter="n == 1 and id < 7", partition_name="b")["delete_count"] == 2
    assert table.ids() == [1, 2, 4, 7]
    assert set(table.rows("id == 4", ["*"])[0]) == {"id", "vec", "n"}


def test_keys_are_unique_and_every_level_reads_the_last_write(client, table):
    table.ready(fields={"n": DataType.INT64})
    top = {"id": 2**63 - 1, "vec": [0.0, 0.0], "n": 0}
    table.insert([top, *points([1], n=0), *points([1], n=1)])
    for n, level in enumerate(["Strong", "Session", "Bounded", "Eventually"], start=2):
        assert client.get(table.name, [1], output_fields=["n"], consistency_level=level)[0]["n"] == n - 1
        table.insert(points([1], n=n))
    client.delete(table.name, ids=[1])
    assert list(client.query(table.name, "id > 0")) == [top]
    assert client.get_collection_stats(table.name)["row_count"] == 1


def test_large_writes_pages_and_iterators(client, table):
    table.ready(dim=128, num_shards=3).insert([{"id": i, "vec": [float(i)] + [0.0] * 127} for i in range(10_000)])
    assert table.ids("id % 2 == 1", fields=["vec"], limit=3, offset=4000) == [8001, 8003, 8005]
    pages, seen = client.query_iterator(table.name, batch_size=4000, output_fields=["id"]), []
    while page := pages.next():
        seen += [row["id"] for row in page]
    assert seen == list(range(10_000))
    assert client.delete(table.name, ids=list(range(30, 50_000)))["delete_count"] == 49_970
    pages, seen = client.search_iterator(table.name, [[0.0] * 128], batch_size=7, limit=20), []
    while page := pages.next():
        seen += [hit["id"] for hit in page]
    assert seen == list(range(20))


def test_search_options(client, table):
    table.ready(key=DataType.VARCHAR).insert([{"id": f"k{i}", "vec": [i / 3, 0]} for i in range(9)])

    def found(limit=2, **options):
        return [(hit["id"], hit["distance"]) for hit in table.search([[0, 0]], limit, round_decimal=2, **options)[0]]

    assert found(offset=1) == [("k1", 0.11), ("k2", 0.44)]
    assert found(9, search_params={"params": {"radius": 2, "range_filter": 0.5}}) == [("k3", 1), ("k4", 1.78)]
    assert found(filter="id in ['k8', 'none']") == [("k8", 7.11)]
    assert [len(hits) for hits in table.search([[0, 0], [1, 1]], 2, filter="id == ''", output_fields=["*"])] == [0, 0]


def test_an_index_covers_flushed_segments(client, table):
    table.create(dim=4).insert([{"id": i, "vec": [i % 7, i % 11, i % 13, i / 100]} for i in range(3000)])
    client.flush(table.name)
    params = client.prepare_index_params()
    params.add_index("vec", "IVF_FLAT", metric_type="L2", params={"nlist": 8})
    params.add_index("id", "STL_SORT")
    client.create_index(table.name, params)
    described = client.describe_index(table.name, "vec")
    assert {name: described[name] for name in ("index_type", "nlist", "state", "indexed_rows", "total_rows")} == {
        "index_type": "IVF_FLAT",
        "nlist": "8",
        "state": "Finished",
        "indexed_rows": 3000,
        "total_rows": 3000,
    }
    assert [(it.num_rows, it.index_name) for it in client.list_loaded_segments(table.load().name)] == [(3000, "vec")]
    assert table.search([[5, 5, 5, 0.05]], 1, search_params={"params": {"nprobe": 2, "ef": 99}})[0][0]["id"] == 5
