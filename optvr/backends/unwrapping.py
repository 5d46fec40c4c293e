"""From the other things that people pass as data to those that a back end is opened on."""

import os
import re
import sqlite3
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from optvr.backends.registry import comes_from
from optvr.core.errors import DataError, OptvrWarning, first_line
from optvr.readers.lazy import ArrowDataset, IbisDownload, PolarsQuery
from optvr.readers.paths import is_sqlite
from optvr.readers.sqlite import Sqlite, table_needed

_SQLITE_URL = re.compile(r"sqlite(?:\+\w+)?:///([^?]+)")
# Where each of Ibis's back ends keeps its driver's connection.
_IBIS_CONNECTIONS = {"duckdb": "con", "postgres": "con", "snowflake": "con", "bigquery": "client"}


class Unwrapped(NamedTuple):
    data: Any
    table: str | None


def is_ibis(data: object) -> bool:
    return comes_from(data, "ibis.expr") and hasattr(type(data), "schema")


def unwrapped(data: Any, table: str | None, *, in_memory: bool = False) -> Unwrapped:
    """With `in_memory`, the user has asked for something that an engine cannot do in place."""
    if comes_from(data, "sqlalchemy.engine.url"):
        data = _of_url(data)
    if (database := sqlite_in(data)) is not None:
        return Unwrapped(_of_sqlite(database, table), None)
    if comes_from(data, "ibis.backends") and table is not None:
        return unwrapped(_table_of(data, table), None, in_memory=in_memory)
    if is_ibis(data) and table is None:
        return Unwrapped(IbisDownload(data), None) if in_memory else _of_ibis(data)
    if comes_from(data, "polars.lazyframe"):
        return Unwrapped(PolarsQuery(data), table)
    if comes_from(data, "pyarrow._dataset") and hasattr(data, "get_fragments"):
        return Unwrapped(ArrowDataset(data), table)
    return Unwrapped(data, table)


def sqlite_in(data: Any) -> Path | sqlite3.Connection | None:
    if comes_from(data, "sqlalchemy") and hasattr(data, "raw_connection"):
        url = data.url
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return Path(url.database)
    if not isinstance(data, str | os.PathLike):
        return data if isinstance(data, sqlite3.Connection) else None
    if address := _SQLITE_URL.match(os.fspath(data)):
        return Path(address[1])
    path = Path(os.path.expanduser(data))
    return path if os.path.isfile(path) and is_sqlite(path) else None


def _of_sqlite(database: Path | sqlite3.Connection, table: str | None) -> Sqlite:
    from optvr.backends.sql.dialect import Dialect, described

    if isinstance(database, Path) and not database.is_file():
        raise DataError(f"{database}: no such file.")
    if table is None:
        raise table_needed(database)
    dialect = Dialect("sqlite", {})
    return Sqlite(database, dialect.render(dialect.table(table)), f"The SQLite {described(table)}")


def _of_url(url: Any) -> Any:
    """As text, SQLAlchemy's URL has *** for its password."""
    if url.get_backend_name() in ("postgresql", "postgres", "sqlite"):
        return url.render_as_string(hide_password=False)
    return _engine_for(url)


@cache
def _engine_for(url: Any) -> Any:
    """The same for each table at this address, so that they are joined there."""
    import sqlalchemy

    try:
        return sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
    except Exception as error:
        raise DataError(f"SQLAlchemy cannot open the address: {first_line(error)}.") from None


def _table_of(backend: Any, table: str) -> Any:
    from optvr.backends.sql.dialect import is_query

    *database, name = table.split(".")
    try:
        if is_query(table):
            return backend.sql(table)
        return backend.table(name, database=".".join(database) or None)
    except Exception as error:
        raise DataError(f"Ibis cannot open {table}: {first_line(error)}.") from None


def _of_ibis(table: Any) -> Unwrapped:
    """Its SQL, on the connection that it came from."""
    import ibis

    try:
        backend = ibis.get_backend(table)
        if backend.name in (*_IBIS_CONNECTIONS, "pyspark"):
            backend._run_pre_execute_hooks(table)  # It uploads any memtables, as `execute` would.
            query = str(backend.compile(table))
            if backend.name == "pyspark":
                return Unwrapped(backend.raw_sql(query), None)
            return Unwrapped(getattr(backend, _IBIS_CONNECTIONS[backend.name]), query)
    except Exception as error:
        raise DataError(f"The Ibis table cannot be run: {first_line(error)}.") from None
    if backend.name not in ("polars", "sqlite", "datafusion"):  # These run in this process.
        message = f"optvr writes no SQL for {backend.name}, so the columns in use are downloaded."
        warnings.warn(message, OptvrWarning, stacklevel=2)
    return Unwrapped(IbisDownload(table), None)
