"""One comparison's features, ready for a learner, and the lines that fit its target."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.core.scan import high_cardinality
from optvr.inference.comparison import Comparison
from optvr.inference.predictor import View
from optvr.learners.base import Line
from optvr.learners.line import fit_line
from optvr.learners.strategy import Strategy


@dataclass(frozen=True)
class Features:
    """A missing number is replaced by the mean of the rest, beside its indicator."""

    comparison: Comparison
    strategy: Strategy

    @cached_property
    def _imputation(self) -> tuple[list[tuple[int, int, float]], Floats]:
        """The replacement as `View.fills`, and as a linear map of the columns."""
        features = self.comparison.scan.features
        mean = self.comparison.arms.total().total().mean
        if self.comparison.clustered:
            units = self.comparison.units
            mean = np.tensordot(units / units.sum(), self.comparison.arms.mean, axes=2)
        indicators = {f.column: j for j, f in enumerate(features) if f.kind == "missing"}
        fills, matrix = [], np.eye(len(mean))
        for i, feature in enumerate(features):
            j = indicators.get(feature.column)
            if feature.kind == "value" and j is not None and mean[j] < 1 - 1e-12:
                matrix[i, j] = mean[i] / (1 - mean[j])
                fills.append((i, j, feature.origin + matrix[i, j]))
        return fills, matrix

    @cached_property
    def cells(self) -> Moments:
        """`Comparison.cells`, with the missing numbers replaced."""
        return self.comparison.cells.transform(self._imputation[1])

    @cached_property
    def scale(self) -> Floats:
        """1 over each feature's spread within stratum and arm; 0 where that is rounding noise."""
        comparison = self.comparison
        within = np.einsum("swdd->d", self.cells.total(axis=2).cross)[: comparison.d]
        size = np.einsum("swdd->d", comparison.arms.about(np.zeros(1)))[: comparison.d]
        live = within > 1e-11 * size
        return np.asarray(np.sqrt(comparison.n.sum() / np.where(live, within, np.inf)))

    @cached_property
    def slopes(self) -> Floats:
        """(fold, arm, feature): each fold's line, fitted on the other folds."""
        comparison, live = self.comparison, np.flatnonzero(self.scale)
        v = comparison.training_v
        slopes = np.zeros((len(v), 2, comparison.d))
        cells = self.cells.columns(np.r_[live, comparison.d : comparison.d + comparison.p])
        if len(live):
            scale = self.scale[live]
            slopes[..., live] = fit_line(cells, v, scale, self.strategy, comparison.gamma)
        return slopes

    @cached_property
    def lines(self) -> list[Line]:
        origin = np.array([feature.origin for feature in self.comparison.scan.features])
        centre = origin + self.cells.reshape(-1).total().mean[: len(origin)]
        return [Line(slopes, centre, self.scale > 0) for slopes in self.slopes]

    def line_map(self) -> Floats:
        """Takes `cells` to the line's g, its prediction for the row's own arm, and the terms."""
        comparison, slopes = self.comparison, self.slopes.swapaxes(0, 1)
        d, p, gamma = comparison.d, comparison.p, comparison.gammas[:, None, None, None]
        matrix = np.zeros((*comparison.pair.shape, 2 + p, d + p))
        matrix[..., 0, :d] = (1 - gamma) * slopes[1] + gamma * slopes[0]
        matrix[..., 1, :d] = slopes
        matrix[..., 2:, d:] = np.eye(p)
        return matrix

    def view(self, *, keyed: bool) -> View:
        comparison, pair = self.comparison, self.comparison.pair
        slots = np.full(len(comparison.scan.cells), -1)
        slots[pair.cells] = pair.slots
        factors, fills = comparison.kernel.factors, self._imputation[0]
        keyed = keyed and bool(high_cardinality(comparison.scan.features))
        return View(slots, pair.shape, comparison.outcome, comparison.origin, factors, fills, keyed)
