"""A file's cells, which every format is read into."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from optvr.core.columns.kinds import kind_of
from optvr.core.scan import Note


@dataclass(frozen=True)
class Grid:
    """The wanted columns, and the line or row (`unit`) that each of their cells came from.

    `margin` is the file's first column, wanted or not: a row of totals says so there. It is None
    in formats that only programs write. `likely_mark` is the decimal mark that usually goes with
    the format, if one does.
    """

    source: str
    unit: str
    numbers: NDArray[np.int64]
    columns: Mapping[str, pa.ChunkedArray]
    names: Sequence[str] = ()  # of all the file's columns
    margin: pa.ChunkedArray | None = None
    likely_mark: str | None = "."
    notes: tuple[Note, ...] = ()

    def place(self, position: int) -> str:
        return f"{self.source}, {self.unit} {self.numbers[position]}"


def is_text(cells: pa.ChunkedArray) -> bool:
    return kind_of(cells.type) == "text"


def row_numbers(count: int) -> NDArray[np.int64]:
    return np.arange(1, count + 1, dtype=np.int64)
