"""DuckDB as a source: the embedded database that reads files, or the user's own connection."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from optvr.backends.sql.batches import CHANGED, RowReader, rows_query, sample_query
from optvr.backends.sql.dialects import Dialect, ref
from optvr.backends.sql.expressions import Kind, TableSql
from optvr.backends.sql.source import SqlSource, first_line, require_columns
from optvr.backends.sql.units import key_of
from optvr.core.errors import DataError
from optvr.core.scan import Request, Rows, Scan
from optvr.inference.request import needed_columns

T = TypeVar("T")
DUCKDB = Dialect("duckdb")

_MEGABYTES_A_THREAD = 256
_LEAST_MEGABYTES = 768
_KINDS: Mapping[Kind, str] = {
    "integer": r"U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)",
    "number": r"FLOAT|DOUBLE|DECIMAL\(.*\)",
    "boolean": r"BOOLEAN",
    "date": r"DATE|INTERVAL|TIMESTAMP(_\w+| WITH TIME ZONE)?",
    "text": r'VARCHAR|"?NULL"?',
    "category": r"UUID|ENUM\(.*\)",
}


class DuckDbSource(SqlSource):
    """Runs the queries, and streams rows in batches. A subclass says what the table is."""

    positions = False

    def __init__(self, connection: Any) -> None:
        self.connection = connection

    def fetch(self, query: exp.Select) -> Sequence[Mapping[str, Any]]:
        return list(self._arrow(query).to_pylist())

    def sample(self, scan: Scan, limit: int | None) -> Rows:
        query = sample_query(scan, self.table(scan.request), limit)
        return RowReader.of(scan, positions=self.positions).sample(self._arrow(query))

    def reduce(self, scan: Scan, reducer: Callable[[Rows], T]) -> Iterable[T]:
        query = rows_query(scan, self.table(scan.request))
        if scan.request.cluster is not None:
            query = query.order_by("cluster_id", copy=False)
        seen = 0
        for rows in RowReader.of(scan, positions=self.positions).batches(self._stream(query)):
            seen += len(rows.cell)
            yield reducer(rows)
        if seen != scan.units.sum():
            raise DataError(CHANGED)

    def _arrow(self, query: exp.Select) -> pa.Table:
        return self._wait_for(lambda: self.connection.sql(DUCKDB.render(query)).to_arrow_table())

    def _stream(self, query: exp.Select) -> Iterator[pa.RecordBatch]:
        pieces = self._wait_for(lambda: arrow_reader(self.connection.sql(DUCKDB.render(query))))
        while (piece := self._wait_for(lambda: next(pieces, None))) is not None:
            yield piece

    def _wait_for(self, work: Callable[[], T]) -> T:
        """Keep this thread free for Ctrl-C, which DuckDB may not notice until a query ends."""
        with ThreadPoolExecutor(1) as pool, duckdb_errors():
            future = pool.submit(work)
            try:
                while not wait([future], timeout=0.1).done:
                    pass
                return future.result()
            finally:
                while not future.done():
                    self.connection.interrupt()
                    wait([future], timeout=0.1)

    def kinds_of(self, source: Any) -> dict[str, Kind]:
        """The columns of a table, or of a function that reads files."""
        with duckdb_errors():
            relation = self.connection.sql(DUCKDB.render(exp.select("*").from_(source)))
        return dict(zip(relation.columns, map(_kind, relation.types), strict=True))


class DuckDbTable(DuckDbSource):
    """A table or view in the user's connection, which is left as it was found."""

    def __init__(self, connection: Any, name: str) -> None:
        super().__init__(connection)
        source = DUCKDB.table(name)
        self.name = f"The table {name}"
        self.whole = TableSql(DUCKDB, source, self.kinds_of(source))
        self.copies: list[TableSql] = []

    def table(self, request: Request) -> TableSql:
        require_columns(request, self.whole, self.name)
        if key_of(request) is not None or not request.covariates:
            return self.whole
        names = needed_columns(request)
        if not any(copy.kinds.keys() >= set(names) for copy in self.copies):
            self.copies.append(self._numbered_copy(names))
        return next(copy for copy in self.copies if copy.kinds.keys() >= set(names))

    def _numbered_copy(self, names: Sequence[str]) -> TableSql:
        """With no unit, a row's number decides its fold, and must not change between passes."""
        name = f"optvr_{uuid.uuid4().hex}"
        rows = self.whole.select({name: DUCKDB.call("row_number")})
        query = DUCKDB.render(rows.select(*map(self.whole.column, names)))
        self._wait_for(lambda: self.connection.execute(f"CREATE TEMPORARY TABLE {name} AS {query}"))
        kinds = {column: self.whole.kinds[column] for column in names}
        return TableSql(DUCKDB, DUCKDB.table(name), kinds, position=ref(name))

    def close(self) -> None:
        for copy in self.copies:
            with suppress(duckdb.Error):
                self.connection.execute(f"DROP TABLE {copy.source.name}")


@contextmanager
def embedded(database: Path | None = None) -> Iterator[tuple[Any, Path]]:
    """A DuckDB with bounded memory that downloads nothing, and the folder that it spills to."""
    megabytes = max(_LEAST_MEGABYTES, _MEGABYTES_A_THREAD * (os.cpu_count() or 1))
    with TemporaryDirectory(prefix="optvr-") as folder:
        with duckdb_errors():
            connection = duckdb.connect(str(database or ":memory:"), read_only=bool(database))
        with connection:
            connection.execute("SET autoinstall_known_extensions = false")
            connection.execute("SET enable_progress_bar = false")
            if database is None:  # Settings are shared by all connections to one file.
                connection.execute(f"SET memory_limit = '{megabytes}MiB'")
                connection.execute("SET temp_directory = ?", [str(Path(folder, "spill"))])
            yield connection, Path(folder)


@contextmanager
def duckdb_errors() -> Iterator[None]:
    """DuckDB's failures as `DataError`, and its report of Ctrl-C as `KeyboardInterrupt`."""
    try:
        yield
    except (duckdb.Error, pa.ArrowException, OSError, RuntimeError) as error:
        if re.match(r"INTERRUPT Error|Query interrupted", str(error)):
            raise KeyboardInterrupt from None
        raise DataError(f"DuckDB stopped, so there is no result: {first_line(error)}.") from None


def arrow_reader(relation: Any) -> pa.RecordBatchReader:
    read = getattr(relation, "to_arrow_reader", None) or relation.fetch_arrow_reader
    return read(1 << 16)


def _kind(column_type: Any) -> Kind:
    name = str(column_type)
    return next((kind for kind, form in _KINDS.items() if re.fullmatch(form, name, re.S)), "other")
