"""Rows of totals, which would pass for one enormous unit."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optvr.core.errors import DataError
from optvr.readers.grid import Grid, is_text, mask_of, trim
from optvr.readers.options import advice

_WORDS = "totals?|totale|totaal|sum|summe|somme|suma|gesamt|gesamtergebnis|итого|合计|合計"
_TOTAL = rf"(?i)^\s*((.*\s|sub-?)?({_WORDS})|({_WORDS})\s.*|average|mean|overall|all)\s*:?\s*$"
_LAST_ROWS = 3


def refuse_totals(grid: Grid, frame: pd.DataFrame, labels: Collection[str]) -> None:
    """Raise for a row that says it is a total, or that has gaps and sums the rows above it."""
    if grid.margin is None or len(frame) < 3:
        return
    texts = [grid.margin, *(grid.columns[name] for name in grid.columns if name in labels)]
    measures = frame[[name for name in frame if name not in labels]].select_dtypes("number")
    for cells in filter(is_text, texts):
        position = _named_total(cells, measures)
        if position is None and _ends_with_only_gap(cells) and _sums(measures, len(frame) - 1):
            position = len(frame) - 1
        if position is not None:
            raise _error(grid, position)


def _named_total(cells: pa.ChunkedArray, measures: pd.DataFrame) -> int | None:
    words = pc.unique(cells.filter(pc.invert(pc.ascii_is_decimal(cells))))
    words = words.filter(pc.match_substring_regex(words, _TOTAL))
    named = np.flatnonzero(mask_of(pc.is_in(cells, words))) if len(words) else np.empty(0, int)
    if len(named) == 0 or len(named) > len(cells) / 3:
        return None
    if named[0] >= len(cells) - _LAST_ROWS or _sums(measures, named[0]):
        return int(named[0])
    # A total may stand above its rows, too.
    return 0 if named[0] == 0 and _sums(measures[::-1], len(cells) - 1) else None


def _ends_with_only_gap(cells: pa.ChunkedArray) -> bool:
    return not cells[-1].as_py() and pc.index(trim(cells), "").as_py() == len(cells) - 1


def _sums(measures: pd.DataFrame, position: int) -> bool:
    """Whether some column's value at `position` is the sum of two or more values above it."""
    above = measures.iloc[:position]
    equal = np.isclose(above.sum(), measures.iloc[position], rtol=1e-4, atol=0)
    return bool((equal & ((above.abs() > 0).sum() > 1)).any())


def _error(grid: Grid, position: int) -> DataError:
    rest = len(grid.numbers) - position
    way_out = f", or pass {advice('skip_footer', rest)}" if rest <= _LAST_ROWS else ""
    return DataError(
        f"{grid.source}, {grid.place(position)} looks like a row of totals, not a unit. "
        f"Remove it{way_out}. If it is a unit, pass --skip-footer 0."
    )
