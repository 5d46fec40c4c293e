"""Several tables on one SQL engine, so that a query can join them."""

import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from optvr.backends.connections import connection_of, postgres_address
from optvr.backends.embedded.files import Database, open_files, open_frame, open_lazy, open_relation
from optvr.backends.engines.duckdb import embedded
from optvr.backends.glance import Glance
from optvr.backends.opening import NO_DATABASE, is_database, listed_names
from optvr.backends.registry import engine_named, engine_of
from optvr.backends.sql.source import SqlSource
from optvr.backends.unwrapping import unwrapped
from optvr.core.addresses import is_address
from optvr.core.columns.measures import Conventions
from optvr.core.errors import DataError, OptvrWarning
from optvr.core.read_options import ReadOptions
from optvr.core.request import Request
from optvr.readers.frame import Frame, column_names
from optvr.readers.lazy import Lazy
from optvr.readers.paths import find_files, partition_of


@dataclass(frozen=True, eq=False)
class Input:
    """A table as the user gave it. `title` is what messages call it."""

    title: str
    data: Any = field(repr=False)
    table: str | None
    reading: ReadOptions

    @classmethod
    def of(cls, title: str, data: object, table: str | None, reading: ReadOptions) -> Self:
        return cls(title, *unwrapped(data, table), reading)

    @property
    def home(self) -> object:
        """What tables have in common if they lie in one engine. None for files and frames."""
        if is_database(self.data):
            return os.fspath(self.data) if listed_names(self.data) else id(self.data)
        return id(self.data.sparkSession) if hasattr(type(self.data), "sparkSession") else None


class Together:
    """Tables that lie in one engine stay there. Any others meet on embedded DuckDB."""

    def __init__(self, inputs: Sequence[Input], stack: ExitStack) -> None:
        for own in inputs:
            if is_database(own.data) and own.table is None:
                raise DataError(f"{own.title} is in a database. Name its `table`.")
            if own.table is not None and not is_database(own.data):
                raise DataError(f"{own.title}: {NO_DATABASE}")
        self._stack, self._are_apart = stack, len({own.home for own in inputs}) > 1
        self._connections: dict[object, tuple[str, Any]] = {}

    def names(self, given: Input, request: Request) -> Sequence[str]:
        """Those of all its columns. The request has a few that it must have."""
        if given.home is not None:
            return list(self._on_engine(given, request).whole.columns)
        if not (names := listed_names(given.data)):
            return list(map(str, column_names(given.data)))
        path = find_files(names)[0]
        return [*map(str, Glance.at_file(path, given.reading).names(request)), *partition_of(path)]

    def open(self, given: Input, request: Request) -> SqlSource:
        shared = self._stack, None if given.home and not self._are_apart else self._database
        if given.home is not None:
            source = self._on_engine(given, request)
            if not self._are_apart:
                return source
            message = (
                f"{given.title} is downloaded, since the other tables lie elsewhere. Put them all "
                "in one database to have them joined there."
            )
            warnings.warn(message, OptvrWarning, stacklevel=2)
            return open_frame(source.frame(), request, *shared)
        if names := listed_names(given.data):
            return open_files(find_files(names), request, given.reading, *shared)
        if engine_of(given.data):
            return open_relation(given.data, request, Conventions(given.reading), *shared)
        if isinstance(given.data, Lazy):
            return open_lazy(given.data, request, given.reading, *shared)
        frame = Frame.of_table(given.data, request, given.reading, given.title)
        place = frame.place
        frame = replace(frame, place=lambda row: f"{given.title}, {place(row)}")
        return open_frame(frame, request, *shared)

    @cached_property
    def _database(self) -> Database:
        return self._stack.enter_context(embedded(joins=True))

    def _on_engine(self, given: Input, request: Request) -> SqlSource:
        data = given.data
        if given.home not in self._connections or not is_database(data):
            is_remote = listed_names(data) and is_address(data)
            data = postgres_address(data) if is_remote else data
            self._connections[given.home] = connection_of(data, self._stack)
        name, connection = self._connections[given.home]
        conventions = Conventions(given.reading)
        source = engine_named(name).open(connection, given.table or "", request, conventions)
        return self._stack.enter_context(closing(source))
