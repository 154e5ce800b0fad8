"""Avro and Protobuf from topic to topic, written and read by Confluent's own serializers."""

import json
import os
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer, AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pool, json_format, message_factory
from registry import Registry, compile_proto
from topics import on

NOON = datetime(2026, 1, 2, 12, 0, 0, 123456, UTC)
LOGIN = ("ann", "only-for-tests")


class Serdes:
    """Confluent's serializers and deserializers on one registry."""

    def __init__(self, env, url, login=None):
        config = {"url": url}
        env.set(connections_shop_registry_url=url)
        if login:
            config["basic.auth.user.info"] = ":".join(login)
            env.set(connections_shop_registry_user=login[0], connections_shop_registry_password=login[1])
        self.client = SchemaRegistryClient(config)

    def to_avro(self, topic, schema, value, references=(), field=MessageField.VALUE):
        schema = Schema(json.dumps(schema), "AVRO", list(references))
        return AvroSerializer(self.client, schema)(value, SerializationContext(topic, field))

    def from_avro(self, records):
        read = AvroDeserializer(self.client)
        return [
            (
                read(record.key(), SerializationContext(record.topic(), MessageField.KEY)),
                read(record.value(), SerializationContext(record.topic(), MessageField.VALUE)),
            )
            for record in records
        ]

    def to_protobuf(self, topic, kind, value):
        message = json_format.ParseDict(value, kind())
        return ProtobufSerializer(kind, self.client)(message, SerializationContext(topic, MessageField.VALUE))

    def from_protobuf(self, records, fetches):
        """With a class that protoc makes of the registered schema."""
        topic = records[0].topic()
        text = self.client.get_latest_version(f"{topic}-value").schema.schema_str
        kind = message_class({"sink.proto": text}, "sink.proto", "ticklane.Value")
        read = ProtobufDeserializer(kind, schema_registry_client=self.client if fetches else None)
        messages = (read(record.value(), SerializationContext(topic, MessageField.VALUE)) for record in records)
        return [json_format.MessageToDict(message, preserving_proto_field_name=True) for message in messages]


@pytest.fixture
def real_serdes(env):
    return Serdes(env, os.environ["SCHEMA_REGISTRY_URL"])


@pytest.fixture
def mock_registry():
    registry = Registry(LOGIN)
    yield registry
    registry.down()


def message_class(sources, root, name):
    pool = descriptor_pool.DescriptorPool()
    for file in compile_proto(sources, root):
        pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def record(name, /, **fields):
    """An Avro record, whose nullable fields default to null."""
    default = lambda kind: {"default": None} if isinstance(kind, list) else {}
    fields = [{"name": field, "type": kind, **default(kind)} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": fields}


def logical(base, logical_type, **more):
    return {"type": base, "logicalType": logical_type, **more}


def definition(server, table):
    [(statement,)] = server.rows(f"SHOW CREATE TABLE {table}")
    return " ".join(statement[statement.index("(") + 1 : statement.rindex(")", 0, statement.index("WITH"))].split())


def reasons(server):
    return [reason for (reason,) in server.rows("SELECT reason FROM dead_letters ORDER BY input ->> 'offset'")]


def test_avro_of_every_type_goes_through_a_source_and_a_sink_unchanged(env, kafka, real_serdes):
    topic, out, server = kafka.create(), kafka.create(), env.start()
    real_serdes.client.register_schema(f"{topic}-address", Schema(json.dumps(record("geo.Address", zip="int")), "AVRO"))
    references = [SchemaReference("geo.Address", f"{topic}-address", 1)]
    schema = record(
        "shop.Order",
        id="long",
        paid="boolean",
        weight="float",
        rate="double",
        note=["null", "string"],
        token="bytes",
        state={"type": "enum", "name": "State", "symbols": ["NEW", "SENT"]},
        price=logical("bytes", "decimal", precision=20, scale=2),
        due=logical("int", "date"),
        opens=logical("long", "time-micros"),
        placed=logical("long", "timestamp-micros"),
        wall=logical("long", "local-timestamp-micros"),
        stops={"type": "array", "items": ["null", "geo.Address"]},
        counts={"type": "map", "values": "long"},
    )
    order = {
        "id": 2**63 - 1,
        "paid": True,
        "weight": 0.5,
        "rate": 0.1,
        "note": "é😀",
        "token": b"\0\xff",
        "state": "SENT",
        "price": Decimal("-123456789012345678.90"),
        "due": date(1969, 12, 31),
        "opens": time(23, 59, 59, 999999),
        "placed": NOON,
        "wall": NOON.replace(tzinfo=None),
        "stops": [{"zip": 1}, None],
        "counts": {"a": 1, "": -1},
    }
    orders = [order, {**order, "id": 0, "note": None, "stops": [], "counts": {}}]
    first, second = (real_serdes.to_avro(topic, schema, order, references) for order in orders)
    kafka.send(topic, [first, first[:-3], b"\0\x7f\0\0\0" + first[5:], {"id": 1}, second])

    server.sql(f"""
        CREATE TABLE orders {on(topic, format="avro")};
        CREATE STREAM passing {on(topic, format="avro")};
        CREATE SINK copied FROM passing {on(out, format="avro")}""")
    assert definition(server, "orders") == (
        "id BIGINT, paid BOOLEAN, weight REAL, rate DOUBLE, note TEXT, token BYTEA, state TEXT, price DECIMAL(20, 2), "
        "due DATE, opens TIME, placed TIMESTAMPTZ, wall TIMESTAMP, stops STRUCT<zip INT>[], counts MAP(TEXT, BIGINT)"
    )
    query = "SELECT id, CAST(price AS TEXT), CAST(due AS TEXT), wall, stops FROM orders WHERE note = 'é😀'"
    row = (2**63 - 1, "-123456789012345678.90", "1969-12-31", "2026-01-02T12:00:00.123456", [{"zip": 1}, None])
    server.await_rows(query, [row])
    copies = [value for _, value in real_serdes.from_avro(kafka.await_records(out, 2))]
    assert sorted(copies, key=lambda order: -order["id"]) == orders

    server.await_rows("SELECT count(*) FROM dead_letters", [(6,)])
    expected = ["Avro", "schema id 2130706432", "does not start with a zero byte"]
    assert all(words in reason for words, reason in zip(expected, reasons(server)[::2], strict=True))


ADDRESS = 'syntax = "proto3"; package geo; message Address { sint32 zip = 1; }'
ORDERS = """syntax = "proto3"; package shop;
    import "geo/address.proto"; import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
    message Unused { string id = 1; }
    message Events {
        map<string, string> labels = 1;
        message Order {
            enum State { NEW = 0; SENT = 1; }
            uint64 id = 1;
            %s
            optional string note = 2;
            State state = 3;
            repeated geo.Address stops = 4;
            map<int32, double> rates = 5;
            google.protobuf.Timestamp placed = 6;
            google.protobuf.BoolValue paid = 7;
            repeated sint64 sizes = 8;
            bytes token = 9;
        }
    }"""


@pytest.mark.parametrize("is_real", [True, False], ids=["real", "mock"])
def test_protobuf_of_two_versions_goes_through_a_source_and_a_sink(env, kafka, mock_registry, is_real):
    # The deserializer can fetch only a compiled schema, and only the mock serves those.
    serdes = Serdes(env, os.environ["SCHEMA_REGISTRY_URL"]) if is_real else Serdes(env, mock_registry.url, LOGIN)
    topic, out, server = kafka.create(), kafka.create(), env.start()
    old, new = (
        message_class({"geo/address.proto": ADDRESS, "o.proto": ORDERS % added}, "o.proto", "shop.Events.Order")
        for added in ["", "optional int32 added = 10;"]
    )
    full = {
        "id": str(2**64 - 1),
        "note": "",
        "state": "SENT",
        "stops": [{"zip": -1}, {"zip": 2}],
        "rates": {"-1": 0.1, "2": -2.5},
        "placed": "1969-12-31T23:59:59.000001Z",
        "paid": False,
        "sizes": ["-1", "300"],
        "token": "AP8=",
    }
    added = {"id": "2", "added": -7}
    first, second = serdes.to_protobuf(topic, old, full), serdes.to_protobuf(topic, new, added)
    kafka.send(topic, [first, first[:-1], second])

    source = on(topic, format="protobuf", message="shop.Events.Order")
    server.sql(f"CREATE STREAM orders {source}; CREATE SINK copied FROM orders {on(out, format='protobuf')}")
    copies = serdes.from_protobuf(kafka.await_records(out, 2), fetches=not is_real)
    assert sorted(copies, key=lambda order: order["id"]) == [full, {**added, "state": "NEW", "token": ""}]
    [reason] = reasons(server)
    assert "not Protobuf of its schema" in reason


def test_debezium_changes_in_avro_keep_a_table_and_its_sinks(env, kafka, real_serdes):
    topic, changes, upserts, server = kafka.create(), kafka.create(), kafka.create(), env.start()
    row = record("Value", id="int", seen=["null", {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}])
    envelope = record("db.users.Envelope", before=["null", row], after=["null", "Value"], op="string")

    def key(number):
        return real_serdes.to_avro(topic, record("db.users.Key", id="int"), {"id": number}, field=MessageField.KEY)

    def change(op, before, after):
        return key((before or after)["id"]), real_serdes.to_avro(
            topic, envelope, {"op": op, "before": before, "after": after}
        )

    server.sql(f"""
        CREATE TABLE users (id INT PRIMARY KEY, seen TIMESTAMP) {on(topic, format="avro", envelope="debezium")};
        CREATE SINK changes FROM users {on(changes, format="avro", mode="debezium")};
        CREATE SINK upserts FROM users {on(upserts, format="avro")}""")
    delete = change("d", {"id": 1, "seen": None}, None)
    steps = [
        [change("c", None, {"id": 1, "seen": 1})],
        [change("u", None, {"id": 1, "seen": 2})],
        [delete, (key(1), None), delete, change("r", None, {"id": 2, "seen": None})],
        [(key(2), None)],
    ]
    for step, count in zip(steps, [1, 2, 4, 5], strict=True):
        kafka.send(topic, step)
        kafka.await_records(changes, count)

    by_key = lambda records: sorted(real_serdes.from_avro(records), key=lambda pair: pair[0]["id"])
    early, late = ({"id": 1, "seen": datetime(1970, 1, 1, 0, 0, 0, micros)} for micros in [1, 2])
    other = {"id": 2, "seen": None}
    expected = [("c", None, early), ("u", early, late), ("d", late, None), ("c", None, other), ("d", other, None)]
    assert [(value["op"], value["before"], value["after"]) for _, value in by_key(kafka.read(changes))] == expected
    assert by_key(kafka.await_records(upserts, 5)) == [({"id": (b or a)["id"]}, a) for _, b, a in expected]
    assert server.rows("SELECT * FROM users") == [] and reasons(server) == []


def test_a_source_waits_out_a_registry_and_reads_each_version_with_its_own_schema(env, kafka, mock_registry):
    serdes, topic, server = Serdes(env, mock_registry.url, LOGIN), kafka.create(), env.start()
    old, new = record("R", a="int", z="string"), record("R", a="long", middle=["null", "string"], z="string")
    kafka.send(topic, [serdes.to_avro(topic, old, {"a": 1, "z": "one"})])
    server.sql(f"CREATE TABLE t (a BIGINT, middle TEXT, z TEXT) {on(topic, format='avro')}")
    server.await_rows("SELECT * FROM t", [(1, None, "one")])

    later = [serdes.to_avro(topic, new, {"a": 2, "middle": "new", "z": "two"})]
    later.append(serdes.to_avro(topic, old, {"a": 3, "z": "three"}))
    mock_registry.down()
    kafka.send(topic, later)
    server.await_status("source", "t", "cannot be reached")
    server.kill()
    server = env.start()
    server.await_status("source", "t", "cannot be reached")
    mock_registry.login = ("ann", "changed")
    mock_registry.up()
    server.await_status("source", "t", "refuses access")
    for status in [503, 404]:
        mock_registry.status = status
        server.await_status("source", "t", f"answers {status}")
    assert server.rows("SELECT a FROM t") == [(1,)]

    mock_registry.login = LOGIN
    mock_registry.up()
    server.await_rows("SELECT * FROM t ORDER BY a", [(1, None, "one"), (2, "new", "two"), (3, None, "three")])
    assert reasons(server) == []
    assert not any(LOGIN[1] in process.log.read_text() for process in env.processes)


def test_a_sink_waits_for_its_registry_after_a_restart(env, kafka, mock_registry):
    serdes, out, server = Serdes(env, mock_registry.url, LOGIN), kafka.create(), env.start()
    server.sql(f"CREATE STREAM s (n BIGINT); CREATE SINK out FROM s {on(out, format='avro')}; INSERT INTO s VALUES (1)")
    kafka.await_records(out, 1)
    mock_registry.down()
    server.kill()
    server = env.start()
    server.sql("INSERT INTO s VALUES (2)")
    server.await_status("sink", "out", "cannot be reached")
    mock_registry.up()
    assert serdes.from_avro(kafka.await_records(out, 2)) == [(None, {"n": 1}), (None, {"n": 2})]


def test_a_row_that_protobuf_cannot_hold_stalls_its_sink_and_nothing_else(env, kafka, mock_registry):
    Serdes(env, mock_registry.url, LOGIN)
    out, server = kafka.create(), env.start()
    server.sql(f"CREATE STREAM s (tags TEXT[]); CREATE SINK out FROM s {on(out, format='protobuf')}")
    server.sql("INSERT INTO s VALUES (['a', NULL])")
    server.await_status("sink", "out", "cannot hold a NULL")
    assert kafka.read(out) == []
    server.sql("DROP SINK out; INSERT INTO s VALUES (['b'])")
