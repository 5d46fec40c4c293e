"""Out-of-fold predictions, made on batches of rows and reduced to moments where the data is."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.scan import Rows
from optvr.learners.base import FoldModel


@dataclass(frozen=True)
class View:
    """How one comparison reads a scan's rows.

    `slots` takes a cell to its place in `shape`, which is (stratum, arm, fold), or to -1.
    `fills` lists each (value, its missing indicator, the number to put in). With `keyed`, the
    rows' keys follow their features.
    """

    slots: Ints
    shape: tuple[int, int, int]
    outcome: int
    origin: Floats
    factors: tuple[tuple[int, ...], ...]
    fills: list[tuple[int, int, float]]
    keyed: bool

    def select(self, rows: Rows) -> tuple[Ints, Ints]:
        """The places of the comparison's own rows, and their (stratum, arm, fold)."""
        slots = self.slots[rows.cell]
        own = np.flatnonzero(slots >= 0)
        return own, np.array(np.unravel_index(slots[own], self.shape))

    def features(self, rows: Rows, index: Ints) -> Floats:
        features = rows.features.T.take(index, axis=1).T
        for value, indicator, fill in self.fills:
            features[features[:, indicator] == 1, value] = fill
        return np.vstack([features.T, *(k[index] for k in rows.keys)]).T if self.keyed else features

    def terms(self, rows: Rows, index: Ints) -> Floats:
        centred = rows.responses[self.outcome][index] - self.origin
        return np.column_stack([centred[:, list(own)].prod(axis=1) for own in self.factors])


@dataclass(frozen=True)
class Predictor:
    """The models of one comparison. A fold with nothing to learn from has None."""

    view: View
    models: Sequence[FoldModel | None]
    parts: tuple[str, ...]
    gammas: Floats

    def predict(self, rows: Rows) -> tuple[Ints, Ints, Floats]:
        """As `View.select`, and then the predictions by (part, arm, row)."""
        own, place = self.view.select(rows)
        found = np.zeros((len(self.parts), 2, len(own)))
        for fold, model in enumerate(self.models):
            held = np.flatnonzero(place[2] == fold)
            if model and len(held):
                parts = model.predict(self.view.features(rows, own[held]))
                found[: len(parts), :, held] = parts
        return own, place, found

    def mix(self, found: Floats, stratum: Ints) -> Floats:
        """Each part of v_g g = (1 - gamma) t(1, x) + gamma t(0, x)."""
        gamma = self.gammas[stratum]
        return np.asarray((1 - gamma) * found[:, 1] + gamma * found[:, 0])

    def reduce(self, rows: Rows) -> Moments:
        """By slot: each part of g, the prediction for the row's own arm, then the terms."""
        own, place, found = self.predict(rows)
        in_own_arm = found.sum(axis=0)[place[1], np.arange(len(own))]
        columns = np.vstack([self.mix(found, place[0]), in_own_arm, self.view.terms(rows, own).T])
        slots, count = self.view.slots[rows.cell[own]], prod(self.view.shape)
        if rows.cluster is not None:
            clusters = np.unique(rows.cluster[own], return_inverse=True)[1]
            keys, member = np.unique(clusters * count + slots, return_inverse=True)
            totals = [np.bincount(member, column) for column in columns]
            columns, slots = np.array([*totals, np.bincount(member)]), keys % count
        order = np.argsort(slots.astype(np.min_scalar_type(count)), kind="stable")
        cuts = np.cumsum(np.bincount(slots, minlength=count))[:-1]
        return Moments.stack([Moments.of(x.T) for x in np.split(columns[:, order], cuts, axis=1)])


@dataclass(frozen=True)
class Reducer:
    """Serves every comparison in one pass over the rows."""

    predictors: list[Predictor]

    def __call__(self, rows: Rows) -> list[Moments]:
        return [predictor.reduce(rows) for predictor in self.predictors]
