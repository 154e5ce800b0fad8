"""Wraps a query for each system: the same events, the same three views of them, and a sink of the same kind."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from .. import peers
from .queries import Query

LATENESS_S = 4
# In the order of their `kind`. An event has that, a `date_time`, and one of these as `new_NAME`.
ENTITIES = {
    "person": "id BIGINT, name TEXT, email_address TEXT, credit_card TEXT, city TEXT, state TEXT, extra TEXT",
    "auction": "id BIGINT, item_name TEXT, description TEXT, initial_bid BIGINT, reserve BIGINT, expires TIMESTAMP, "
    "seller BIGINT, category BIGINT, extra TEXT",
    "bid": "auction BIGINT, bidder BIGINT, price BIGINT, extra TEXT",
}
# What a bid also has in an input with links.
LINKS = "channel TEXT, url TEXT"
# java/flink/SideInput.java has the same rows.
SIDE_INPUT = """
    CREATE TABLE side_input (id BIGINT PRIMARY KEY, label TEXT);
    INSERT INTO side_input SELECT id, 'label-' || id FROM (SELECT unnest(range(10000)) AS id);"""
FLINK_TYPES = {"TEXT": "STRING", "VARCHAR": "STRING", "TIMESTAMP": "TIMESTAMP(3)", "HUGEINT": "BIGINT"}
AVRO_TYPES = {
    "INT": "int",
    "BIGINT": "long",
    "TEXT": "string",
    "TIMESTAMP": {"type": "long", "logicalType": "timestamp-millis"},
}

# In each, {0} is the table, and the other arguments follow.
TICKLANE_WINDOWS = {
    "tumble": "tumble({0}, date_time, INTERVAL '{1} seconds')",
    "hop": "hop({0}, date_time, INTERVAL '{1} seconds', INTERVAL '{2} seconds')",
    "session": "session({0}, date_time, INTERVAL '{2} seconds')",
    "clock_tumble": "tumble({0}, now(), INTERVAL '{1} seconds')",
}
FLINK_WINDOWS = {
    "tumble": "TABLE(TUMBLE(TABLE {0}, DESCRIPTOR(date_time), INTERVAL '{1}' SECOND))",
    "hop": "TABLE(HOP(TABLE {0}, DESCRIPTOR(date_time), INTERVAL '{1}' SECOND, INTERVAL '{2}' SECOND))",
    "session": "TABLE(SESSION(TABLE {0} PARTITION BY {1}, DESCRIPTOR(date_time), INTERVAL '{2}' SECOND))",
    "clock_tumble": "TABLE(TUMBLE(TABLE clocked_{0}, DESCRIPTOR(clock), INTERVAL '{1}' SECOND))",
}
DUCKDB_WINDOWS = {
    "tumble": """(SELECT *, make_timestamp(epoch_us(date_time) // {1}000000 * {1}000000) AS window_start,
        window_start + INTERVAL {1} SECOND AS window_end FROM {0})""",
    "hop": """(SELECT *, make_timestamp((epoch_us(date_time) // {1}000000 - age) * {1}000000) AS window_start,
        window_start + INTERVAL {2} SECOND AS window_end FROM {0}, range({2} // {1}) ages(age))""",
}
# DuckDB answers as a system would that got each event at its own time.
DUCKDB_WINDOWS["clock_tumble"] = DUCKDB_WINDOWS["tumble"]
WINDOW = re.compile(r"\b(tumble|hop|session|clock_tumble)\(([^)]*)\)")


@dataclass(frozen=True)
class Input:
    """How the events are written."""

    format: str
    has_links: bool

    def fields(self, entity: str) -> str:
        return f"{ENTITIES[entity]}, {LINKS}" if entity == "bid" and self.has_links else ENTITIES[entity]

    def types(self, entity: str) -> dict[str, str]:
        return dict(re.findall(r"(\w+) ([A-Z]+)", self.fields(entity)))


def follows_clock(query: Query) -> bool:
    return "clock_tumble" in query.sql


def expand_windows(sql: str, windows: Mapping[str, str]) -> str:
    return WINDOW.sub(lambda call: windows[call[1]].format(*call[2].split(", ")), sql).strip()


def view(entity: str, events: Input) -> str:
    fields = ", ".join(f"new_{entity}.{name} AS {name}" for name in events.types(entity))
    return f"SELECT {fields}, date_time FROM events WHERE kind = {list(ENTITIES).index(entity)}"


def with_clause(options: Mapping[str, str], name_quote: str = "") -> str:
    return f"WITH ({', '.join(f'{name_quote}{name}{name_quote} = {value!r}' for name, value in options.items())})"


def avro_schema(events: Input) -> str:
    """The schema that Flink derives from the table `events`, in which every field may be null."""

    def record(name: str, types: Mapping[str, object]) -> dict[str, object]:
        fields = [{"name": field, "type": ["null", kind], "default": None} for field, kind in types.items()]
        return {"type": "record", "name": name, "fields": fields}

    types: dict[str, object] = {"kind": AVRO_TYPES["INT"], "date_time": AVRO_TYPES["TIMESTAMP"]}
    for entity in ENTITIES:
        own = {name: AVRO_TYPES[kind] for name, kind in events.types(entity).items()}
        types[f"new_{entity}"] = record(f"record_new_{entity}", own)
    return json.dumps(record("record", types) | {"namespace": "org.apache.flink.avro.generated"})


def duckdb_view(entity: str, events: Input, csv: Path) -> str:
    """Makes an entity's view of a Parquet copy of its CSV file, so that its rows stay on disk."""
    source, copy = (str(path).replace("'", "''") for path in [csv, csv.with_suffix(".parquet")])
    columns = events.types(entity) | {"date_time": "TIMESTAMP"}
    # An empty field is empty text, as no value is NULL.
    rows = f"read_csv('{source}', auto_detect = false, header = false, nullstr = '\\N', columns = {columns})"
    return f"COPY (FROM {rows}) TO '{copy}' (FORMAT parquet); CREATE VIEW {entity} AS FROM read_parquet('{copy}')"


def duckdb_query(query: Query) -> str:
    return query.answer or expand_windows(query.sql, DUCKDB_WINDOWS)


def ticklane_script(query: Query, ends: tuple[str, str], group: str, events: Input, is_in_place: bool) -> str:
    """The script that defines the job. It leaves the source `events` paused. The output may be a folder."""
    kafka = {"connector": "kafka", "connection": "shop", "format": "json"}
    source = kafka | {
        "topic": ends[0],
        "format": events.format,
        "group": group,
        "event_time": "date_time",
        "lateness": f"{LATENESS_S} seconds",
    }
    if events.format == "avro":
        source["schema"] = avro_schema(events)
    if is_in_place:
        source["replay"] = "topic"
    sink = kafka | {"topic": ends[1], "mode": query.mode}
    if query.key:
        sink["key"] = query.key
    if query.partition_by:
        sink = {"connector": "file", "path": ends[1], "format": "json", "partition_by": query.partition_by}
        sink["roll_interval"] = "1 second"
    if WINDOW.search(query.sql):
        sink["emit"] = "on_close"
    structs = ", ".join(f"new_{entity} STRUCT<{events.fields(entity)}>" for entity in ENTITIES)
    views = ", ".join(f"{entity} AS ({view(entity, events)})" for entity in ENTITIES)
    return f"""{SIDE_INPUT if "side_input" in query.sql else ""}
        CREATE STREAM events (kind INT, date_time TIMESTAMP, {structs}) {with_clause(source)};
        ALTER SOURCE events PAUSE;
        CREATE SINK results AS WITH {views} {expand_windows(query.sql, TICKLANE_WINDOWS)} {with_clause(sink)}"""


def flink_sink(query: Query) -> dict[str, str]:
    plain = {"format": "json", "json.encode.decimal-as-plain-number": "true"}
    key = {"key.format": "json", "key.fields": query.key.replace(", ", ";")}
    # Ticklane writes one record for each key and tick. The buffer does the same for Flink.
    buffer = {"sink.buffer-flush.max-rows": "50000", "sink.buffer-flush.interval": "2 s"}
    return {
        "append": {"connector": "kafka", **plain},
        "upsert": {"connector": "upsert-kafka", "key.format": "json", "value.format": "json", **buffer},
        "debezium": {"connector": "kafka", "value.format": "debezium-json", **key},
    }[query.mode]


def flink_statements(
    query: Query, columns: Mapping[str, str], ends: tuple[str, str], brokers: str, name: str, events: Input
) -> tuple[list[str], str]:
    """The definitions, and the insert.

    The job ends with its input, so that no mini-batch waits for its timer. One that follows the clock goes on, since it
    would end without its last window.
    """

    def typed(fields: str) -> str:
        return re.sub(r"[A-Z]+", lambda word: FLINK_TYPES.get(word[0], word[0]), fields)

    source = {
        "connector": "kafka",
        "topic": ends[0],
        "format": events.format,
        "scan.startup.mode": "earliest-offset",
        "scan.bounded.mode": "unbounded" if follows_clock(query) else "latest-offset",
        "properties.bootstrap.servers": brokers,
        "properties.group.id": name,
        **{f"properties.{key}": value for key, value in peers.CONSUMER.items()},
    }
    sink = {
        **flink_sink(query),
        "topic": ends[1],
        "sink.delivery-guarantee": "exactly-once",
        "sink.transactional-id-prefix": name,
        "properties.bootstrap.servers": brokers,
        **{f"properties.{key}": value for key, value in peers.PRODUCER.items()},
    }
    partitioning = ""
    if query.partition_by:
        sink = {"connector": "filesystem", "path": Path(ends[1]).as_uri(), "format": "json"}
        partitioning = f"PARTITIONED BY ({query.partition_by})"
    rows = ", ".join(f"new_{entity} ROW<{typed(events.fields(entity))}>" for entity in ENTITIES)
    watermark = f"WATERMARK FOR date_time AS date_time - INTERVAL '{LATENESS_S}' SECOND"
    results = [f"{column} {typed(kind)}" for column, kind in columns.items()]
    if query.mode == "upsert":
        results.append(f"PRIMARY KEY ({query.key}) NOT ENFORCED")
    source_with, sink_with = with_clause(source, "'"), with_clause(sink, "'")
    definitions = [
        f"CREATE TABLE events (kind INT, date_time TIMESTAMP(3), {rows}, {watermark}) {source_with}",
        *(f"CREATE VIEW {entity} AS {view(entity, events)}" for entity in ENTITIES),
        "CREATE VIEW clocked_bid AS SELECT *, PROCTIME() AS clock FROM bid",
        "CREATE FUNCTION side_input AS 'SideInput'",
        f"CREATE TABLE results ({', '.join(results)}) {partitioning} {sink_with}",
    ]
    return definitions, f"INSERT INTO results {expand_windows(query.flink or query.sql, FLINK_WINDOWS)}"
