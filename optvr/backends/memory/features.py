"""Covariates as they come, turned into numeric features."""

from __future__ import annotations

import numpy as np

from optvr.backends.memory.frame import Frame
from optvr.backends.memory.labels import Labels, to_labels, to_text
from optvr.backends.memory.numbers import Index, Reader, to_numbers
from optvr.core.moments import Floats
from optvr.core.scan import Feature, choose_levels, level_keys
from optvr.core.threads import BLOCK_ROWS, blocks, threaded

_PROBE_ROWS = 1024


def origin_of(read: Reader, rows: int) -> float:
    """A typical value to measure from; 0 where that loses no precision, which saves a step."""
    probe = _finite(read(np.arange(0, rows, max(1, rows // _PROBE_ROWS))))
    if len(probe) < _PROBE_ROWS // 32 and rows > 2 * _PROBE_ROWS:
        probe = _finite(read(slice(0, rows)))
    if not len(probe):
        return 0.0
    middle = float(np.partition(probe, len(probe) // 2)[len(probe) // 2])
    return middle if abs(middle) > 16 * np.abs(probe - middle).mean() else 0.0


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def to_features(frame: Frame, name: str) -> dict[Feature, Reader]:
    read = to_numbers(frame, name, or_category=True)
    if read is None:
        return _category(name, to_labels(frame.values(name)))
    origin = origin_of(read, frame.rows)
    value = Feature(name, "value", origin=origin)
    if _complete(frame, name, read):
        return {value: read}

    def filled(index: Index) -> Floats:
        values = read(index)
        return np.where(np.isnan(values), origin, values)

    return {value: filled, Feature(name, "missing"): lambda i: np.isnan(read(i)).astype(np.float64)}


def to_keys(frame: Frame, name: str) -> Reader:
    labels = to_labels(frame.values(name))
    keys = level_keys(None if level is None else to_text(level) for level in labels.levels)
    return lambda index: keys[labels.codes[index]]


def _complete(frame: Frame, name: str, read: Reader) -> bool:
    def finite(block: slice) -> bool:
        return bool(np.isfinite(read(block)).all())

    if all(list(threaded(finite, blocks(frame.rows, 8 * BLOCK_ROWS)))):
        return True
    infinite = np.flatnonzero(np.isinf(read(slice(0, frame.rows))))
    if len(infinite):
        raise frame.error(
            f"Covariate `{name}` is infinite in {len(infinite):,} rows, first at "
            f"{frame.locate(int(infinite[0]))}. Correct those values, or leave them empty."
        )
    return False


def _category(name: str, labels: Labels) -> dict[Feature, Reader]:
    counts = np.bincount(labels.codes, minlength=len(labels.levels))
    codes = {to_text(level): code for code, level in enumerate(labels.levels) if level is not None}
    chosen = choose_levels({text: int(counts[code]) for text, code in codes.items()})
    wanted = {Feature(name, "level", text): codes[text] for text in chosen}
    if None in labels.levels and counts[labels.levels.index(None)]:
        wanted[Feature(name, "missing")] = labels.levels.index(None)

    def indicator(code: int) -> Reader:
        return lambda index: (labels.codes[index] == code).astype(np.float64)

    return {feature: indicator(code) for feature, code in wanted.items()}
