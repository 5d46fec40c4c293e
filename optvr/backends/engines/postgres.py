"""PostgreSQL, through psycopg or psycopg2."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from typing import Any, Self

from optvr.backends.sql.dialect import Dialect
from optvr.backends.sql.warehouse import Warehouse
from optvr.core.columns.kinds import Kind
from optvr.core.columns.measures import Conventions
from optvr.core.request import Request

_FRAGMENTS = {
    "days": "CAST(EXTRACT(EPOCH FROM a) AS DOUBLE) / 86400",
    "from_hex": "CAST(CAST('x' || a AS BIT(32)) AS BIGINT)",
    "by_code_point": 'a COLLATE "C"',
    # PostgreSQL raises where the others underflow to 0 or overflow to infinity.
    "exp": "CASE WHEN a < -700 THEN 0 WHEN a > 709.78 THEN CAST('inf' AS DOUBLE) ELSE EXP(a) END",
}
_TYPE_CODES: Mapping[Kind, tuple[int, ...]] = {
    "integer": (20, 21, 23),
    "number": (700, 701, 1700),
    "boolean": (16,),
    "date": (1082, 1114, 1184),
    "duration": (1083, 1186),
    "text": (19, 25, 1042, 1043),
    "category": (18, 2950),
}
_FIRST_USER_TYPE = 16384  # From here on are enums and the likes of citext.
_IDLE = 0
_SNAPSHOT = "ISOLATION LEVEL REPEATABLE READ, READ ONLY"


class Postgres(Warehouse):
    product = "PostgreSQL"
    dialect = Dialect(
        "postgres", _FRAGMENTS, longest_name=63, inlines_steps=True, most_columns=1500
    )
    type_codes = _TYPE_CODES

    @classmethod
    def open(cls, data: Any, table: str, request: Request, conventions: Conventions) -> Self:
        """All its queries see one snapshot, unless the user has a transaction of their own open."""
        source = cls(data, table, request, conventions)
        if data.info.transaction_status == _IDLE:
            source.cleanup.callback(source._roll_back)
            with source.errors(), closing(data.cursor()) as cursor:
                cursor.execute(f"{'BEGIN' if data.autocommit else 'SET TRANSACTION'} {_SNAPSHOT}")
        return source

    def _roll_back(self) -> None:
        with suppress(Exception):  # If the connection is gone, the first error says so.
            if self.connection.autocommit:
                with closing(self.connection.cursor()) as cursor:
                    cursor.execute("ROLLBACK")
            else:
                self.connection.rollback()

    def kind(self, code: int) -> Kind:
        return "category" if code >= _FIRST_USER_TYPE else super().kind(code)

    @contextmanager
    def guarded(self, cursor: Any) -> Iterator[None]:
        """An open transaction is neither ended nor aborted, and none is left open."""
        idle = self.connection.info.transaction_status == _IDLE
        if not idle:
            cursor.execute("SAVEPOINT optvr")
        elif self.connection.autocommit:
            cursor.execute("BEGIN")
        try:
            # Compiling hundreds of sums takes PostgreSQL far longer than it saves.
            cursor.execute("SET LOCAL jit = off")
            # It takes a subquery of first exposures for a few rows, and would loop over them.
            cursor.execute("SET LOCAL enable_nestloop = off")
            # Otherwise a backslash in a label would be read as an escape.
            cursor.execute("SET LOCAL standard_conforming_strings = on")
            yield
        finally:
            if idle:
                self._roll_back()
            else:
                with suppress(Exception):
                    cursor.execute("ROLLBACK TO SAVEPOINT optvr")
                    cursor.execute("RELEASE SAVEPOINT optvr")


ENGINE = Postgres
