"""A file's cells before they have types: what every format is read into."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from optvr.core.errors import DataError


@dataclass(frozen=True)
class Grid:
    """The wanted columns, and the line or row (`unit`) that each of their cells came from.

    `margin` is the file's first column, wanted or not: a row of totals says so there. It is None
    in formats that only programs write. `delimiter` is None unless the file is delimited text.
    """

    source: str
    unit: str
    numbers: NDArray[np.int64]
    columns: Mapping[str, pa.ChunkedArray]
    margin: pa.ChunkedArray | None = None
    delimiter: str | None = None
    encoding_guessed: bool = False

    def place(self, position: int) -> str:
        return f"{self.unit} {self.numbers[position]}"

    def fault(self, column: str, value: str, problem: str) -> DataError:
        """An error that points at the first cell of `column` that holds `value`."""
        position = pc.index(trim(self.columns[column]), value).as_py()
        return DataError(
            f"{self.source}, {self.place(position)}, column {column!r}: {value!r} {problem}"
        )


class CellError(Exception):
    """A cell that cannot be read. The caller knows where it is, and raises the `DataError`."""

    def __init__(self, value: str, problem: str) -> None:
        super().__init__(value, problem)
        self.value, self.problem = value, problem


def is_text(cells: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def trim(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.utf8_trim(cells, " \t\n\r\f\v\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff")


def mask_of(flags: pa.ChunkedArray) -> NDArray[np.bool_]:
    return np.asarray(pc.fill_null(flags, False).to_numpy(zero_copy_only=False), dtype=bool)


def values_to_cells(values: Sequence[object], *, label: bool) -> pa.ChunkedArray:
    """A column of JSON or spreadsheet values: numbers if all are, else text for the parsers."""
    if not label and {type(value) for value in values} <= {int, float, type(None)}:
        return pa.chunked_array([pa.array(np.array(values, dtype=np.float64))])
    return pa.chunked_array([pa.array([_spell(value, label) for value in values], pa.string())])


def _spell(value: object, label: bool) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and not label and repr(value)[-4:-3] == ".":
        return f"{value!r}e0"  # A stored 1.234 is not open to the doubt that the text 1.234 is.
    return str(value).encode(errors="backslashreplace").decode()
