"""The source for a table in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from optvr.backends.memory.cells import Assignment, assign
from optvr.backends.memory.columns import Columns
from optvr.backends.memory.folds import hashes
from optvr.backends.memory.frame import Frame
from optvr.backends.memory.ordering import Coded
from optvr.backends.memory.products import Products, cross_products
from optvr.core.moments import Floats, Ints
from optvr.core.rows import RowExpr
from optvr.core.scan import Label, Request, Rows, Scan, Table
from optvr.core.threads import BLOCK_ROWS, blocks, threaded
from optvr.inference.request import needed_columns, outcome_columns

T = TypeVar("T")


@dataclass(frozen=True)
class _Layout:
    """How a request maps onto the rows. `place` takes a cell's code to its place in the scan."""

    columns: Columns
    assignment: Assignment
    place: Ints
    dropped: Any

    def kept(self) -> Ints:
        rows = len(self.assignment.codes)
        return np.arange(rows) if self.dropped is None else np.flatnonzero(~self.dropped)

    def rows(self, index: Ints) -> Rows:
        cluster = self.assignment.cluster
        return Rows(
            self.place[self.assignment.codes[index]],
            self.columns.raw_features(index),
            self.columns.raw_responses(index),
            None if cluster is None else cluster[index],
            index,
            tuple(read(index) for read in self.columns.keys),
        )


class MemorySource:
    """Reduces a pandas, polars or Arrow table without copying it."""

    moments_only = None

    def __init__(self, data: Any) -> None:
        self.frame = data if isinstance(data, Frame) else Frame(data)
        self._layouts: dict[Request, _Layout] = {}

    def scan(self, request: Request) -> Scan:
        self._require(request)
        columns = Columns(self.frame, request)
        dropped = columns.incomplete(slice(0, self.frame.rows)) if request.drop_missing else None
        assignment = assign(
            self.frame, request, dropped, columns.shape.shared + columns.shape.terms
        )
        products, units, missing = _reduce(columns, assignment, dropped)
        used = np.flatnonzero(units + missing.sum(axis=1))
        place = np.zeros(len(units), np.int64)
        place[used] = np.arange(len(used))
        self._layouts = {request: _Layout(columns, assignment, place, dropped)}
        tables = (
            _table(products, columns, outcome, used, missing, request.cluster is not None)
            for outcome in range(len(request.outcomes))
        )
        cells = tuple(assignment.cells[code] for code in used)
        return Scan(request, tuple(columns.features), cells, units[used], tuple(tables))

    def _require(self, request: Request) -> None:
        for outcome in request.outcomes:
            self.frame.require(outcome_columns(outcome), f", which metric `{outcome.name}` reads")
        self.frame.require(needed_columns(request))
        if not self.frame.rows:
            raise self.frame.error("The table has no rows, so every arm is empty.")

    def _layout(self, scan: Scan) -> _Layout:
        if scan.request not in self._layouts:
            self.scan(scan.request)
        return self._layouts[scan.request]

    def sample(self, scan: Scan, limit: int | None) -> Rows:
        layout = self._layout(scan)
        index = layout.kept()
        keys = [
            hashes(labels.levels, scan.request.seed)[labels.codes[index]]
            for labels in layout.assignment.identities
        ]
        if limit is not None and len(index) > limit:
            # The hash's leading digits decide the fold, and its last ones the sample.
            rng = np.random.default_rng(scan.request.seed)
            luck = (keys[0] % 2**28) / 2**28 if keys else rng.random(len(index))
            chosen = (
                luck < _sampling_rates(scan, limit)[layout.place[layout.assignment.codes[index]]]
            )
            index, keys = index[chosen], [key[chosen] for key in keys]
        return layout.rows(index[np.lexsort(keys[::-1])] if keys else index)

    def reduce(self, scan: Scan, reducer: Callable[[Rows], T]) -> Iterator[T]:
        layout = self._layout(scan)
        index, cluster = layout.kept(), layout.assignment.cluster
        cuts: Any = np.arange(0, len(index), 2 * BLOCK_ROWS)
        if cluster is not None:
            index = index[np.argsort(cluster[index], kind="stable")]
            cuts = np.unique(np.searchsorted(cluster[index], cluster[index[cuts]]))
        return threaded(lambda part: reducer(layout.rows(part)), np.split(index, cuts[1:]))

    def locate_missing(self, scan: Scan, outcome: int, arms: list[Label]) -> tuple[RowExpr, str]:
        """A response that some row of these arms lacks, and the first such row."""
        layout, everything = self._layout(scan), slice(0, self.frame.rows)
        cells = layout.assignment.cells
        compared = np.array([cell.arm in arms for cell in cells])[layout.assignment.codes]
        for expr in scan.request.outcomes[outcome].responses:
            lacking = compared & ~np.isfinite(layout.columns.responses[expr](everything))
            if lacking.any():
                break
        place = self.frame.locate(int(lacking.argmax()))
        return expr, f"{place} of {self.frame.title}" if self.frame.title else place


def _reduce(columns: Columns, assignment: Assignment, dropped: Any) -> tuple[Products, Ints, Ints]:
    """The products, and each cell's count of units and, for each outcome, of missing units."""
    ordering, cells, shape = assignment.ordering, len(assignment.cells), columns.shape
    count = cells if dropped is None else 2 * cells
    if dropped is not None:  # they go to a second set of cells, which is only counted
        codes = ordering.codes + cells * dropped.astype(np.int64)
        ordering = Coded(codes.astype(np.min_scalar_type(count)), count)
    if assignment.cluster is None:
        products = cross_products(columns.fill, ordering, shape)
        units, missing = products.wide[:, 0, 0].astype(np.int64), products.missing
    else:
        products = _cluster_products(columns, ordering.codes, count, assignment.cluster)
        units = np.bincount(ordering.codes, minlength=count)
        missing = products.missing
        if missing.any():
            missing = cross_products(columns.fill, ordering, shape).missing
    if dropped is not None:
        missing = np.repeat(units[cells:, None], len(shape.groups), axis=1)
    return products, units[:cells], missing


def _cluster_products(columns: Columns, codes: Ints, cells: int, cluster: Ints) -> Products:
    """Total each cluster's rows within each cell, and reduce the totals, with the size first."""
    member, keys = pd.factorize(cluster.astype(np.int64) * cells + codes)
    shape = columns.shape

    def block_totals(block: slice) -> tuple[Ints, Floats]:
        values = np.ones((1 + shape.shared + shape.terms, block.stop - block.start))
        with np.errstate(all="ignore"):
            columns.fill(block, None, values[1:])
        local, present = pd.factorize(member[block])
        return present, np.array([np.bincount(local, line) for line in values])

    totals = np.zeros((1 + shape.shared + shape.terms, len(keys)))
    for present, sums in threaded(block_totals, blocks(len(codes))):
        with np.errstate(all="ignore"):
            totals[:, present] += sums

    def fill(block: slice, order: Ints, out: Floats) -> None:
        out[:] = totals[:, block][:, order]

    return cross_products(fill, Coded(keys % cells, cells), replace(shape, shared=shape.shared + 1))


def _table(
    products: Products, columns: Columns, outcome: int, used: Ints, missing: Ints, clustered: bool
) -> Table:
    shape = replace(columns.shape, shared=columns.shape.shared + clustered)
    moments, terms = products.moments(shape, outcome).at(used), shape.groups[outcome]
    if clustered:
        moments = moments.columns(np.roll(np.arange(moments.mean.shape[-1]), -1))
    low, high = products.low[used][:, terms], products.high[used][:, terms]
    return Table(columns.origin(outcome), moments, low, high, missing[used, outcome])


def _sampling_rates(scan: Scan, limit: int) -> Floats:
    """For each cell, the share of rows to take: small arms whole, the rest in equal numbers."""
    arm = pd.factorize(np.array([repr(cell.arm) for cell in scan.cells]))[0]
    sizes = np.bincount(arm, scan.units)
    ranked = np.sort(sizes)
    quotas = (limit - (np.cumsum(ranked) - ranked)) / np.arange(len(ranked), 0, -1)
    return (quotas.max() / np.maximum(sizes, 1))[arm]
