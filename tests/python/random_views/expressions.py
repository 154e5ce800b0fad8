"""Random expressions, conditions, aggregates and sort keys. None fails on any row, and each has one right value."""

from dataclasses import dataclass

from .tables import literal


@dataclass(frozen=True)
class Value:
    sql: str
    # A key of tables.TYPES, or None for what no outer query may read: a list, a truth value, or a float that was rounded.
    kind: str | None = None

    def __str__(self):
        return self.sql


def listed(values):
    return ", ".join(map(str, values))


def some(g, values, most):
    return g.sample(values, g.randint(1, min(most, len(values))))


def column(g, columns, kind):
    """A column of that kind, or a constant if there is none."""
    return g.choice([value for value in columns if value.kind == kind] or [Value(literal(g, kind), kind)])


def pair(g, left, right):
    """A column of each side, of one kind."""
    one = g.choice([value for value in left if any(value.kind == other.kind for other in right)] or left)
    return one, column(g, right, one.kind)


def expression(g, columns):
    """Often just a column."""
    v = g.choice(columns)
    if g.random() < 0.6:
        return v
    w = column(g, columns, v.kind)
    of_any = [f"coalesce({v}, {literal(g, v.kind)})", f"nullif({v}, {w})", f"greatest({v}, {w})", f"least({v}, {w})"]
    of_any.append(f"CASE WHEN {condition(g, columns)} THEN {v} ELSE {w} END")
    of_kind = {
        "int": {f"({v} + {w})": "int", f"({v} % 2)": "int", f"({v} - 3)": "int", f"CAST({v} AS DOUBLE)": "float"},
        "float": {f"(-{v})": "float", f"({v} - {w})": "float", f"({v} * 0)": "float", f"abs({v})": "float"},
        "decimal": {f"({v} + {w})": "decimal", f"(-{v})": "decimal"},
        "text": {f"({v} || {w})": "text", f"upper({v})": "text", f"trim({v})": "text", f"length({v})": "int"},
        "date": {f"year({v})": "int", f"CAST({v} AS TIMESTAMP)": "timestamp", f"CAST({v} AS TEXT)": "text"},
        "timestamp": {f"month({v})": "int", f"CAST({v} AS DATE)": "date", f"date_trunc('hour', {v})": "timestamp"},
    }[v.kind]
    return Value(g.choice(of_any), v.kind) if g.random() < 0.3 else Value(*g.choice(list(of_kind.items())))


def condition(g, columns):
    v = g.choice(columns)
    one, other = literal(g, v.kind), literal(g, v.kind)
    return g.choice(
        [
            f"{v} {g.choice(['<', '<=', '<>', '>=', '>'])} {one}",
            f"{v} {g.choice(['<=', '=', '>='])} {column(g, columns, v.kind)}",
            f"({v} {g.choice(['IN', 'NOT IN'])} ({one}, {other}) OR {g.choice(columns)} IS NULL)",
            f"({v} IS DISTINCT FROM {one})",
            f"{v} IS NOT NULL",
        ]
    )


def comparison(g, left, right, operators):
    one, other = pair(g, left, right)
    return f"({one} {g.choice(operators)} {other})"


def sort_key(g, value):
    return f"{value}{g.choice(['', ' DESC'])}{g.choice(['', '', ' NULLS FIRST', ' NULLS LAST'])}"


def total_order(g, columns):
    """Sort keys under which only equal rows tie."""
    return listed(sort_key(g, value) for value in g.sample(columns, len(columns)))


def running_aggregate(g, columns):
    """One that also works with OVER."""
    v, integer = expression(g, columns), column(g, columns, "int")
    number = column(g, columns, g.choice(["int", "float", "decimal"]))
    spread = g.choice(["var_samp", "var_pop", "stddev_samp", "stddev_pop"])
    truth = g.choice(["bool_and", "bool_or"])
    call, kind = g.choice(
        [
            ("count(*)", "int"),
            (f"count({g.choice(['', 'DISTINCT '])}{v})", "int"),
            (f"sum({number})", number.kind),
            (f"sum({g.choice(['', 'DISTINCT '])}{number})", number.kind),
            (f"avg({number})", None),
            (f"min({v})", v.kind),
            (f"max({v})", v.kind),
            (f"{spread}({integer})", None),
            (f"{truth}({condition(g, columns)})", None),
        ]
    )
    return Value(f"{call} FILTER (WHERE {condition(g, columns)})" if g.random() < 0.2 else call, kind)


def sorting_aggregates(g, columns):
    """One of each."""
    v, key, text = expression(g, columns), g.choice(columns), column(g, columns, "text")
    number = column(g, columns, g.choice(["int", "float"]))
    order = total_order(g, list(dict.fromkeys([key, v])))
    share = g.choice(["0", "0.25", "0.5", "0.9", "1"])
    # DuckDB's arg_min picks any of the tied rows, and ours the least value.
    known = f"FILTER (WHERE {v} IS NOT NULL AND {key} IS NOT NULL)"
    return [
        Value(f"array_agg({v} ORDER BY {order})"),
        Value(f"array_agg(DISTINCT {key} ORDER BY {sort_key(g, key)})"),
        Value(f"string_agg({text}, '{g.choice(['', '|'])}' ORDER BY {total_order(g, [key, text])})", "text"),
        Value(f"median({number})"),
        Value(f"percentile_cont({share}) WITHIN GROUP (ORDER BY {number}{g.choice(['', ' DESC'])})"),
        Value(g.either(f"arg_min({v}, {key})", f"first({v} ORDER BY {key}, {v}) {known}"), v.kind),
        Value(g.either(f"arg_max({v}, {key})", f"first({v} ORDER BY {key} DESC, {v}) {known}"), v.kind),
        Value(g.either(f"first_value({v} ORDER BY {order})", f"first({v} ORDER BY {order})"), v.kind),
        Value(g.either(f"last_value({v} ORDER BY {order})", f"last({v} ORDER BY {order})"), v.kind),
    ]


def frame(g, unit, offsets):
    """A frame whose start is not after its end. `offsets` ascend."""
    bounds = [
        "UNBOUNDED PRECEDING",
        *(f"{offset} PRECEDING" for offset in reversed(offsets)),
        "CURRENT ROW",
        *(f"{offset} FOLLOWING" for offset in offsets),
        "UNBOUNDED FOLLOWING",
    ]
    start = g.randrange(len(bounds) - 1)
    return f"{unit} BETWEEN {bounds[start]} AND {bounds[g.randrange(max(start, 1), len(bounds))]}"
