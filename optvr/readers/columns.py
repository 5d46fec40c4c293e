"""From cells to typed columns: numbers, booleans, dates or text."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optvr.readers.dates import looks_like_date, to_dates
from optvr.readers.dialect import encoding_advice
from optvr.readers.grid import CellError, Grid, is_text, trim
from optvr.readers.labels import to_labels, to_text
from optvr.readers.numerals import Numeral, evident_marks, parse_numeral, to_numbers
from optvr.readers.options import ReadOptions, advice

_MISSING_WORDS = ("", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat")
MISSING = (*_MISSING_WORDS, "null", "(null)", "none", "nil", "\\n")
_TRUE = ("true", "yes", "t", "y", "wahr", "vrai", "verdadero", "vero")
_FALSE = ("false", "no", "f", "n", "falsch", "faux", "falso")
BOOLEANS = dict.fromkeys(_TRUE, 1.0) | dict.fromkeys(_FALSE, 0.0)

_SURE_POINT = r"\.[0-9]{0,2}$|\.[0-9]{4}|^[-+]?(0?|[0-9]{4,})\."
_EVIDENCE_ROWS = 2000


def to_columns(grid: Grid, labels: Collection[str], options: ReadOptions) -> dict[str, Any]:
    """Each of the grid's columns as something that pandas takes for a column."""
    verbatim = {*labels, *options.categories}
    typist = _Typist(grid, options, [name for name in grid.columns if name not in verbatim])
    columns = {}
    for name, cells in grid.columns.items():
        with _pointing_at(grid, name):
            if grid.encoding_guessed and is_text(cells):
                _require_ascii(cells)
            if name in labels:
                columns[name] = to_labels(cells)
            elif name in options.categories:
                columns[name] = to_text(cells.cast(pa.string())).to_pandas().astype("category")
            else:
                columns[name] = typist.convert(cells)
    return columns


@dataclass
class _Typist:
    """Types the columns of one file, which share a decimal mark."""

    grid: Grid
    options: ReadOptions
    measures: Collection[str]

    def convert(self, cells: pa.ChunkedArray) -> Any:
        if pa.types.is_decimal(cells.type):
            return cells.cast(pa.string()).cast(pa.float64()).to_pandas()
        if not is_text(cells):
            return cells.to_pandas(date_as_object=False)
        if (numbers := self._plain_numbers(cells)) is not None:
            return numbers
        present = _without_missing(cells)
        if (numbers := self._plain_numbers(present)) is not None:
            return numbers
        if (dates := _iso_dates(present)) is not None:
            return dates
        converted = self._by_distinct_value(present)
        return to_text(cells).to_pandas() if converted is None else converted

    def _plain_numbers(self, cells: pa.ChunkedArray) -> Any:
        """The fast way, for a column whose every cell is a number as a program writes it."""
        if self.options.decimal == ",":
            return None
        try:
            cells[:100].cast(pa.float64())  # A cast is slow to fail on a long column.
            numbers = cells.cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        sure = self.options.decimal or _any_match(cells[:_EVIDENCE_ROWS], _SURE_POINT)
        if sure or not pc.any(pc.match_substring(cells, ".")).as_py():
            return numbers.to_numpy()
        return None

    def _by_distinct_value(self, cells: pa.ChunkedArray) -> Any:
        """Numbers, booleans or dates if the column is mostly that, else None."""
        tally = pc.value_counts(cells.drop_null())
        texts = tally.field("values").to_pylist()
        counts = dict(zip(texts, tally.field("counts").to_pylist(), strict=True))
        codes = pc.index_in(cells, tally.field("values")).fill_null(len(texts)).to_numpy()
        numerals = {text: numeral for text in texts if (numeral := parse_numeral(text))}
        truths = _truths([text for text in texts if text not in numerals])
        if _mostly({*numerals, *truths}, counts):
            known = truths | to_numbers(numerals, self.options.decimal, self._usual_mark(numerals))
            values = [known.get(text, text) for text in texts]
            if len(known) < len(texts):
                return pd.Series(np.array([*values, np.nan], dtype=object)[codes], dtype=object)
            plain = np.array([*values, np.nan])[codes]
            return plain if numerals or cells.null_count else plain.astype(bool)
        dated = [text for text in texts if looks_like_date(text)]
        if not _mostly(set(dated), counts):
            return None
        dates = to_dates(dated, self.options.date_order)
        for text in texts:
            if text not in dates:
                raise CellError(
                    text,
                    "is not a date, as most of the column is. Correct or empty the cell, or read "
                    f"the column as categories with {advice('categories', 'COLUMN')}.",
                )
        return np.array([*(dates[text] for text in texts), None], dtype="datetime64[us]")[codes]

    def _usual_mark(self, numerals: Mapping[str, Numeral]) -> str | None:
        """The decimal mark for a column that has only the likes of 1.234 or 1,234 to go by."""
        doubtful = [text for text, numeral in numerals.items() if numeral.ambiguous]
        if not doubtful or len(self._marks) > 1:
            return None
        if self._marks:
            return next(iter(self._marks))
        if self.grid.delimiter == ";" or any("," in text for text in doubtful):
            return None
        # 987 beside 1.234 is how counts look with their thousands grouped.
        whole = any(re.fullmatch(r"-?[1-9]\d{1,2}", text) for text in numerals)
        return None if whole and self.grid.delimiter != "," else "."

    @cached_property
    def _marks(self) -> set[str]:
        marks: set[str] = set()
        for cells in filter(is_text, (self.grid.columns[name] for name in self.measures)):
            texts = pc.unique(_without_missing(cells[:_EVIDENCE_ROWS])).drop_null().to_pylist()
            numerals = [numeral for text in texts if (numeral := parse_numeral(text))]
            if len(numerals) == len(texts):
                marks |= evident_marks(numerals)
        return marks


@contextmanager
def _pointing_at(grid: Grid, column: str) -> Iterator[None]:
    try:
        yield
    except CellError as error:
        raise grid.fault(column, error.value, error.problem) from None


def _require_ascii(cells: pa.ChunkedArray) -> None:
    for cell in cells.filter(pc.invert(pc.string_is_ascii(cells)))[:1]:
        raise CellError(
            trim(cell).as_py(), f"is only a guess: the file is not UTF-8. {encoding_advice()}"
        )


def _without_missing(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    text = trim(cells)
    missing = pc.is_in(pc.ascii_lower(text), pa.array(MISSING, text.type))
    return pc.if_else(missing, pa.scalar(None, text.type), text)


def _any_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _iso_dates(cells: pa.ChunkedArray) -> Any:
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            kind = pa.timestamp("us", zone)
            cells[:100].cast(kind)
            return cells.cast(kind).cast(pa.timestamp("us")).to_numpy()
    return None


def _truths(words: Collection[str]) -> dict[str, float]:
    """The words that are booleans. F beside M is a sex, and NO beside SE a country."""
    truths = {word: BOOLEANS[word.lower()] for word in words if word.lower() in BOOLEANS}
    spelled = {word.lower() for word in truths}
    pairs = ({"t", "f"}, {"y", "n"}, {"yes", "no"})
    if len(truths) == len(words) and (spelled in pairs or spelled in ({"yes"}, {"no"})):
        return truths
    return {word: value for word, value in truths.items() if len(word) > 3}


def _mostly(chosen: Collection[str], counts: Mapping[str, int]) -> bool:
    """Whether half the cells are among `chosen`, or the rest are one or two placeholders."""
    others = len(counts) - len(chosen)
    half = 2 * sum(counts[text] for text in chosen) >= sum(counts.values())
    return bool(chosen) and (half or others <= 2 < len(chosen))
