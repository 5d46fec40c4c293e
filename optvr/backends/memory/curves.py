"""Quantile functions of a table in memory."""

from collections.abc import Iterator

import numpy as np

from optvr.backends.memory.expressions import to_reader
from optvr.backends.memory.table import TypedTable
from optvr.core.columns.labels import keys_of
from optvr.core.curves import WEIGHTED_SLACK, Curve, CurveRequest, step_of
from optvr.core.moments import Floats, Ints
from optvr.core.scan import Group


def find_curves(table: TypedTable, request: CurveRequest) -> Iterator[Group]:
    rows = _rows(table, request)
    weights = _weights(table, request, rows) if request.strata else None
    codes, groups = table.groups(request.groups)
    codes = codes[rows]
    sizes = np.bincount(codes, weights, len(groups))
    if request.events:
        owners, values = table.frame.events[request.events].among(rows, table.rows)
        codes, weights = codes[owners], None if weights is None else weights[owners]
    else:
        values = to_reader(request.value, table)(rows)
    order = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes, minlength=len(groups)))
    for labels, size, own in zip(groups, sizes, np.split(order, ends[:-1]), strict=True):
        if curve := _curve(
            values[own], None if weights is None else weights[own], request.level, size
        ):
            yield Group(labels, keys_of(labels), curve)


def _rows(table: TypedTable, request: CurveRequest) -> Ints:
    is_kept = to_reader(request.kept, table)(slice(0, table.rows)) == 1
    if request.variant:
        arms = table.labels(request.variant)
        keys = keys_of(arms.levels)
        is_kept &= np.array([k is not None and k in (request.arms or [k]) for k in keys])[
            arms.codes
        ]
    return np.flatnonzero(is_kept)


def _weights(table: TypedTable, request: CurveRequest, rows: Ints) -> Floats:
    def sizes(names: tuple[str, ...]) -> Ints:
        codes = table.groups(names)[0][rows]
        return np.bincount(codes)[codes]

    whole = sizes(tuple(n for n in (*request.groups, *request.strata) if n != request.variant))
    arm = sizes((*request.groups, *request.strata))
    return 1 - arm / whole if request.by_precision else np.where(arm < whole, whole / arm, 0)


def _curve(values: Floats, weights: Floats | None, level: float, everyone: float) -> Curve | None:
    is_used = np.isfinite(values) & (True if weights is None else weights > 0)
    if not is_used.any():
        return None
    if weights is None:
        distinct, ties = np.unique(values[is_used], return_counts=True)
        masses, slack = ties.astype(np.float64), 1.0
    else:
        distinct, places, ties = np.unique(values[is_used], return_inverse=True, return_counts=True)
        masses = np.bincount(places, weights[is_used]).astype(np.float64)
        slack = WEIGHTED_SLACK
    upto, ranks = masses.cumsum(), ties.cumsum()
    total, count = upto[-1], ranks[-1]
    reached, before = ((own - total * (level * slack)) / total for own in (upto, upto - masses))
    is_kept = step_of(reached, count, level) > step_of(before, count, level)
    is_kept[[0, -1]] = True
    columns = distinct, reached, masses / total, ties, ranks
    return Curve.of(level, np.array([own[is_kept] for own in columns]), float(total / everyone))
