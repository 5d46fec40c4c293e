"""Sums of the powers of residuals, up to the third, which show their skewness.

A residual's weights are known only after the fit, so these take a pass of their own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Ints
from optvr.core.scan import Rows, Scan
from optvr.core.source import Source
from optvr.learners.model import Inputs, Model, Terms, cluster_totals

# The exponents of a cluster's size, of its residual and of its g. A unit has the size 1.
POWERS = [exponents for exponents in product(range(4), repeat=3) if sum(exponents) <= 3]
_EXPONENTS = np.transpose(POWERS)


class Residuals(NamedTuple):
    """A residual and a g for each row, as weighted sums of some `columns` of a model.

    Those belong to its `target`. `groups` gives each cell of the scan a place in `weights`, or -1,
    and is the same throughout a segment's arm. `weights` is by (group, residual or g, column), and
    has a constant after the columns.
    """

    target: int
    columns: Ints
    groups: Ints
    weights: Floats


@dataclass(frozen=True)
class PowerReducer:
    """For each model's residuals in turn, the sums of `POWERS` by cell of the scan.

    Only their totals over a segment, stratum and arm have a meaning.
    """

    residuals: Mapping[Model, Sequence[Residuals]]

    @property
    def has_models(self) -> bool:
        return any(model.outputs for model in self.residuals)

    def __call__(self, rows: Rows) -> list[Floats]:
        sums = []
        for model, several in self.residuals.items():
            index, places, columns = model.columns(rows)
            if rows.cluster is not None:
                places, columns = cluster_totals(rows.cluster[index], places, columns)
            sizes = None if rows.cluster is None else columns[-1]
            sums += [_power_sums(one, model.cells[places], columns, sizes) for one in several]
        return sums


def power_sums(source: Source, scan: Scan, reducer: PowerReducer) -> list[Floats]:
    return reduce(lambda a, b: list(map(np.add, a, b)), source.reduce(scan, reducer))


def without_model(scan: Scan, outcomes: Sequence[int]) -> Model:
    """A model with no outputs, whose columns are the features and these outcomes' terms."""
    inputs, cells = Inputs(np.array([f.origin for f in scan.features]), (), False), len(scan.cells)
    terms = [Terms(k, scan.tables[k].origin, scan.request.outcomes[k].factors) for k in outcomes]
    return Model(inputs, terms, np.arange(cells), np.zeros(cells, int), [None], ())


def _power_sums(residuals: Residuals, cells: Ints, columns: Floats, sizes: Floats | None) -> Floats:
    """`columns` has a line of values for each of a model's columns, over rows in these cells."""
    sums = np.zeros((len(residuals.groups), len(POWERS)))
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    is_read = residuals.weights[..., :-1].any(axis=(0, 1))
    read, weights = residuals.columns[is_read], residuals.weights[..., :-1][..., is_read]
    for start, stop in pairwise([*starts, len(cells)]):
        if (group := residuals.groups[cells[start]]) >= 0:
            size = np.ones(1) if sizes is None else sizes[start:stop]
            values = weights[group] @ columns[read, start:stop]
            values += residuals.weights[group, :, -1:] * size
            of_size, of_residual, of_g = map(_powers_of, (size, *values))
            if sizes is None:
                products = np.broadcast_to(of_residual @ of_g.T, (4, 4, 4))
            else:
                products = (of_size[:, None] * of_residual) @ of_g.T
            sums[cells[start]] = products[*_EXPONENTS]
    return sums


def _powers_of(x: Floats) -> Floats:
    return np.array([np.ones_like(x), x, square := x * x, square * x])
