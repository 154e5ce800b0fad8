"""Checks output against DuckDB, which shares no code with any system. Rows are compared as multisets.

A right answer is recognized in one pass, by the count of its rows and the sum of their hashes, so it may be larger than
memory. Any other is compared row by row, to name a row that is wrong.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb

from .processes import Failure


@dataclass(frozen=True)
class Ties:
    """For a query that picks among tied rows, where every pick is right.

    The `ambiguous` columns are not compared with the answer. Instead, each row must be among those of the query
    `candidates`, in the columns which that query has.
    """

    ambiguous: Sequence[str]
    candidates: str


def json_lines(path: Path, columns: dict[str, str]) -> str:
    quoted = str(path).replace("'", "''")
    return f"read_json('{quoted}', format = 'newline_delimited', columns = {columns})"


def hashes(columns: Iterable[str], relation: str) -> str:
    # DuckDB only xors the last column's hash in, so the outer hash mixes it with the others.
    return f"SELECT hash(hash({', '.join(columns)})) AS row_hash FROM {relation}"


class Answers:
    def __init__(self, folder: Path) -> None:
        # DuckDB downloads no extension, and spills to the folder.
        config = {"temp_directory": str(folder / "duckdb"), "autoinstall_known_extensions": "false"}
        self.database = duckdb.connect(config={**config, "memory_limit": "4GiB"})
        self.database.execute("SET enable_progress_bar = false")
        self.expected_query = ""
        self.digests: dict[str, object] = {}

    def columns(self, query: str) -> dict[str, str]:
        return {name: kind for name, kind, *_ in self.database.execute(f"DESCRIBE {query}").fetchall()}

    def count(self, relation: str) -> int:
        return int(self.database.execute(f"SELECT count(*) FROM {relation}").fetchall()[0][0])

    def surplus_row(self, columns: Sequence[str], of: str, beyond: str) -> object:
        """A row that one relation has more often than another, if there is one."""
        names = ", ".join(columns)
        difference = f"SELECT {names} FROM {of} EXCEPT ALL SELECT {names} FROM {beyond}"
        return self.database.execute(f"SELECT to_json(surplus) FROM ({difference}) surplus LIMIT 1").fetchone()

    def digest(self, columns: Sequence[str], relation: str) -> object:
        """The count of the rows and the sum of their hashes, or None if there are no rows."""
        totals = f"SELECT count(*), sum(row_hash) FROM ({hashes(columns, relation)}) HAVING count(*) > 0"
        return next(iter(self.database.execute(totals).fetchall()), None)

    def matches(self, output: Path, query: str, ties: Ties | None) -> bool:
        """Whether a file has rows, and their hashes are those of a query's."""
        columns = self.columns(query)
        compared = [name for name in columns if not ties or name not in ties.ambiguous]
        if query not in self.digests:
            self.digests[query] = self.digest(compared, f"({query})")
        given = json_lines(output, columns)
        try:
            if not self.digests[query] or self.digest(compared, given) != self.digests[query]:
                return False
        except duckdb.Error as error:
            raise Failure(f"wrong answer: {error}") from None
        if not ties:
            return True
        picked = self.columns(ties.candidates)
        picks, candidates = hashes(picked, given), hashes(picked, f"({ties.candidates})")
        return not self.count(f"({picks} EXCEPT ALL {candidates})")

    def load(self, output: Path, query: str) -> dict[str, str]:
        """Makes the tables `given` from a file and `expected` from a query, and returns their columns."""
        if query != self.expected_query:
            self.database.execute(f"CREATE OR REPLACE TABLE expected AS {query}")
            self.expected_query = query
        columns = self.columns("expected")
        try:
            self.database.execute(f"CREATE OR REPLACE TABLE given AS FROM {json_lines(output, columns)}")
        except duckdb.Error as error:
            raise Failure(f"wrong answer: {error}") from None
        return columns

    def check_distinct(self, output: Path, query: str) -> None:
        """As `check`, for a query whose rows all differ and have no NULL. It sorts nothing, and keeps no table.

        A file that has each of those rows, and no more rows than the query, can have no other row and none twice.
        """
        names = ", ".join(self.load(output, query))
        given, expected = self.count("given"), self.count("expected")
        absent = f"FROM expected ANTI JOIN given USING ({names}) LIMIT 1"
        missing = self.database.execute(f"SELECT to_json(absent) FROM ({absent}) absent").fetchall()
        self.database.execute("DROP TABLE given; DROP TABLE expected")
        self.expected_query = ""
        if missing or given != expected:
            raise Failure(
                f"wrong answer: {given} rows for {expected}; one missing: {missing[0][0] if missing else None}"
            )

    def check_invariant(self, output: Path, query: str, invariant: str) -> None:
        """Fails unless `invariant`, a query of `{rows}`, gives the same for a file's rows as for a query's."""
        result = output.with_name("invariant.json")
        given = invariant.format(rows=json_lines(output, self.columns(query)))
        try:
            self.database.execute(f"COPY ({given}) TO ? (FORMAT json)", [str(result)])
        except duckdb.Error as error:
            raise Failure(f"wrong answer: {error}") from None
        self.check(result, invariant.format(rows=f"({query})"))

    def check_partitioned(self, files: Sequence[Path], query: str, partition_by: Sequence[str]) -> int:
        """Fails unless some files have the rows of a query, with the values in their folders' names. Returns the count."""
        columns, paths = self.columns(query), [str(file) for file in files]
        stored = {name: kind for name, kind in columns.items() if name not in partition_by}
        named = {name: columns[name] for name in partition_by}
        rows = f"read_json({paths}, format = 'newline_delimited', columns = {stored}, hive_types = {named})"
        given = self.digest(list(columns), rows) if files else None
        if not given or given != self.digest(list(columns), f"({query})"):
            raise Failure(
                f"wrong answer: the rows in {len(files)} files are not the {self.count(f'({query})')} expected"
            )
        return self.count(rows)

    def check(self, output: Path, query: str, ties: Ties | None = None) -> None:
        """Fails unless a file has the rows of a query."""
        if self.matches(output, query, ties):
            return
        columns = self.load(output, query)
        compared = [name for name in columns if not ties or name not in ties.ambiguous]
        given = self.count("given")
        expected = self.count("expected")
        extra = self.surplus_row(compared, "given", "expected")
        if extra or given != expected:
            missing = self.surplus_row(compared, "expected", "given")
            raise Failure(f"wrong answer: {given} rows for {expected}; one too many: {extra}; one missing: {missing}")
        if not expected:
            raise Failure("the answer has no rows, and so proves nothing; give it more input")
        if ties and (extra := self.surplus_row(list(self.columns(ties.candidates)), "given", f"({ties.candidates})")):
            raise Failure(f"wrong answer: the input has no such row as {extra}")
