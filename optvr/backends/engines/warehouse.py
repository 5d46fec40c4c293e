"""A table behind a DB-API connection: PostgreSQL, BigQuery or Snowflake."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import import_module
from typing import Any

from sqlglot import exp

from optvr.backends.sql.dialects import Dialect
from optvr.backends.sql.expressions import Kind, TableSql
from optvr.backends.sql.source import SqlSource, first_line, require_columns
from optvr.core.errors import DataError
from optvr.core.scan import Request

_TITLES = {"postgres": "PostgreSQL", "bigquery": "BigQuery", "snowflake": "Snowflake"}
# The type codes that each driver puts in `cursor.description`.
_TYPE_CODES: Mapping[str, Mapping[Kind, tuple[Any, ...]]] = {
    "postgres": {
        "integer": (20, 21, 23),
        "number": (700, 701, 1700),
        "boolean": (16,),
        "date": (1082, 1114, 1184, 1186),
        "text": (19, 25, 1042, 1043),
        "category": (18, 2950),
    },
    "bigquery": {
        "integer": ("INTEGER", "INT64"),
        "number": ("FLOAT", "FLOAT64", "NUMERIC", "BIGNUMERIC"),
        "boolean": ("BOOLEAN", "BOOL"),
        "date": ("DATE", "DATETIME", "TIMESTAMP"),
        "text": ("STRING",),
    },
    "snowflake": {"number": (0, 1), "boolean": (13,), "date": (3, 4, 6, 7, 8), "text": (2,)},
}
_FIRST_USER_TYPE = 16384  # in PostgreSQL; above it are enums and the likes of citext
_IDLE = 0


class Warehouse(SqlSource):
    """Only small results leave the database, and nothing in it is written."""

    def __init__(self, connection: Any, dialect: str, name: str) -> None:
        self.connection, self.dialect = connection, Dialect(dialect)
        self.moments_only, self.name = _TITLES[dialect], f"The table {name}"
        source = self.dialect.table(name)
        description, _ = self._run(exp.select("*").from_(source).limit(0))
        kinds = {column[0]: self._kind(column[1]) for column in description}
        self.whole = TableSql(self.dialect, source, kinds)

    def table(self, request: Request) -> TableSql:
        return require_columns(request, self.whole, self.name)

    def fetch(self, query: exp.Select) -> Sequence[Mapping[str, Any]]:
        description, rows = self._run(query)
        names = [column[0].lower() for column in description]
        return [
            dict(zip(names, row.values() if isinstance(row, Mapping) else row, strict=True))
            for row in rows
        ]

    def _kind(self, code: Any) -> Kind:
        for kind, codes in _TYPE_CODES[self.dialect.name].items():
            if code in codes:
                return kind
        return (
            "category" if self.dialect.name == "postgres" and code >= _FIRST_USER_TYPE else "other"
        )

    def _run(self, query: exp.Select) -> tuple[Sequence[Any], Sequence[Any]]:
        text = self.dialect.render(query)
        try:
            with closing(self.connection.cursor()) as cursor, self._undone(cursor):
                cursor.execute(text)
                return list(cursor.description), cursor.fetchall()
        except Exception as error:  # Drivers share no base class.
            lost = getattr(self.connection, "closed", False)
            what = f"The connection to {self.moments_only} is closed or was lost"
            what = what if lost else f"{self.moments_only} did not finish the query"
            raise DataError(f"{what}, so there is no result: {first_line(error)}.") from None

    @contextmanager
    def _undone(self, cursor: Any) -> Iterator[None]:
        """Leave PostgreSQL's transaction as it was: neither opened, ended nor aborted."""
        if self.dialect.name != "postgres":
            yield
            return
        idle = self.connection.info.transaction_status == _IDLE
        if not idle:
            cursor.execute("SAVEPOINT optvr")
        elif self.connection.autocommit:
            cursor.execute("BEGIN")
        try:
            # Compiling hundreds of sums takes PostgreSQL far longer than it saves.
            cursor.execute("SET LOCAL jit = off")
            yield
        finally:
            with suppress(Exception):  # If the connection is gone, the first error says so.
                if not idle:
                    cursor.execute("ROLLBACK TO SAVEPOINT optvr")
                    cursor.execute("RELEASE SAVEPOINT optvr")
                elif self.connection.autocommit:
                    cursor.execute("ROLLBACK")
                else:
                    self.connection.rollback()


def connection_of(data: Any, stack: ExitStack) -> Any:
    """The driver's own connection. One that has to be opened is left on the stack to be closed."""
    module = type(data).__module__
    if isinstance(data, str):
        return stack.enter_context(closing(_connect_postgres(data)))
    if module.startswith("google.cloud.bigquery") and not hasattr(data, "cursor"):
        return stack.enter_context(
            closing(import_module("google.cloud.bigquery.dbapi").connect(data))
        )
    if inspect.iscoroutinefunction(getattr(data, "close", None)):
        raise DataError("The connection is asynchronous. Pass a plain one.")
    if not module.startswith("sqlalchemy"):
        return data
    try:
        if hasattr(data, "raw_connection"):
            return stack.enter_context(closing(data.raw_connection())).driver_connection
        connection = data.connection() if hasattr(data, "get_bind") else data
        return connection.connection.driver_connection
    except Exception as error:
        raise DataError(f"SQLAlchemy gave no connection: {first_line(error)}.") from None


def _connect_postgres(url: str) -> Any:
    """A connection for a URL. No message repeats the URL, which may hold a password."""
    try:
        import psycopg
    except ImportError:
        raise DataError("A PostgreSQL URL needs the extra optvr[postgres].") from None
    scheme, _, rest = url.partition("://")
    url = f"{scheme.split('+')[0]}://{rest}"
    try:
        # A stray @ or / makes the driver take a part of the password for a host, and name it.
        if rest.count("@") > 1 or "/" in rest.rpartition("@")[0].partition("?")[0]:
            raise psycopg.ProgrammingError
        options = psycopg.conninfo.conninfo_to_dict(url)
    except psycopg.Error:
        raise DataError(
            "The PostgreSQL URL cannot be read. Write postgresql://user:password@host:port/database"
            ", with @, / and % in the password as %40, %2F and %25; or set PGPASSWORD."
        ) from None
    try:
        return psycopg.connect(url, connect_timeout=options.get("connect_timeout", 30))
    except psycopg.Error as error:
        raise DataError(f"Cannot connect to PostgreSQL: {first_line(error)}.") from None
