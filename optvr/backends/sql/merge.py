"""Merging scans of disjoint sets of units, whose origins may differ."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from optvr.backends.sql.decode import settled
from optvr.core.moments import Floats, Moments
from optvr.core.request import Outcome
from optvr.core.scan import Cell, Feature, Scan, Table


def merge_scans(scans: Sequence[Scan]) -> Scan:
    """One scan, with its cells in order and each cell once. Features differ in origin at most."""
    base = _with_best_origins(scans)
    parts = [_rebased(scan, base) for scan in scans]
    places: dict[Cell, list[int]] = defaultdict(list)
    for place, cell in enumerate(cell for scan in parts for cell in scan.cells):
        places[cell].append(place)
    cells = tuple(sorted(places, key=repr))
    groups = [places[cell] for cell in cells]
    units = np.concatenate([scan.units for scan in parts])
    tables = tuple(
        settled(_merged(same, groups), len(base.features))
        for same in zip(*(scan.tables for scan in parts), strict=True)
    )
    return Scan(base.request, base.features, cells, _summed(units, groups), tables)


def _with_best_origins(scans: Sequence[Scan]) -> Scan:
    """The largest scan. Each covariate's origin is from the scan that has most values of it."""
    largest = max(scans, key=lambda scan: scan.units.sum())
    features = tuple(
        max(scans, key=lambda scan: _values_of(scan, feature.column)).features[i]
        for i, feature in enumerate(largest.features)
    )
    return replace(largest, features=features)


def _values_of(scan: Scan, column: str) -> int:
    moments = scan.tables[0].moments
    gaps = [i for i, f in enumerate(scan.features) if f == Feature(column, "missing")]
    return round(scan.units.sum() - (moments.n @ moments.mean[:, gaps]).sum())


def _rebased(scan: Scan, base: Scan) -> Scan:
    tables = tuple(
        _moved(scan, outcome, table, base.features, target.origin)
        for outcome, table, target in zip(
            scan.request.outcomes, scan.tables, base.tables, strict=True
        )
    )
    return replace(scan, features=base.features, tables=tables)


def _moved(
    scan: Scan, outcome: Outcome, table: Table, features: tuple[Feature, ...], origin: Floats
) -> Table:
    """The table as it would be had it been measured from other origins."""
    if features == scan.features and np.array_equal(origin, table.origin):
        return table
    first, last = len(features), len(features) + len(outcome.factors)
    # Over the features, the terms and a last column that is 1 on a unit.
    matrix = np.eye(last + 1)
    for i, (old, new) in enumerate(zip(scan.features, features, strict=True)):
        if (gap := old.origin - new.origin) and _values_of(scan, old.column):
            # A missing value stays at the origin: new = old + gap * (1 - missing).
            matrix[i, last] = gap
            matrix[i, features.index(Feature(old.column, "missing"))] = -gap
    matrix[first:last, first:] = _expansion(outcome, table.origin - origin)

    n, ones = table.moments.n, np.ones_like(table.moments.n)
    if scan.request.cluster is None:
        moments, largest = table.moments.transform(matrix[:last, :last], matrix[:last, last]), ones
    else:
        moments, largest = table.moments.transform(matrix), scan.units - n + 1
    # The extremes of a product cannot be moved exactly, so these may be wider than the truth.
    ends = np.stack([np.c_[table.low, ones], np.c_[table.high, largest]])
    reach = ends[:, :, None, :] * matrix[first:last, first:]
    moments = moments._replace(mean=moments.mean * (n > 0)[:, None])
    return Table(origin, moments, reach.min(0).sum(-1), reach.max(0).sum(-1), table.missing)


def _expansion(outcome: Outcome, gap: Floats) -> Floats:
    """Each new term in the old ones and 1: the product of (old[j] + gap[j]), multiplied out."""
    places = {tuple(sorted(factors)): k for k, factors in enumerate(outcome.factors)}
    places[()] = len(outcome.factors)
    matrix = np.zeros((len(outcome.factors), len(outcome.factors) + 1))
    for k, factors in enumerate(outcome.factors):
        for kept in product([True, False], repeat=len(factors)):
            term = tuple(sorted(j for j, keep in zip(factors, kept, strict=True) if keep))
            rest = prod(gap[j] for j, keep in zip(factors, kept, strict=True) if not keep)
            matrix[k, places[term]] += rest
    return matrix


def _summed(values: np.ndarray, groups: list[list[int]]) -> np.ndarray:
    return np.array([values[group].sum() for group in groups])


def _merged(tables: Sequence[Table], groups: list[list[int]]) -> Table:
    moments = Moments(*map(np.concatenate, zip(*(t.moments for t in tables), strict=True)))
    low, high = np.concatenate([t.low for t in tables]), np.concatenate([t.high for t in tables])
    filled = [[i for i in group if moments.n[i]] or group for group in groups]
    return Table(
        tables[0].origin,
        Moments.stack([moments.at(g[0]) if len(g) == 1 else moments.at(g).total() for g in filled]),
        np.array([low[group].min(axis=0) for group in filled]),
        np.array([high[group].max(axis=0) for group in filled]),
        _summed(np.concatenate([t.missing for t in tables]), groups),
    )
