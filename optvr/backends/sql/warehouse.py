"""A table behind a DB-API connection. Nothing in the database is written."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from typing import Any, ClassVar, Self

from sqlglot import exp

from optvr.backends.sql.dialect import Row
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.table import TableSql
from optvr.core.columns.kinds import Kind
from optvr.core.columns.measures import Conventions
from optvr.core.errors import DataError, first_line
from optvr.core.request import Request


class Warehouse(SqlSource):
    """A subclass gives its `product` name, its `dialect` and its driver's `type_codes`."""

    product: ClassVar[str]
    type_codes: ClassVar[Mapping[Kind, tuple[object, ...]]]  # as in `cursor.description`

    def __init__(
        self, connection: Any, table: str, request: Request, conventions: Conventions
    ) -> None:
        self.connection, source = connection, self.dialect.table(table)
        description, _ = self._run(exp.select("*").from_(source).limit(0))
        whole = TableSql.of(self.dialect, source, {c[0]: self.kind(c[1]) for c in description})
        super().__init__(f"The {self.product} table {table}", whole, request, conventions)

    @classmethod
    def open(cls, data: Any, table: str, request: Request, conventions: Conventions) -> Self:
        return cls(data, table, request, conventions)

    def kind(self, code: Any) -> Kind:
        return next((kind for kind, codes in self.type_codes.items() if code in codes), "other")

    def guarded(self, cursor: Any) -> AbstractContextManager[None]:
        """Whatever must surround a query for the connection to be left as it was found."""
        return nullcontext()

    def fetch(self, query: exp.Select) -> Sequence[Row]:
        columns = self.arrow(query)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def arrow(self, query: exp.Select) -> Mapping[str, Sequence[object]]:
        description, rows = self._run(query)
        rows = [list(row.values()) if isinstance(row, Mapping) else row for row in rows]
        return {c[0].lower(): [row[i] for row in rows] for i, c in enumerate(description)}

    def _run(self, query: exp.Select) -> tuple[Sequence[Any], Sequence[Any]]:
        text = self.dialect.render(query)
        with self.errors(), closing(self.connection.cursor()) as cursor, self.guarded(cursor):
            cursor.execute(text)
            return list(cursor.description), cursor.fetchall()

    @contextmanager
    def errors(self) -> Iterator[None]:
        """The driver's failures as `DataError`."""
        try:
            yield
        except Exception as error:  # Drivers share no base class.
            what = f"{self.product} did not finish the query"
            if getattr(self.connection, "closed", False):
                what = f"The connection to {self.product} is closed or was lost"
            raise DataError(f"{what}, so there is no result: {first_line(error)}.") from None
