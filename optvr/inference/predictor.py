"""Out-of-fold predictions, made on batches of rows and reduced to moments where the data is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.scan import Rows
from optvr.learners.base import FoldModel, Line


@dataclass(frozen=True)
class View:
    """How one comparison reads a scan's rows.

    `places` takes a cell of the scan to its place in the pair, or to -1. `index` is the pair's.
    `fills` lists each (value, its missing indicator, the number to put in). With `keyed`, the
    rows' keys follow their features.
    """

    places: Ints
    index: Ints
    outcome: int
    origin: Floats
    factors: tuple[tuple[int, ...], ...]
    fills: list[tuple[int, int, float]]
    keyed: bool

    def select(self, rows: Rows) -> tuple[Ints, Ints]:
        """The places of the comparison's own rows, and their (stratum, arm, fold)."""
        places = self.places[rows.cell]
        own = np.flatnonzero(places >= 0)
        return own, self.index[:, places[own]]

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
    common: Line
    gammas: Floats

    def predict(self, rows: Rows) -> tuple[Ints, Ints, Floats]:
        """As `View.select`, and then the predictions by (part, arm, row), the common line last."""
        own, place = self.view.select(rows)
        found = np.zeros((len(self.parts) + 1, 2, len(own)))
        for fold, model in enumerate(self.models):
            held = np.flatnonzero(place[2] == fold)
            features = self.view.features(rows, own[held])
            found[-1:, :, held] = self.common.predict(features)
            if model and len(held):
                parts = model.predict(features)
                found[: len(parts), :, held] = parts
        return own, place, found

    def mix(self, found: Floats, stratum: Ints) -> Floats:
        """Each part of v_g g = (1 - gamma) t(1, x) + gamma t(0, x)."""
        gamma = self.gammas[stratum]
        return np.asarray((1 - gamma) * found[:, 1] + gamma * found[:, 0])

    def reduce(self, rows: Rows) -> Moments:
        """The columns of `CrossFit.moments`, for each of the pair's cells."""
        own, place, found = self.predict(rows)
        in_own_arm = found[:-1].sum(axis=0)[place[1], np.arange(len(own))]
        columns = np.vstack([self.mix(found, place[0]), in_own_arm, self.view.terms(rows, own).T])
        slots, count = self.view.places[rows.cell[own]], self.view.index.shape[1]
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
