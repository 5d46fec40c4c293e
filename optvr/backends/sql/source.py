"""What all SQL engines share: a look at the table, then the aggregate query."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from sqlglot import exp

from optvr.backends.sql.aggregate import aggregate_query
from optvr.backends.sql.decode import rows_to_scan
from optvr.backends.sql.expressions import TableSql
from optvr.backends.sql.layout import label_columns
from optvr.backends.sql.merge import merge_scans
from optvr.backends.sql.profile import Profiler
from optvr.core.errors import DataError
from optvr.core.scan import Request, Rows, Scan
from optvr.inference.request import needed_columns
from optvr.readers.header import locate

T = TypeVar("T")

MAX_CELLS = 100_000


class SqlSource(ABC):
    """A table in an engine that runs SQL. `moments_only` names an engine that gives no rows."""

    moments_only: str | None = None

    @abstractmethod
    def table(self, request: Request) -> TableSql:
        """The table, holding at least the request's columns; the same rows on every call."""

    @abstractmethod
    def fetch(self, query: exp.Select) -> Sequence[Mapping[str, Any]]:
        """All the rows of a small result, or a `DataError`."""

    def profiler(self, request: Request) -> Profiler:
        return Profiler(self.table(request), self.fetch)

    def scan(self, request: Request) -> Scan:
        profiler = self.profiler(request)
        layout, origins = profiler.plan(request)
        rows = self.fetch(aggregate_query(layout, profiler.table, origins).limit(MAX_CELLS + 1))
        if len(rows) > MAX_CELLS:
            raise DataError(
                f"{', '.join(map(repr, label_columns(request).values()))} split the rows into more "
                f"than {MAX_CELLS:,} groups. Arms, strata and segments must have few values."
            )
        return merge_scans([rows_to_scan(layout, rows, origins)])

    def sample(self, scan: Scan, limit: int | None) -> Rows:
        raise no_rows(self.moments_only)

    def reduce(self, scan: Scan, reducer: Callable[[Rows], T]) -> Iterable[T]:
        raise no_rows(self.moments_only)


def no_rows(engine: str | None) -> DataError:
    return DataError(f"{engine} gives moments and no rows, so it allows only learner='linear'.")


def require_columns(request: Request, table: TableSql, name: str) -> TableSql:
    """The table, once it is known to have the columns. `name` is the table's, for the user."""
    for column in needed_columns(request):
        if table.kind(column) == "unknown":
            locate(list(table.kinds), [column], name)
            raise DataError(f"{name} has no column {column!r}; check the spaces in its name.")
    return table


def first_line(error: BaseException) -> str:
    """An engine's reason, without the query or the stack that it appends."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:400].rstrip(".")
