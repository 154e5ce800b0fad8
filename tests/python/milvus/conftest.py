"""Fixtures for the tests that use pymilvus. Each runs embedded and against a cluster."""

import signal
import uuid
from contextlib import suppress

import pytest
from pymilvus import DataType, MilvusClient, MilvusException


class Table:
    """One collection name. Reads are Strong unless a test asks for another level."""

    def __init__(self, client):
        self.client = client
        self.name = "t_" + uuid.uuid4().hex

    def create(self, *, key=DataType.INT64, auto_id=False, dim=2, fields=None, **options):
        """Adds `fields` (name to type or VARCHAR length) after `id` and `vec`."""
        schema = self.client.create_schema(auto_id=auto_id)
        length = {"max_length": 64} if key == DataType.VARCHAR else {}
        schema.add_field("id", key, is_primary=True, **length)
        schema.add_field("vec", DataType.FLOAT_VECTOR, dim=dim)
        for name, kind in (fields or {}).items():
            if isinstance(kind, DataType):
                schema.add_field(name, kind)
            else:
                schema.add_field(name, DataType.VARCHAR, max_length=kind)
        self.client.create_collection(self.name, schema=schema, **options)
        return self

    def index(self, metric="L2", kind="FLAT", field="vec", **options):
        params = self.client.prepare_index_params()
        params.add_index(field, index_type=kind, metric_type=metric, **options)
        # Waiting costs half a second of pymilvus's sleep, and the quick set-up covers it.
        self.client.create_index(self.name, params, sync=False)
        return self

    def load(self):
        self.client.load_collection(self.name)
        return self

    def ready(self, metric="L2", **options):
        return self.create(**options).index(metric).load()

    def insert(self, rows, **options):
        return self.client.insert(self.name, rows, **options)

    def rows(self, expr, fields=("id",), **options):
        options.setdefault("consistency_level", "Strong")
        found = self.client.query(self.name, expr, output_fields=list(fields), **options)
        return sorted((dict(row) for row in found), key=lambda row: row.get("id", 0))

    def ids(self, expr="", **options):
        if not expr:
            options.setdefault("limit", 16000)
        return [row["id"] for row in self.rows(expr, **options)]

    def count(self, expr="", **options):
        return self.rows(expr, ["count(*)"], **options)[0]["count(*)"]

    def search(self, vectors, limit, **options):
        options.setdefault("consistency_level", "Strong")
        return self.client.search(self.name, vectors, limit=limit, **options)

    def discard(self):
        with suppress(MilvusException):
            for alias in self.client.list_aliases(self.name)["aliases"]:
                self.client.drop_alias(alias)
        with suppress(MilvusException):
            self.client.drop_collection(self.name)


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "ignore:.*ORM-style PyMilvus API.*")


@pytest.fixture(autouse=True)
def hang_timeout():
    """pymilvus waits forever for a load, an index or a flush that never completes."""
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the test has hung"))
    signal.alarm(300)
    yield
    signal.alarm(0)


@pytest.fixture(scope="session")
def uri(served):
    return f"http://{served.address}"


@pytest.fixture(scope="module")
def client(uri):
    connection = MilvusClient(uri, timeout=60)
    yield connection
    connection.close()


def fresh_table(client):
    table = Table(client)
    yield table
    table.discard()


# Unused collection names, cleaned up afterwards. `shared` is for read-only data.
table = pytest.fixture(fresh_table, name="table")
other = pytest.fixture(fresh_table, name="other")
shared = pytest.fixture(fresh_table, name="shared", scope="module")
