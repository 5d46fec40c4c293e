"""Which engine a table belongs on. Nothing heavy is imported to find that it is none of them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from optvr.backends.saved.version import has_format_column
from optvr.core.errors import DataError

if TYPE_CHECKING:
    from collections.abc import Callable

    from optvr.core.scan import Request, Source

    # Opens a source, and leaves on the stack whatever must be closed after it.
    Opener = Callable[[ExitStack], Source]

ENGINES = ("auto", "memory", "duckdb")

# The start of a driver's module, and the dialect that it speaks.
_DRIVERS = {
    "psycopg": "postgres",
    "google.cloud.bigquery": "bigquery",
    "snowflake.connector": "snowflake",
    "duckdb": "duckdb",
    "_duckdb": "duckdb",
    "sqlalchemy": "sqlalchemy",
    "pyspark": "spark",
}
_URL = re.compile(r"([a-z][a-z0-9+]+)://", re.IGNORECASE)


def open_engine(
    data: Any,
    *,
    table: str | None = None,
    engine: str | None = None,
    read_options: Mapping[str, Any] | None = None,
) -> AbstractContextManager[Source] | None:
    """The source for `data`, or None if it is a frame or a file to be reduced in memory."""
    if engine is not None and engine not in ENGINES:
        raise DataError(f"engine is {engine!r}. Use one of {', '.join(map(repr, ENGINES))}.")
    options = {key: value for key, value in (read_options or {}).items() if value is not None}
    opener: Opener | None = None
    if is_database(data):
        if not isinstance(table, str):
            raise DataError("The data is a database. Name its table with table= or --table.")
        opener = partial(_open_database, data, table)
    elif table is not None:
        raise DataError(
            "table names a table in a database, but the data is no connection, postgresql:// URL "
            "or DuckDB file. Leave table out."
        )
    if opener is not None or _driver(data):
        _refuse_options(data, engine, options)
    opener = opener or _saved_frames(data) or _files(data, engine, options) or _frame(data, engine)
    return None if opener is None else _opened(opener)


def saved_layout(source: object) -> Request | None:
    """The request that saved moments were made for; None for any other source."""
    return getattr(source, "saved_request", None)


@contextmanager
def _opened(opener: Opener) -> Iterator[Source]:
    with ExitStack() as stack:
        yield opener(stack)


def _driver(data: Any) -> str | None:
    modules = [base.__module__ for base in type(data).__mro__]
    return next((d for m in modules for start, d in _DRIVERS.items() if m.startswith(start)), None)


def _refuse_options(data: Any, engine: str | None, options: Mapping[str, Any]) -> None:
    on_duckdb = _driver(data) == "duckdb" or (_is_path(data) and not _URL.match(str(data)))
    if engine == "memory" or (engine == "duckdb" and not on_duckdb):
        raise DataError(f"engine={engine!r} is for files and frames. This data has its own engine.")
    if options:
        raise DataError(f"The read option {next(iter(options))} is for files, not for a database.")


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def is_database(data: Any) -> bool:
    """Whether `data` is a connection, a URL or a DuckDB file, and so needs a table's name."""
    if not _is_path(data):
        return _driver(data) in ("sqlalchemy", "bigquery") or hasattr(type(data), "cursor")
    from optvr.readers.paths import is_duckdb

    url = _URL.match(str(data))
    if url and not url[1].lower().startswith("postgres"):
        raise DataError(
            f"optvr opens no {url[1]}:// address. In Python, pass a connection, or a DuckDB "
            "relation or a Spark DataFrame that reads it."
        )
    return bool(url) or (Path(data).is_file() and is_duckdb(Path(data)))


def _open_database(data: Any, table: str, stack: ExitStack) -> Source:
    from optvr.backends.engines.warehouse import Warehouse, connection_of

    if _is_path(data) and not _URL.match(str(data)):
        from optvr.backends.engines.duckdb import embedded

        data, _ = stack.enter_context(embedded(Path(data)))
    connection = connection_of(data, stack)
    dialect = _driver(connection)
    if dialect == "duckdb":
        from optvr.backends.engines.duckdb import DuckDbTable

        source: Any = stack.enter_context(closing(DuckDbTable(connection, table)))
    elif dialect in ("postgres", "bigquery", "snowflake"):
        source = Warehouse(connection, dialect, table)
    else:
        raise DataError(
            f"optvr writes no SQL for a {type(connection).__module__.split('.')[0]} connection. It "
            "knows DuckDB, PostgreSQL (psycopg), BigQuery and Snowflake. Read the table into a "
            "frame."
        )
    if has_format_column(source.whole.kinds):
        return _open_saved([source.fetch(source.whole.select({}).select("*"))], stack)
    return source


def _is_saved_frame(data: Any) -> bool:
    if isinstance(data, list | tuple):  # the rows of a cursor, as mappings
        return bool(data) and isinstance(data[0], Mapping) and has_format_column(data[0])
    if hasattr(type(data), "collect_schema"):
        return has_format_column(data.collect_schema().names())
    if hasattr(type(data), "column_names"):
        return has_format_column(data.column_names)
    return has_format_column(data if isinstance(data, Mapping) else getattr(data, "columns", ()))


def _saved_frames(data: Any) -> Opener | None:
    if _is_saved_frame(data):
        return partial(_open_saved, [data])
    if isinstance(data, list | tuple) and any(map(_is_saved_frame, data)):
        return partial(_open_saved, data)
    return None


def _open_saved(results: Sequence[Any], stack: ExitStack) -> Source:
    from optvr.backends.saved.reading import read_saved
    from optvr.backends.saved.source import SavedMoments
    from optvr.readers.paths import is_saved

    parts = []
    for number, result in enumerate(results, start=1):
        result = Path(result) if _is_path(result) else result
        name = "The saved result" if len(results) == 1 else f"Saved result {number}"
        name = str(result) if _is_path(result) else name
        if not (is_saved(result) if _is_path(result) else _is_saved_frame(result)):
            raise DataError(f"{name} holds no saved moments, as the others do, or is cut short.")
        parts.append(read_saved(result, name))
    return SavedMoments(parts)


def _files(data: Any, engine: str | None, options: Mapping[str, Any]) -> Opener | None:
    names = data if isinstance(data, list | tuple) else [data]
    if not names or not all(map(_is_path, names)):
        return None
    from optvr.readers.paths import find_files, is_big, is_pattern, is_saved

    only = Path(data).expanduser() if _is_path(data) else None
    single = only is not None and not only.is_dir() and not is_pattern(only)
    if single and only is not None and not only.is_file():
        return None  # A pipe can be read only once, and the reader reports a path that is wrong.
    paths = find_files(names)
    if is_saved(paths[0]):
        return partial(_open_saved, paths)
    if single and engine != "duckdb" and (engine == "memory" or not is_big(paths[0])):
        return None
    if engine == "memory":
        raise DataError("engine='memory' reads one file. Folders, patterns and lists need DuckDB.")
    return partial(_open_files, paths, options)


def _open_files(paths: Sequence[Path], options: Mapping[str, Any], stack: ExitStack) -> Source:
    from optvr.backends.engines.duckdb import embedded
    from optvr.backends.engines.duckdb_files import ParquetFiles, StagedFiles
    from optvr.backends.engines.staging import stage_files
    from optvr.readers.options import parse_options
    from optvr.readers.paths import is_parquet

    connection, folder = stack.enter_context(embedded())
    if any(map(is_parquet, paths)):
        return ParquetFiles(connection, paths, parse_options(options).categories)
    return StagedFiles(connection, folder, partial(stage_files, paths, options))


def _frame(data: Any, engine: str | None) -> Opener | None:
    if _driver(data) == "spark":
        return partial(_open_spark, data)
    if _driver(data) == "duckdb" or (engine == "duckdb" and not _is_path(data)):
        return partial(_open_relation, data)
    return None


def _open_spark(frame: Any, stack: ExitStack) -> Source:
    from optvr.backends.engines.spark import SparkSource

    return stack.enter_context(closing(SparkSource(frame)))


def _open_relation(data: Any, stack: ExitStack) -> Source:
    from optvr.backends.engines.duckdb import embedded
    from optvr.backends.engines.duckdb_files import StagedFiles, stage_frame, stage_relation

    stage = stage_relation if _driver(data) == "duckdb" else stage_frame
    return StagedFiles(*stack.enter_context(embedded()), partial(stage, data))
