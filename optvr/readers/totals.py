"""Rows of totals, which would pass for one enormous unit."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from optvr.core.columns.cells import CellError, mask_of, trim
from optvr.core.columns.kinds import to_floats
from optvr.core.columns.measures import Conventions, TextColumn, read_measure
from optvr.core.errors import DataError
from optvr.core.moments import Floats
from optvr.core.read_options import ReadOptions, advice
from optvr.readers.grid import Grid, is_text

_WORDS = "totals?|totale|totaal|sum|summe|somme|suma|gesamt|gesamtergebnis|итого|合计|合計"
_TOTAL = rf"(?i)^\s*((.*\s|sub-?)?({_WORDS})|({_WORDS})\s.*|average|mean|overall|all)\s*:?\s*$"
_LAST_ROWS = 3


def refuse_totals(grid: Grid, labels: Collection[str], options: ReadOptions, at_end: bool) -> None:
    """Raise for a row that says it is a total, or that has a gap and sums the rows above it.

    `at_end` says that the grid holds the file's last rows, where the word alone is proof enough.
    """
    last = len(grid.numbers) - 1
    if grid.margin is None or last < 2:
        return
    texts = [grid.margin, *(grid.columns[name] for name in grid.columns if name in labels)]
    for cells in filter(is_text, texts):
        row = _first_named_total(cells)
        if row is not None and at_end and row > last - _LAST_ROWS:
            raise _error(grid, row)
        if row is None and at_end and _ends_with_only_gap(cells):
            row = last
        # A total may stand above its rows, too.
        if row is not None and any(
            _is_sum(values[row], values[:row] if row else values[1:])
            for values in _numeric_columns(grid, labels, options)
        ):
            raise _error(grid, row)


def _first_named_total(cells: pa.ChunkedArray) -> int | None:
    words = pc.unique(cells.filter(pc.invert(pc.ascii_is_decimal(cells))))
    words = words.filter(pc.match_substring_regex(words, _TOTAL))
    named = np.flatnonzero(mask_of(pc.is_in(cells, words)) if len(words) else False)
    return int(named[0]) if 0 < len(named) <= len(cells) / 3 else None


def _ends_with_only_gap(cells: pa.ChunkedArray) -> bool:
    return not cells[-1].as_py() and pc.index(trim(cells), "").as_py() == len(cells) - 1


def _numeric_columns(grid: Grid, labels: Collection[str], options: ReadOptions) -> list[Floats]:
    columns, conventions = [], Conventions(options, True, grid.likely_mark, grid.marks)
    for name, cells in grid.columns.items():
        if name not in labels and not is_text(cells):
            columns.append(to_floats(cells))
        elif name not in labels:
            with suppress(CellError):  # It is reported when the column is put to use.
                text = TextColumn(cells, options)
                reading = read_measure(name, text.tally, conventions, required=False)
                columns.append(text.numbers(reading))
    return columns


def _is_sum(value: float, others: Floats) -> bool:
    several = np.count_nonzero(np.nan_to_num(others)) > 1
    return bool(several and np.isclose(np.nansum(others), value, rtol=1e-4, atol=0))


def _error(grid: Grid, position: int) -> DataError:
    rest = len(grid.numbers) - position
    way_out = f", or pass {advice('skip_footer', rest)}" if rest <= _LAST_ROWS else ""
    return DataError(
        f"{grid.place(position)} looks like a row of totals, not a unit. "
        f"Remove it{way_out}. If it is a unit, pass --skip-footer 0."
    )
