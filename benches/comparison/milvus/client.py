"""A client of Milvus's protocol. It uses only pymilvus's messages, so its sleeps and row conversion stay out of figures."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import grpc  # type: ignore[import-untyped]
import numpy as np
from numpy.typing import NDArray
from pymilvus.grpc_gen import common_pb2 as common  # type: ignore[import-untyped]
from pymilvus.grpc_gen import milvus_pb2 as pb
from pymilvus.grpc_gen import milvus_pb2_grpc
from pymilvus.grpc_gen import schema_pb2 as schema

from ..processes import Failure, wait_until

DIMENSIONS = 128
POLL_INTERVAL_S = 0.005

Vectors = NDArray[np.float32]


def ok(reply: Any) -> Any:
    status = getattr(reply, "status", reply)
    if status.code or status.error_code:
        raise Failure(f"the server refused: {status.reason}")
    return reply


def pairs(**items: str) -> list[Any]:
    return [common.KeyValuePair(key=key, value=value) for key, value in items.items()]


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


@dataclass(frozen=True)
class Rows:
    """A row's key is its index."""

    buckets: NDArray[np.int64]
    scores: NDArray[np.float64]
    vectors: Vectors

    @classmethod
    def around(cls, vectors: Vectors) -> Self:
        random = np.random.default_rng(1)
        return cls(random.integers(0, 1000, len(vectors)), random.random(len(vectors)), vectors)

    def inserts(self, collection: str, batch_rows: int) -> Iterator[bytes]:
        for first in range(0, len(self.vectors), batch_rows):
            keys = range(first, min(first + batch_rows, len(self.vectors)))
            request = pb.InsertRequest(collection_name=collection, num_rows=len(keys))
            rows = slice(first, keys.stop)
            add = request.fields_data.add
            add(field_name="id", type=schema.Int64).scalars.long_data.data.extend(keys)
            add(field_name="bucket", type=schema.Int64).scalars.long_data.data.extend(self.buckets[rows].tolist())
            add(field_name="score", type=schema.Double).scalars.double_data.data.extend(self.scores[rows].tolist())
            vectors = add(field_name="vec", type=schema.FloatVector).vectors
            vectors.dim = DIMENSIONS
            # Packed floats are raw little-endian bytes, which spares a Python list of a million numbers.
            floats = self.vectors[rows].astype("<f4").tobytes()
            vectors.float_vector.ParseFromString(b"\x0a" + varint(len(floats)) + floats)
            yield request.SerializeToString()


class Client:
    def __init__(self, address: str, shards: int, timeout_s: int) -> None:
        self.shards = shards
        self.timeout_s = timeout_s
        options = [("grpc.max_send_message_length", -1), ("grpc.enable_http_proxy", 0)]
        self.channel = grpc.insecure_channel(address, options=[*options, ("grpc.max_reconnect_backoff_ms", 200)])
        self.stub = milvus_pb2_grpc.MilvusServiceStub(self.channel)
        self.insert = self.channel.unary_unary(
            "/milvus.proto.milvus.MilvusService/Insert", response_deserializer=pb.MutationResult.FromString
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        self.channel.close()
        if isinstance(error, grpc.RpcError):
            raise Failure(f"a call failed with {error.code().name}: {error.details()}") from None

    def call(self, method: str, **fields: object) -> Any:
        return ok(getattr(self.stub, method)(getattr(pb, f"{method}Request")(**fields), timeout=self.timeout_s))

    def is_served(self) -> bool:
        try:
            return bool(self.call("CheckHealth").isHealthy and self.call("ShowCollections"))
        except (Failure, grpc.RpcError):
            return False

    @contextmanager
    def empty_collection(self) -> Iterator[str]:
        name = f"bench_{uuid.uuid4().hex}"
        field = schema.FieldSchema
        fields = [
            field(name="id", data_type=schema.Int64, is_primary_key=True),
            field(name="bucket", data_type=schema.Int64),
            field(name="score", data_type=schema.Double),
            field(name="vec", data_type=schema.FloatVector, type_params=pairs(dim=str(DIMENSIONS))),
        ]
        encoded_schema = schema.CollectionSchema(name=name, fields=fields).SerializeToString()
        self.call("CreateCollection", collection_name=name, schema=encoded_schema, shards_num=self.shards)
        try:
            yield name
        finally:
            self.call("DropCollection", collection_name=name)

    @contextmanager
    def loaded_collection(self) -> Iterator[str]:
        """Its index is FLAT, which builds nothing."""
        with self.empty_collection() as name:
            self.index_and_load(name, "FLAT")
            yield name

    def index_and_load(self, name: str, kind: str, rows: int = 0, **parameters: int) -> None:
        """Returns once the index has this many rows, and the collection can be read."""
        index = pairs(index_type=kind, metric_type="L2", params=json.dumps(parameters))
        self.call("CreateIndex", collection_name=name, field_name="vec", extra_params=index)

        def is_built() -> bool:
            found = self.call("DescribeIndex", collection_name=name).index_descriptions[0]
            return bool(found.state == common.Finished and found.indexed_rows >= rows and not found.pending_index_rows)

        def is_loaded() -> bool:
            return bool(self.call("GetLoadingProgress", collection_name=name).progress >= 100)

        wait_until("the index", is_built, self.timeout_s, 0.25 if rows else POLL_INTERVAL_S)
        self.call("LoadCollection", collection_name=name)
        wait_until("the load", is_loaded, self.timeout_s, POLL_INTERVAL_S)

    def flush(self, name: str) -> None:
        reply = self.call("Flush", collection_names=[name])
        which = {"segmentIDs": reply.coll_segIDs[name].data, "flush_ts": reply.coll_flush_ts[name]}
        wait_until(
            "the flush", lambda: self.call("GetFlushState", collection_name=name, **which).flushed, self.timeout_s
        )

    def query(self, name: str, expression: str, *outputs: str) -> dict[str, list[float]]:
        """One Strong read. A vector's numbers follow those of the row before."""
        strong = {"consistency_level": common.Strong, "guarantee_timestamp": 0}
        reply = self.call("Query", collection_name=name, expr=expression, output_fields=outputs, **strong)
        return {
            data.field_name: [
                *data.scalars.long_data.data,
                *data.scalars.double_data.data,
                *data.vectors.float_vector.data,
            ]
            for data in reply.fields_data
        }

    def search(self, name: str, vector: Vectors, limit: int, ef: int) -> list[int]:
        """At the weakest consistency, so that Milvus waits for no tick."""
        probe = common.PlaceholderValue(tag="$0", type=common.FloatVector, values=[vector.astype("<f4").tobytes()])
        options = {"anns_field": "vec", "topk": str(limit), "metric_type": "L2", "params": json.dumps({"ef": ef})}
        reply = self.call(
            "Search",
            collection_name=name,
            dsl_type=common.BoolExprV1,
            placeholder_group=common.PlaceholderGroup(placeholders=[probe]).SerializeToString(),
            search_params=pairs(**options, round_decimal="-1"),
            nq=1,
            consistency_level=common.Eventually,
            guarantee_timestamp=1,
        )
        return list(reply.results.ids.int_id.data)
