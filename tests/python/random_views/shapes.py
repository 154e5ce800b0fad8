"""The shapes of random queries. Each query has one right answer, as a multiset, and may read another as its input.

To add a shape, write a function with `@shape`. It takes its inputs from `g.input()` or `g.table()`, and returns
`select(…)`. Where DuckDB needs other words, it calls `g.either`. Every seed then makes a view of it, and nests it.
"""

import random
from dataclasses import dataclass

from . import expressions as e
from .expressions import Value, listed, some
from .tables import COLUMNS, KEYED, TABLES, TYPES, literal
from .unmended import avoids

SHAPES = {}
INEQUALITIES = ["<", "<=", ">", ">=", "<>"]
JOINS = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]


@dataclass(frozen=True)
class Query:
    sql: str
    # The kind of each column, by its name.
    kinds: dict[str, str | None]


class Generator(random.Random):
    """Makes the same choices for a seed in either dialect, as long as only `either` looks at the dialect."""

    def __init__(self, seed, is_duckdb, views):
        super().__init__(seed)
        self.is_duckdb, self.views = is_duckdb, views
        self.aliases = 0
        self.nestings_left = self.choice([0, 1, 1, 2])

    def either(self, ticklane, duckdb):
        return duckdb if self.is_duckdb else ticklane

    def alias(self):
        self.aliases += 1
        return f"r{self.aliases}"

    def named(self, relation, kinds):
        alias = self.alias()
        return f"{relation} AS {alias}", [Value(f"{alias}.{name}", kind) for name, kind in kinds.items() if kind]

    def table(self, names=TABLES):
        """An item for FROM, and its columns."""
        return self.named(self.choice(names), COLUMNS)

    def input(self):
        """As `table`, but it may also be a subquery of any shape, or a view."""
        if self.nestings_left and self.random() < 0.7:
            self.nestings_left -= 1
            query = self.choice(list(SHAPES.values()))(self)
            if any(query.kinds.values()):
                return self.named(f"({query.sql})", query.kinds)
        if self.views and self.random() < 0.15:
            return self.named(*self.choice(list(self.views.items())))
        return self.table()


def shape(function):
    SHAPES[function.__name__] = function
    return function


def select(values, rest, start="SELECT"):
    items = listed(f"{value} AS c{place}" for place, value in enumerate(values))
    return Query(f"{start} {items} {rest}", {f"c{place}": value.kind for place, value in enumerate(values)})


def maybe_where(g, columns):
    return f" WHERE {e.condition(g, columns)}" if g.random() < 0.25 else ""


def maybe_partition(g, columns):
    return f"PARTITION BY {e.expression(g, columns)} " if g.random() < 0.6 else ""


def join_condition(g, left, right):
    equal = e.comparison(g, left, right, ["=", "=", "=", "IS NOT DISTINCT FROM"])
    unequal = e.comparison(g, left, right, INEQUALITIES)
    one_sided = e.condition(g, g.choice([left, right]))
    either_equal = f"({equal} OR {e.comparison(g, left, right, ['='])})"
    return g.choice([equal, equal, unequal, f"{equal} AND {unequal}", f"{equal} AND {one_sided}", either_equal])


@shape
def mapped(g):
    source, columns = g.input()
    return select([e.expression(g, columns) for _ in range(5)], f"FROM {source} WHERE {e.condition(g, columns)}")


@shape
def joined(g):
    (left, ones), (right, others) = g.input(), g.input()
    join = f"{g.choice(JOINS)} {right} ON {join_condition(g, ones, others)}"
    join = f"CROSS JOIN {right}" if g.random() < 0.1 else join
    return select(some(g, ones, 3) + some(g, others, 3), f"FROM {left} {join}{maybe_where(g, ones + others)}")


@shape
def joined_twice(g):
    (first, ones), (second, twos), (third, threes) = g.table(), g.table(), g.input()
    return select(
        some(g, ones, 2) + some(g, twos, 2) + some(g, threes, 2),
        f"FROM {first} {g.choice(JOINS)} {second} ON {e.comparison(g, ones, twos, ['='])} "
        f"{g.choice(JOINS)} {third} ON {join_condition(g, ones + twos, threes)}",
    )


@shape
def joined_using(g):
    keys = some(g, list(COLUMNS), 2 if g.random() < 0.3 else 1)
    is_natural = g.random() < 0.25
    kinds, rest = {key: COLUMNS[key] for key in keys}, "FROM"
    for place in range(g.choice([2, 2, 3])):
        other = g.choice(list(COLUMNS))
        kinds[f"c{place}"] = COLUMNS[other]
        side = f"(SELECT {listed(keys)}, {other} AS c{place} FROM {g.choice(TABLES)}) AS {g.alias()}"
        join = f"{g.choice(JOINS)} {side}"
        rest += f" {side}" if place == 0 else f" NATURAL {join}" if is_natural else f" {join} USING ({listed(keys)})"
    where = maybe_where(g, [Value(name, kind) for name, kind in kinds.items()])
    return Query(f"SELECT {g.choice(['*', listed(kinds)])} {rest}{where}", kinds)


@shape
def joined_in_band(g):
    (left, ones), (right, others) = g.input(), g.table()
    kind, step = g.choice([("int", "1"), ("int", "2"), ("timestamp", "INTERVAL '1 day'"), ("float", None)])
    v, low, high = e.column(g, ones, kind), e.column(g, others, kind), e.column(g, others, kind)
    low, high = (g.choice([f"{end} - {step}", f"{end} + {step}", end]) if step else end for end in [low, high])
    band = g.choice([f"{v} BETWEEN {low} AND {high}", f"{v} > {low} AND {v} <= {high}", f"{v} < {high}"])
    key = g.choice(["", f"{e.comparison(g, ones, others, ['='])} AND "])
    return select(some(g, ones, 3) + some(g, others, 2), f"FROM {left} {g.choice(JOINS)} {right} ON {key}{band}")


@shape
def joined_as_of(g):
    (left, ones), table, alias = g.table(), g.choice(TABLES), g.alias()
    row, key, time = left.split()[-1], g.choice(["k", "k", "s"]), g.choice(["n", "t", "d", "m", "x"])
    time = "t" if time == "x" and avoids("as_of_zeros") else time
    nearest, equal = f"{row}.{time} {g.choice(['<', '<=', '>', '>='])} {alias}.{time}", f"{row}.{key} = {alias}.{key}"
    # Of the rows with the nearest time, DuckDB takes any, and ours the greatest.
    join = g.either(
        f"ASOF JOIN (SELECT {key}, {time}, id FROM {table}) AS {alias} MATCH_CONDITION ({nearest}) ON {equal}",
        f"ASOF LEFT JOIN (SELECT {key}, {time}, max(id) AS id FROM {table} GROUP BY ALL) AS {alias} "
        f"ON {equal} AND {nearest}",
    )
    found = [Value(f"{alias}.id", "int"), Value(f"{alias}.{time}", COLUMNS[time])]
    return select(some(g, ones, 3) + found, f"FROM {left} {join}{maybe_where(g, ones + found)}")


@shape
def recursive(g):
    """A walk along the rows of a table: until it finds nothing new, or for a number of rounds."""
    (first, ones), (edges, others), walk = g.table(), g.table(), g.alias()
    kind = g.choice(["int", "int", "text", "float"])
    start, tail, head = e.column(g, ones, kind), e.column(g, others, kind), e.column(g, others, kind)
    start, head = (f"CAST({value} AS {TYPES[kind]})" for value in [start, head])
    union, depth, end = g.choice([("UNION", "depth", ""), ("UNION ALL", "depth + 1", " WHERE depth < 2")])
    link = g.choice([f"node = {tail}", f"node < {tail}", f"node = {tail} AND {e.condition(g, others)}"])
    terms = (
        f"SELECT {start} AS node, CAST(0 AS BIGINT) AS depth FROM {first} WHERE {e.condition(g, ones)} "
        f"{union} SELECT {head}, {depth} FROM {walk} JOIN {edges} ON {link}{end}"
    )
    return select(
        [Value("node", kind), Value("depth", "int")], f"FROM {walk}", f"WITH RECURSIVE {walk} AS ({terms}) SELECT"
    )


@shape
def semi_joined(g):
    (outer, ones), (inner, others) = g.input(), g.input()
    one, other = e.pair(g, ones, others)
    test = g.choice(
        [
            f"EXISTS (SELECT 1 FROM {inner} WHERE {join_condition(g, ones, others)})",
            f"{one} IN (SELECT {other} FROM {inner} WHERE {e.condition(g, others)})",
        ]
    )
    also = f" OR {e.condition(g, ones)}" if g.random() < 0.2 else ""
    return select(some(g, ones, 4), f"FROM {outer} WHERE {g.choice(['', 'NOT '])}{test}{also}")


@shape
def scalar_subquery(g):
    (outer, ones), (inner, others) = g.input(), g.input()
    equal, unequal = e.comparison(g, ones, others, ["="]), e.comparison(g, ones, others, INEQUALITIES)
    rows = f"FROM {inner} WHERE {g.choice([equal, unequal, unequal, f'{equal} AND {unequal}', e.condition(g, others)])}"
    total, picked = e.running_aggregate(g, others), g.choice(others)
    value = g.choice(
        [
            Value(f"(SELECT {total} {rows})", total.kind),
            Value(f"(SELECT {picked} {rows} ORDER BY {e.total_order(g, others)} LIMIT 1)", picked.kind),
        ]
    )
    if value.kind and g.random() < 0.3:
        test = f"{e.column(g, ones, value.kind)} {g.choice(INEQUALITIES)} {value}"
        return select(some(g, ones, 3), f"FROM {outer} WHERE {test}")
    return select([*some(g, ones, 3), value], f"FROM {outer}")


@shape
def lateral(g):
    (outer, ones), (inner, others), alias = g.input(), g.input(), g.alias()
    rows = f"FROM {inner} WHERE {join_condition(g, ones, others)}"
    own = some(g, others, 3)
    picked = [*own, g.choice(ones)]
    query = g.choice(
        [
            select(picked, f"{rows} ORDER BY {e.total_order(g, own)} LIMIT {g.randint(1, 3)}"),
            select([e.running_aggregate(g, others), g.choice(ones)], rows),
            select(picked, rows, "SELECT DISTINCT"),
        ]
    )
    join = g.choice(["CROSS JOIN LATERAL ({}) AS {}", "LEFT JOIN LATERAL ({}) AS {} ON true"]).format(query.sql, alias)
    found = [Value(f"{alias}.{name}", kind) for name, kind in query.kinds.items()]
    return select(some(g, ones, 3) + found, f"FROM {outer} {join}")


@shape
def nested_subqueries(g):
    """The innermost reads the rows of both queries around it."""
    (outer, ones), (middle, twos), (inner, threes) = g.input(), g.table(), g.table()
    rows = f"FROM {inner} WHERE {e.comparison(g, ones, threes, ['=', '<'])} AND {e.comparison(g, twos, threes, ['='])}"
    one, other = e.pair(g, twos, threes)
    test = g.choice([f"EXISTS (SELECT 1 {rows})", f"{one} IN (SELECT {other} {rows})", f"(SELECT count(*) {rows}) = 1"])
    total = e.running_aggregate(g, twos)
    value = Value(f"(SELECT {total} FROM {middle} WHERE {g.choice(['', 'NOT '])}{test})", total.kind)
    return select([*some(g, ones, 3), value], f"FROM {outer}")


@shape
def grouped(g):
    source, columns = g.input()
    keys = list(dict.fromkeys(e.expression(g, columns) for _ in range(g.choice([0, 1, 1, 2]))))
    rest = f"FROM {source}{maybe_where(g, columns)}"
    if keys:
        rest += f" GROUP BY {listed(keys)}{g.choice(['', '', ' HAVING count(*) > 1'])}"
    # The estimate is exact for so few values.
    counted = g.choice(columns)
    estimate = Value(g.either(f"approx_distinct({counted})", f"count(DISTINCT {counted})"))
    return select([*keys, *(e.running_aggregate(g, columns) for _ in range(3)), estimate], rest)


@shape
def grouped_and_sorted(g):
    source, columns = g.input()
    keys = g.sample(columns, g.choice([0, 1, 1]))
    aggregates = g.sample(e.sorting_aggregates(g, columns), 5)
    return select(keys + aggregates, f"FROM {source}{f' GROUP BY {listed(keys)}' if keys else ''}")


@shape
def grouping_sets(g):
    source, columns = g.input()
    keys = some(g, columns, 3)
    sets = listed(f"({listed(group)})" for group in [keys, some(g, keys, 2), g.choice([[], keys[:1]])])
    groups = g.choice([f"ROLLUP ({listed(keys)})", f"CUBE ({listed(keys)})", f"GROUPING SETS ({sets})"])
    aggregates = [e.running_aggregate(g, columns), g.choice(e.sorting_aggregates(g, columns))]
    level = Value(f"grouping({listed(some(g, keys, 3))})", "int")
    return select([*keys, level, *aggregates], f"FROM {source}{maybe_where(g, columns)} GROUP BY {groups}")


def windowed(g, source, columns, calls, window):
    values = [Value(f"{call} OVER ({window})", call.kind) for call in calls]
    return select(columns + values, f"FROM {source}{maybe_where(g, columns)}")


def ordered_input(g):
    """An input, some of its columns, and an order of its rows in which a tie makes no difference to those columns."""
    if g.random() < 0.25:
        source, columns = g.table(KEYED)
        return source, columns, e.sort_key(g, columns[0])
    source, columns = g.input()
    columns = g.sample(columns, min(4, len(columns)))
    return source, columns, e.total_order(g, columns)


@shape
def rows_frame(g):
    source, columns, order = ordered_input(g)
    v = g.choice(columns)
    nulls = g.choice(["", " IGNORE NULLS"])
    pick = Value(g.choice([f"first_value({v}{nulls})", f"last_value({v}{nulls})", f"nth_value({v}, 2{nulls})"]), v.kind)
    window = f"{maybe_partition(g, columns)}ORDER BY {order} {e.frame(g, 'ROWS', [1, 3])}"
    aggregates = [e.running_aggregate(g, columns) for _ in range(2)]
    return windowed(g, source, columns, [*aggregates, pick], window)


@shape
def range_frame(g):
    source, columns = g.input()
    key = g.choice(columns)
    days = ["INTERVAL '1 day'", "INTERVAL '400 days'"]
    offsets = {"int": [1, 2], "decimal": [1, 2], "date": days, "timestamp": days}.get(key.kind, [])
    offsets = [0.5, 1.25] if key.kind == "float" else offsets
    frame = g.choice([e.frame(g, "RANGE", offsets), e.frame(g, "RANGE", offsets), e.frame(g, "GROUPS", [1, 2]), ""])
    order = f"ORDER BY {e.sort_key(g, key)} {frame}" if g.random() < 0.9 else ""
    calls = [e.running_aggregate(g, columns) for _ in range(3)]
    return windowed(g, source, [key, g.choice(columns)], calls, maybe_partition(g, columns) + order)


@shape
def ranks(g):
    source, columns = g.input()
    calls = [Value("rank()", "int"), Value("dense_rank()", "int"), Value("percent_rank()"), Value("cume_dist()")]
    order = e.total_order(g, some(g, columns, 2))
    return windowed(g, source, some(g, columns, 3), some(g, calls, 4), f"{maybe_partition(g, columns)}ORDER BY {order}")


@shape
def neighbours(g):
    source, columns, order = ordered_input(g)
    calls = [g.choice([Value("row_number()", "int"), Value(f"ntile({g.randint(1, 4)})", "int")])]
    for function in ["lag", "lead"]:
        v = g.choice(columns)
        more = g.choice(["", f", {g.randint(0, 3)}", f", {g.randint(1, 2)}, {literal(g, v.kind)}"])
        nulls = g.choice(["", " IGNORE NULLS"]) if more != ", 0" else ""
        calls.append(Value(f"{function}({v}{more}{nulls})", v.kind))
    return windowed(g, source, columns, calls, f"{maybe_partition(g, columns)}ORDER BY {order}")


@shape
def top(g):
    source, columns, order = ordered_input(g)
    if g.random() < 0.4:
        return select(columns, f"FROM {source} ORDER BY {order} LIMIT {g.randint(1, 5)} OFFSET {g.randint(0, 2)}")
    tied = e.sort_key(g, g.choice(columns))
    function, order = g.choice([("row_number", order), ("rank", tied), ("dense_rank", tied)])
    place = f"{function}() OVER ({maybe_partition(g, columns)}ORDER BY {order})"
    return select(columns, f"FROM {source} QUALIFY {place} {g.choice(['<=', '='])} {g.randint(1, 2)}")


@shape
def distinct_on(g):
    source, columns = g.input()
    columns = g.sample(columns, min(4, len(columns)))
    keys = columns[: g.randint(1, 2)]
    order = listed(e.sort_key(g, value) for value in columns)
    return select(some(g, columns, 4), f"FROM {source} ORDER BY {order}", f"SELECT DISTINCT ON ({listed(keys)})")


def set_operation(g, operators):
    (left, ones), (right, others) = g.input(), g.input()
    pairs = [e.pair(g, ones, others) for _ in range(g.choice([1, 1, 2]))]
    first, second = (select(side, f"FROM {source}") for side, source in zip(zip(*pairs), [left, right]))
    return Query(f"{first.sql} {g.choice(operators)} {second.sql}", first.kinds)


@shape
def sets(g):
    return set_operation(g, ["UNION", "UNION ALL", "INTERSECT", "EXCEPT"])


@shape
def multisets(g):
    return set_operation(g, ["INTERSECT ALL", "EXCEPT ALL"])


@shape
def distinct(g):
    source, columns = g.input()
    return select([e.expression(g, columns) for _ in range(g.randint(1, 2))], f"FROM {source}", "SELECT DISTINCT")


@shape
def unnested(g):
    source, columns = g.table()
    row, alias = source.split()[-1], g.alias()
    v = g.choice(columns)
    items, kind = g.choice(
        [
            (f"{row}.items", "int"),
            (f"[{v}, {e.column(g, columns, v.kind)}]", v.kind),
            (f"CAST({row}.doc AS JSON[])", None),
        ]
    )
    if kind and g.random() < 0.3:
        return select([*some(g, columns, 2), Value(f"unnest({items})", kind)], f"FROM {source}")
    item = Value(f"{alias}.item", kind)
    if not kind:
        item = Value(g.either(f"json_string({item})", f"({item} ->> '$')"), "text")
    unnest = f"UNNEST({items}) AS {alias}(item)"
    join = g.choice([f", {unnest}", f" CROSS JOIN {unnest}", f" LEFT JOIN {unnest} ON true"])
    return select([*some(g, columns, 2), item], f"FROM {source}{join}{maybe_where(g, [*columns, item])}")
