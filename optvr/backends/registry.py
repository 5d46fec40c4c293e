"""The engines that run SQL. Each is one module of `engines`, and is imported only when used."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

from optvr.core.errors import DataError

if TYPE_CHECKING:
    from optvr.backends.sql.source import SqlSource

# The name of each engine's module and dialect, and how the modules of its drivers begin.
ENGINES = {
    "duckdb": ("duckdb", "_duckdb"),
    "postgres": ("psycopg",),
    "spark": ("pyspark",),
    "bigquery": ("google.cloud.bigquery",),
    "snowflake": ("snowflake.connector",),
}


def engine_named(name: str) -> type[SqlSource]:
    known = name.lower().replace("postgresql", "postgres")
    if known not in ENGINES:
        raise DataError(f"There is no dialect {name!r}. Choose from {', '.join(ENGINES)}.")
    return import_module(f"optvr.backends.engines.{known}").ENGINE


def engine_of(data: object) -> str | None:
    """The engine that this connection, client or lazy table belongs to."""
    return next((name for name, starts in ENGINES.items() if comes_from(data, *starts)), None)


def comes_from(data: object, *modules: str) -> bool:
    return any(base.__module__.startswith(modules) for base in type(data).__mro__)
