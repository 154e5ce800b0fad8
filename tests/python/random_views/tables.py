"""Three small tables, and random writes to them. Values are few, so that rows tie and join, and many are awkward."""

TYPES = {
    "int": "BIGINT",
    "float": "DOUBLE",
    "decimal": "DECIMAL(9, 2)",
    "text": "TEXT",
    "date": "DATE",
    "timestamp": "TIMESTAMP",
}
VALUES = {
    "int": ["-2", "0", "1", "1", "2", "3", "7"],
    # Their sums are exact, in any order.
    "float": ["0.0", "-0.0", "-0.0", "NaN", "NaN", "Infinity", "-Infinity", "0.5", "-1.25", "1", "2", "2"],
    "decimal": ["0", "0.01", "-1.5", "1", "2", "9999999.99"],
    "text": ["", "", " ", "a", "A", "a,b", "é", "1", "12", "-2", "0"],
    "date": ["0001-01-01", "0001-01-02", "1969-12-31", "2024-02-28", "2024-02-29", "9999-12-30", "9999-12-31"],
    "timestamp": [
        "0001-01-01 00:00:00",
        "0001-01-02 00:00:00",
        "1969-12-31 23:59:59.999999",
        "1970-01-01 00:00:00",
        "2024-02-29 12:00:00",
        "9999-12-31 00:00:00",
        "9999-12-31 23:59:59.999999",
    ],
}
NESTED = {
    "items": ("BIGINT[]", ["[]", "[1]", "[1, 1]", "[2, null, 0]"]),
    "doc": ("JSON", ["[]", '["a"]', '["", "a", "a"]', '["1", "é"]']),
}
# The kind of each column that is not nested.
COLUMNS = {
    "id": "int",
    "k": "int",
    "n": "int",
    "x": "float",
    "m": "decimal",
    "s": "text",
    "d": "date",
    "t": "timestamp",
}
# Each column's type and values. `k` is narrower than the integers that it meets.
DOMAINS = {name: (TYPES[kind], VALUES[kind]) for name, kind in COLUMNS.items() if name != "id"} | NESTED
DOMAINS["k"] = ("INT", ["0", "1", "2"])
KEYED = ["a", "b"]
# The last has no key, and so can have a row twice.
TABLES = [*KEYED, "c"]
IDS = range(14)


def definitions():
    columns = ", ".join(f"{name} {sql_type}" for name, (sql_type, _) in DOMAINS.items())
    return [f"CREATE TABLE {name} (id BIGINT{' PRIMARY KEY' * (name in KEYED)}, {columns})" for name in TABLES]


def literal(random, kind):
    return f"CAST('{random.choice(VALUES[kind])}' AS {TYPES[kind]})"


def value(random, column):
    sql_type, values = DOMAINS[column]
    return "NULL" if random.random() < 0.15 else f"CAST('{random.choice(values)}' AS {sql_type})"


def insert(random, table, count):
    """Like each write, a statement for Ticklane and one for DuckDB."""
    rows = [f"({key}, {', '.join(value(random, name) for name in DOMAINS)})" for key in random.sample(IDS, count)]
    if table not in KEYED:
        rows += random.choices(rows, k=2)
    rest = f"INTO {table} VALUES {', '.join(rows)}"
    return f"INSERT {rest}", f"INSERT {'OR REPLACE ' * (table in KEYED)}{rest}"


def some_rows(random):
    column = random.choice(["k", "n", "x", "s", "d", "t"])
    return random.choice(
        [f"id % 3 = {random.randrange(3)}", f"{column} IS NOT DISTINCT FROM {value(random, column)} OR id % 7 = 0"]
    )


def update(random, table):
    changes = [f"{column} = {value(random, column)}" for column in random.sample(["k", "x", "m", "s", "d", "t"], 2)]
    changes += random.choice([[], ["n = n + 1"], [f"items = {value(random, 'items')}"]])
    return (f"UPDATE {table} SET {', '.join(changes)} WHERE {some_rows(random)}",) * 2


def delete(random, table):
    return (f"DELETE FROM {table}{'' if random.random() < 0.15 else f' WHERE {some_rows(random)}'}",) * 2


def steps(random, count):
    """Each step writes to every table, and each table gets every kind of write in any three steps."""
    writes = [lambda random, table: insert(random, table, random.randint(1, 6)), update, delete]
    random.shuffle(writes)
    return [[writes[(step + n) % 3](random, table) for n, table in enumerate(TABLES)] for step in range(count)]
