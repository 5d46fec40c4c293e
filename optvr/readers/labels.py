"""Columns that name things: arms, units, clusters, strata, segments and folds."""

from __future__ import annotations

import unicodedata
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from optvr.readers.grid import CellError, is_text, mask_of, trim

# Up to 15 digits are exact in a float. `1.000` is left out, since it may be a thousand.
_WHOLE = r"^(0|-?[1-9][0-9]{0,14})([.,](0|00|0{4,}))?$"
_NO_BREAK_SPACE = "[\u00a0\u2007\u202f]"
_ROUNDED_BY_SPREADSHEET = r"^[1-9][.,][0-9]{1,5}E\+(1[1-9]|[2-9][0-9])$"


def to_labels(cells: pa.ChunkedArray) -> Any:
    """Numbers where that merges no two labels, else text. Only an empty cell is missing."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_decimal(cells.type) or (pa.types.is_integer(cells.type) and cells.null_count):
        cells = cells.cast(pa.string())
    if not is_text(cells):
        return cells.to_pandas(date_as_object=False)
    text = to_text(cells)
    if _all_plain_integers(text):
        return text.cast(pa.int64()).to_pandas()
    distinct = pc.unique(text).drop_null()
    if mask_of(pc.match_substring_regex(distinct, _WHOLE)).all():
        whole = pc.replace_substring_regex(distinct, "[.,]0+$", "").cast(pa.int64())
        return pc.take(whole, pc.index_in(text, distinct)).to_pandas()
    if all(_survives_as_float(label.as_py()) for label in distinct):
        return text.cast(pa.float64()).to_pandas()
    for label in distinct.filter(pc.match_substring_regex(distinct, _ROUNDED_BY_SPREADSHEET))[:1]:
        raise CellError(
            label.as_py(),
            "is a long id that a spreadsheet has rounded, so different ids now look the same. "
            "Export the column again, as text.",
        )
    return text.to_pandas()


def to_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Trimmed text with accents composed and plain spaces, and null for an empty cell."""
    text = trim(cells)
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        distinct = pc.unique(text).drop_null()
        spaced = pc.replace_substring_regex(distinct, _NO_BREAK_SPACE, " ")
        composed = [unicodedata.normalize("NFC", label) for label in spaced.to_pylist()]
        text = pc.take(pa.array(composed, text.type), pc.index_in(text, distinct))
    return pc.if_else(pc.equal(text, ""), pa.scalar(None, text.type), text)


def _all_plain_integers(text: pa.ChunkedArray) -> bool:
    """The common case of `_WHOLE`, which a column of ids passes without hashing or matching."""
    if not pc.all(pc.ascii_is_decimal(text)).as_py():
        return False
    length = pc.binary_length(text)
    padded = pc.and_(pc.starts_with(text, "0"), pc.greater(length, 1))
    return pc.max(length).as_py() <= 15 and not pc.any(padded).as_py()


def _survives_as_float(text: str) -> bool:
    try:
        value = float(text)
    except ValueError:
        return False
    return abs(value) < 1e15 and text != "-0" and text in (repr(value), f"{value:.0f}")
