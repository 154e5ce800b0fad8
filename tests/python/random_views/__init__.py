"""Makes random tables, writes and queries from a seed, each in Ticklane's SQL and in DuckDB's.

`tables` has the data, `shapes` the queries, `expressions` their parts, and `failing` the queries that fail on some rows.
"""
