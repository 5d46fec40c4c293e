"""Columns whose values name things: arms, segments, categories and units."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from optvr.backends.memory.frame import Values
from optvr.core.moments import Ints
from optvr.core.scan import Label
from optvr.core.threads import BLOCK_ROWS, blocks, threaded

_SMALL_RANGE = 16


@dataclass(frozen=True)
class Labels:
    """`codes` indexes `levels`, some of which may not occur. None is the missing level."""

    codes: Ints
    levels: list[Label]


def to_label(value: Any) -> Label:
    """A value as a plain label: whole numbers as ints, text trimmed, blanks as missing."""
    if isinstance(value, str):
        return str(value).strip() or None
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, int):
        return value
    if pd.isna(value) is True:
        return None
    if isinstance(value, float | Decimal):
        return int(value) if float(value).is_integer() and value == int(value) else float(value)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def to_text(label: Label) -> str:
    """A label as SQL engines spell it."""
    return str(label).lower() if isinstance(label, bool) else str(label)


def to_labels(values: Values) -> Labels:
    if isinstance(values, np.ndarray):
        return _from_numpy(values)
    return _from_arrow(values)


def _from_numpy(values: Any) -> Labels:
    if values.dtype.kind == "b":
        return Labels(values.view(np.uint8), [False, True])
    if values.dtype.kind in "iu" and len(values):
        small = _small_integers(values)
        if small:
            return small
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # lists, dicts and other values with no hash
        codes, distinct = pd.factorize(values.astype(str))
    if values.dtype.kind in "iu":
        return Labels(codes, distinct.tolist())
    known: dict[Label, int] = {}
    return Labels(_recode([*distinct, None], known)[codes], list(known))


def _small_integers(values: Ints) -> Labels | None:
    """Arms are mostly 0, 1, 2: such a column is its own code."""
    codes = np.empty(len(values), np.uint8)

    def copy(block: slice) -> int:
        part = values[block]
        codes[block] = part
        return int(np.bitwise_or.reduce(part))  # negative if any is, and no less than the largest

    bounds = list(threaded(copy, blocks(len(values), 8 * BLOCK_ROWS)))
    if min(bounds) < 0 or max(bounds) >= _SMALL_RANGE:
        return None
    return Labels(codes, list(range(max(bounds) + 1)))


def _from_arrow(values: pa.ChunkedArray) -> Labels:
    def encode(block: slice) -> list[pa.DictionaryArray]:
        return values[block].dictionary_encode().chunks

    try:
        parts = [p for ps in threaded(encode, blocks(len(values), 8 * BLOCK_ROWS)) for p in ps]
    except pa.ArrowNotImplementedError:
        return _from_numpy(values.to_numpy())
    known: dict[Label, int] = {}
    tables = [_recode([*part.dictionary.to_pylist(), None], known) for part in parts]

    def codes(place: int) -> Ints:
        indices = parts[place].indices
        if indices.null_count:
            indices = indices.cast(pa.int64()).fill_null(-1)
        return tables[place].take(indices.to_numpy())

    found = list(threaded(codes, range(len(parts))))
    return Labels(np.concatenate(found) if found else np.zeros(0, np.uint8), list(known))


def _recode(values: list[Any], known: dict[Label, int]) -> Ints:
    """The code of each value among the `known` labels, which grow as needed."""
    codes = [known.setdefault(to_label(value), len(known)) for value in values]
    return np.array(codes, dtype=np.min_scalar_type(len(known)))


def first_missing(labels: Labels) -> tuple[int, int] | None:
    """How many rows have no label, and the first of them."""
    if None not in labels.levels:
        return None
    rows = np.flatnonzero(labels.codes == labels.levels.index(None))
    return (len(rows), int(rows[0])) if len(rows) else None
