"""Properties, replicas and compactions."""

import uuid

import pytest
from pymilvus import MilvusClient, MilvusException
from topics import eventually


def points(keys):
    return [{"id": key, "vec": [float(key), 1.0]} for key in keys]


def test_a_collections_properties_change_and_its_rows_stay(client, table):
    table.ready(properties={"owner": "ada", "team": "a"}).insert(points([1]))
    given = {"mmap.enabled": True, "team": "b", "collection.ttl.seconds": 0, "collection.description": "it's new"}
    client.alter_collection_properties(table.name, given)
    client.drop_collection_properties(table.name, ["owner", "absent"])
    described = client.describe_collection(table.name)
    assert described["properties"] == {"mmap.enabled": "True", "team": "b", "collection.ttl.seconds": "0"}
    assert described["description"] == "it's new"
    table.insert(points([2]))
    assert table.ids() == [1, 2]


def test_a_property_that_would_change_results_is_rejected(client, table, other, served):
    table.ready()
    for key, value in {
        "collection.ttl.seconds": 60,
        "ttl_field": "id",
        "dynamicfield.enabled": True,
        "allow_insert_auto_id": True,
        "cipher.enabled": True,
    }.items():
        with pytest.raises(MilvusException, match=f"does not serve .*{key}"):
            client.alter_collection_properties(table.name, {"team": "a", key: value})
        if "ttl" in key:
            with pytest.raises(MilvusException, match=f"does not serve .*{key}"):
                other.create(properties={key: value})
    with pytest.raises(MilvusException, match="cannot start with"):
        client.drop_collection_properties(table.name, ["$consistency"])
    assert client.describe_collection(table.name)["properties"] == {}
    for key in ["metric_type", "M"]:
        with pytest.raises(MilvusException, match=f"{key} of an index cannot be altered"):
            client.alter_index_properties(table.name, "vec", {key: "8"})
    with pytest.raises(MilvusException, match=r"database\.force\.deny\.writing"):
        client.alter_database_properties("default", properties={"database.force.deny.writing": True})
    served.run("sql", f"CREATE TABLE {other.name} (id BIGINT PRIMARY KEY)")
    with pytest.raises(MilvusException, match="not created by a Milvus client"):
        client.alter_collection_properties(other.name, {"team": "a"})


def test_the_properties_of_indexes_and_databases_change(client, table):
    table.create().index(kind="HNSW", params={"M": 8})
    before = client.describe_index(table.name, "vec")
    client.alter_index_properties(table.name, "vec", {"mmap.enabled": True})
    assert client.describe_index(table.name, "vec") == before | {"mmap.enabled": "True"}
    client.drop_index_properties(table.name, "vec", ["mmap.enabled"])
    assert client.describe_index(table.name, "vec") == before
    with pytest.raises(MilvusException, match="index not found"):
        client.alter_index_properties(table.name, "other", {"mmap.enabled": True})

    name = f"d_{uuid.uuid4().hex}"
    client.create_database(name, properties={"owner": "ada"})
    client.alter_database_properties(name, {"database.replica.number": 1})
    client.drop_database_properties(name, ["owner"])
    assert client.describe_database(name) == {"name": name, "database.replica.number": "1"}
    client.drop_database(name)
    with pytest.raises(MilvusException, match="database not found"):
        client.alter_database_properties(name, {"owner": "bo"})


def test_properties_outlast_a_kill_before_and_after_a_checkpoint(start):
    client = MilvusClient(f"http://{start().address}")
    client.create_collection("c", dimension=2)
    for value in ["sync", "disable"]:
        client.alter_collection_properties("c", {"warmup": value})
        client.alter_index_properties("c", "vector", {"warmup": value})
        client.alter_database_properties("default", {"warmup": value})
        if value == "disable":
            client.flush("c")
        client.close()
        client = MilvusClient(f"http://{start().address}")
        collection, index = client.describe_collection("c")["properties"], client.describe_index("c", "vector")
        assert [found["warmup"] for found in [collection, index, client.describe_database("default")]] == [value] * 3


def test_a_loaded_collection_has_one_replica(client, table, served):
    table.create(num_shards=3).index()
    assert client.describe_replica(table.name) == []
    [replica] = table.load().client.describe_replica(table.name)
    assert len({shard.channel_name for shard in replica.shards}) == 3
    assert len(replica.group_nodes) == (2 if served.others else 1)


def test_a_compaction_rewrites_a_segment_whose_rows_are_mostly_deleted(client, table, served):
    table.ready().insert(points(range(1000)))
    client.flush(table.name)
    size = lambda: sum(segment[3] for segment in served.rows(f"SHOW SEGMENTS FROM {table.name}"))
    before = size()
    client.delete(table.name, filter="id >= 10")
    job = client.compact(table.name)
    eventually("the compaction", lambda: client.get_compaction_state(job) == "Completed")
    assert 0 < size() < before / 2 and table.count() == 10
    assert client.get_compaction_plans(job).plans == []
    with pytest.raises(MilvusException, match="no compaction has the id"):
        client.get_compaction_state(2 * job)
    with pytest.raises(MilvusException, match="clustering"):
        client.compact(table.name, is_clustering=True)
