"""Fitted models, applied out of fold to batches of rows and reduced to moments on the spot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.scan import Rows, Scan
from optvr.core.source import Source
from optvr.learners.base import FoldModel, Output


class Terms(NamedTuple):
    """How one metric's terms are made from a scan's rows."""

    outcome: int
    origin: Floats
    factors: tuple[tuple[int, ...], ...]

    def of(self, rows: Rows, index: Ints) -> Floats:
        """The terms on the rows at `index`, one term a line."""
        centred = rows.responses[self.outcome].T.take(index, axis=1) - self.origin[:, None]
        return np.array([centred[list(parts)].prod(axis=0) for parts in self.factors])


@dataclass(frozen=True)
class Inputs:
    """How a model reads a scan's rows. With `keyed`, the rows' keys follow their features.

    `fills` lists each (value, its missing indicator, the number to put in).
    """

    origin: Floats
    fills: Sequence[tuple[int, int, float]]
    keyed: bool

    def of(self, rows: Rows, index: Ints) -> Floats:
        x = rows.features.T.take(index, axis=1)
        for value, indicator, fill in self.fills:
            x[value, x[indicator] == 1] = self.origin[value] + fill
        return (np.vstack([x, *(keys[index] for keys in rows.keys)]) if self.keyed else x).T


@dataclass(frozen=True, eq=False)
class Model:
    """The folds' models of some targets. A fold with nothing to add has None.

    `cells` are the scan's that it serves, in order of fold, and `folds` has the fold of each.
    """

    inputs: Inputs
    terms: Sequence[Terms]
    cells: Ints
    folds: Ints
    models: Sequence[FoldModel | None]
    outputs: Sequence[Output]

    def starts(self, features: int) -> list[int]:
        """In its moments, the column of each target's first term, and the one after the last."""
        sizes = (len(terms.factors) for terms in self.terms)
        return list(accumulate(sizes, initial=features + len(self.outputs)))

    def places(self, cells: Ints) -> Ints:
        """Where these cells of the scan are among `cells`, or -1."""
        places = np.full(max(cells.max(initial=0), self.cells.max()) + 1, -1)
        places[self.cells] = np.arange(len(self.cells))
        return np.asarray(places[cells])

    def columns(self, rows: Rows) -> tuple[Ints, Ints, Floats]:
        """The rows that it serves in order of cell, those cells' places in `cells`, and a line of
        values for each feature less its origin, for each output and for each term."""
        places = self.places(rows.cell)
        index = np.flatnonzero(places >= 0)
        index = index[
            np.argsort(places[index].astype(np.min_scalar_type(places.max())), kind="stable")
        ]
        places, d = places[index], len(self.inputs.origin)
        edge = d + len(self.outputs)
        columns = np.zeros((self.starts(d)[-1], len(index)))
        rows.features.T.take(index, axis=1, out=columns[:d], mode="clip")
        columns[:d] -= self.inputs.origin[:, None]
        columns[edge:] = np.vstack([terms.of(rows, index) for terms in self.terms])
        lines = {output: columns[d + k] for k, output in enumerate(self.outputs)}
        ends = np.searchsorted(self.folds[places], np.arange(len(self.models) + 1))
        for model, start, stop in zip(self.models, ends, ends[1:], strict=False):
            if model and stop > start:
                for key, values in model.predict(self.inputs.of(rows, index[start:stop])).items():
                    lines[key][start:stop] = values
        return index, places, columns

    def reduce(self, rows: Rows) -> Moments:
        """The moments of `columns` in each of `cells`. Clusters give their totals, then sizes."""
        index, places, columns = self.columns(rows)
        if rows.cluster is not None:
            places, columns = cluster_totals(rows.cluster[index], places, columns)
        cuts = np.searchsorted(places, np.arange(1, len(self.cells)))
        return Moments.stack([Moments.of(cell.T) for cell in np.split(columns, cuts, axis=1)])


def cluster_totals(clusters: Ints, places: Ints, columns: Floats) -> tuple[Ints, Floats]:
    """From rows to clusters, in order of their `places`: each column's totals, then the sizes."""
    count, codes = max(len(places), 1), np.unique(clusters, return_inverse=True)[1]
    keys, member = np.unique(places * count + codes, return_inverse=True)
    totals = [np.bincount(member, line) for line in columns]
    return keys // count, np.array([*totals, np.bincount(member)])


@dataclass(frozen=True)
class Reducer:
    """Serves every model in one pass over the rows."""

    models: Sequence[Model]

    def __call__(self, rows: Rows) -> list[Moments]:
        return [model.reduce(rows) for model in self.models]


def reduce_models(source: Source, scan: Scan, models: Sequence[Model]) -> list[Moments]:
    batches = source.reduce(scan, Reducer(models))
    return reduce(lambda a, b: list(map(Moments.merge, a, b)), batches)
