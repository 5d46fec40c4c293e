"""A table or a query in SQLite. Its cells have no fixed type, so they are read as a frame's are."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optvr.core.errors import DataError
from optvr.readers.lazy import Lazy

_PART_ROWS = 200_000
_BYTES_A_CELL = 50  # as a Python object in a row


class Sqlite(Lazy):
    """`data` is a file, which is opened for reading only, or a connection. `source` is SQL."""

    def __init__(self, data: Path | sqlite3.Connection, source: str, title: str) -> None:
        super().__init__(data)
        self.source, self.title = source, title

    def _names(self) -> Sequence[str]:
        with self._select("*", 0) as cursor:
            return [column[0] for column in cursor.description]

    def _read(self, names: list[str], limit: int | None) -> Any:
        with self._select(_listed(names), limit) as cursor:
            return _frame(cursor.fetchall(), names)

    def _parts(self, names: list[str]) -> Iterator[Any]:
        with self._select(_listed(names)) as cursor:
            while rows := cursor.fetchmany(_PART_ROWS):
                yield _frame(rows, names)

    def _size(self) -> int:
        with self._select("COUNT(*)") as cursor:
            return int(_BYTES_A_CELL * cursor.fetchone()[0])

    @contextmanager
    def _select(self, columns: str, limit: int | None = None) -> Iterator[sqlite3.Cursor]:
        """One statement sees one snapshot."""
        with _connected(self.data) as connection, closing(connection.cursor()) as cursor:
            cursor.row_factory = None
            most = -1 if limit is None else limit
            yield cursor.execute(f"SELECT {columns} FROM {self.source} LIMIT {most}")


def table_needed(data: Path | sqlite3.Connection) -> DataError:
    listed = "(SELECT name FROM sqlite_master WHERE type IN ('table', 'view') ORDER BY name)"
    names = Sqlite(data, listed, "The SQLite database").read(["name"], 20)["name"]
    return DataError(
        "The data is an SQLite database. Name its table with table= or --table. It has "
        f"{', '.join(map(repr, names)) or 'none'}."
    )


def _connected(data: Path | sqlite3.Connection) -> Any:
    if isinstance(data, sqlite3.Connection):
        return nullcontext(data)
    return closing(sqlite3.connect(f"{data.absolute().as_uri()}?mode=ro", uri=True))


def _listed(names: Sequence[str]) -> str:
    return ", ".join('"{}"'.format(name.replace('"', '""')) for name in names)


def _frame(rows: Sequence[Sequence[object]], names: Sequence[str]) -> pd.DataFrame:
    cells = np.array(rows, dtype=object).reshape(len(rows), len(names))
    return pd.DataFrame(cells, columns=list(names), dtype=object)
