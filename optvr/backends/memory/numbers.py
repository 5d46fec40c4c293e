"""Columns as float64, converted a block at a time."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from optvr.backends.memory.frame import Frame, Values
from optvr.backends.memory.labels import to_labels
from optvr.backends.words import BLANKS, are_slips
from optvr.core.moments import Floats, Ints

Index = slice | Ints
Reader = Callable[[Index], Floats]

_SECONDS_A_DAY = 86_400
_TICKS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_WORDS = {"true": 1.0, "false": 0.0}


def to_numbers(frame: Frame, name: str, *, or_category: bool = False) -> Reader | None:
    """A reader of the column, with NaN where it is missing, and times in days.

    With `or_category`, a column of text or a declared category gives None.
    """
    values = frame.values(name)
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return lambda index: values[index].astype(np.float64, copy=False)
    if isinstance(values, pa.ChunkedArray):
        if pa.types.is_dictionary(values.type) and or_category:
            return None
        per_day = _ticks_per_day(values.type)
        if per_day:
            return lambda index: _floats(_ticks(_take(values, index))) / per_day
        if _is_numeric(values.type):
            return lambda index: _floats(_take(values, index))
    return _from_objects(frame, name, values, or_category)


def _take(values: pa.ChunkedArray, index: Index) -> pa.ChunkedArray:
    return values[index] if isinstance(index, slice) else values.take(index)


def _floats(values: pa.ChunkedArray) -> Floats:
    if pa.types.is_decimal(values.type):  # Arrow's direct cast can miss the nearest float
        values = values.cast(pa.string())
    return np.asarray(values.cast(pa.float64(), safe=False).to_numpy())


def _ticks(values: pa.ChunkedArray) -> pa.ChunkedArray:
    return values.cast(pa.int32() if values.type.bit_width == 32 else pa.int64())


def _ticks_per_day(kind: pa.DataType) -> float | None:
    if pa.types.is_date(kind):
        return 1 if pa.types.is_date32(kind) else _SECONDS_A_DAY * 1e3
    timed = pa.types.is_timestamp(kind) or pa.types.is_duration(kind) or pa.types.is_time(kind)
    return _SECONDS_A_DAY * _TICKS[kind.unit] if timed else None


def _is_numeric(kind: pa.DataType) -> bool:
    tests = ("is_integer", "is_floating", "is_decimal", "is_boolean", "is_null")
    return any(getattr(pa.types, test)(kind) for test in tests)


def _from_objects(frame: Frame, name: str, values: Values, or_category: bool) -> Reader | None:
    """Text or Python objects. Mostly numbers with a few words is a fault, not a category."""
    if isinstance(values, np.ndarray) and _all_numbers(values):
        floats = np.where(pd.isna(values), np.nan, values).astype(np.float64)
        return floats.__getitem__
    labels = to_labels(values)
    parsed = [_parse(level) for level in labels.levels]
    table = np.array([np.nan if number is None else number for number in parsed])
    counts = np.bincount(labels.codes, minlength=len(table))
    is_word = np.array([number is None for number in parsed])
    words = int(counts[is_word].sum())
    if not words:
        return lambda index: table[labels.codes[index]]
    if or_category and not _stray(counts[is_word], counts[~np.isnan(table)]):
        return None
    row = int(np.argmax(is_word[labels.codes]))
    more = f", and {words - 1:,} more rows hold text" if words > 1 else ""
    way_out = (
        f"declare it a category (a category dtype, or --categories {name})"
        if or_category
        else f'compare it with text in the spec, as in {name} == "..."'
    )
    raise frame.error(
        f"Column `{name}` must hold numbers, but {frame.locate(row)} holds "
        f"{labels.levels[labels.codes[row]]!r}{more}. Correct or empty such cells, or {way_out}."
    )


def _all_numbers(values: Any) -> bool:
    kinds = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
    return pd.api.types.infer_dtype(values, skipna=True) in kinds


def _stray(words: Ints, numbers: Ints) -> bool:
    """Each array holds the count of each distinct value."""
    distinct = (int(np.count_nonzero(counts)) for counts in (words, numbers))
    return are_slips(int(words.sum()), int(numbers.sum()), *distinct)


def _parse(label: Any) -> float | None:
    if label is None:
        return np.nan
    if isinstance(label, Real | Decimal):
        return float(label)
    text = label.lower()
    if text in _WORDS or text in BLANKS:
        return _WORDS.get(text, np.nan)
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return _parse_date(label)


def _parse_date(text: str) -> float | None:
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() / _SECONDS_A_DAY
