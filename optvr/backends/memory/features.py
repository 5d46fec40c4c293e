"""Covariates as they come, turned into numeric features."""

import numpy as np

from optvr.backends.memory.labels import Labels
from optvr.backends.memory.table import Index, Reader, TypedTable
from optvr.core.columns.labels import to_key
from optvr.core.errors import DataError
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


def to_features(table: TypedTable, name: str) -> dict[Feature, Reader]:
    measure = table.covariate(name)
    if measure is None:
        return _category(name, table.labels(name))
    read = measure.read
    origin = origin_of(read, table.rows)
    value = Feature(name, "value", origin=origin)
    if _complete(table, name, read):
        return {value: read}

    def filled(index: Index) -> Floats:
        values = read(index)
        return np.where(np.isnan(values), origin, values)

    return {value: filled, Feature(name, "missing"): lambda i: np.isnan(read(i)).astype(np.float64)}


def to_keys(table: TypedTable, name: str) -> Reader:
    labels = table.labels(name)
    keys = level_keys(None if level is None else to_key(level) for level in labels.levels)
    return lambda index: keys[labels.codes[index]]


def _complete(table: TypedTable, name: str, read: Reader) -> bool:
    def finite(block: slice) -> bool:
        return bool(np.isfinite(read(block)).all())

    if all(list(threaded(finite, blocks(table.rows, 8 * BLOCK_ROWS)))):
        return True
    infinite = np.flatnonzero(np.isinf(read(slice(0, table.rows))))
    if len(infinite):
        raise DataError(
            f"Covariate `{name}` is infinite in {len(infinite):,} rows, first at "
            f"{table.frame.place(int(infinite[0]))}. Correct those values, or leave them empty."
        )
    return False


def _category(name: str, labels: Labels) -> dict[Feature, Reader]:
    codes = {to_key(level): code for code, level in enumerate(labels.levels) if level is not None}
    wanted = {Feature(name, "level", key): codes[key] for key in choose_levels(labels.tally())}
    if len(labels.missing_rows()):
        wanted[Feature(name, "missing")] = labels.levels.index(None)

    def indicator(code: int) -> Reader:
        return lambda index: (labels.codes[index] == code).astype(np.float64)

    return {feature: indicator(code) for feature, code in wanted.items()}
