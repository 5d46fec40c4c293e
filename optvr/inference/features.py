"""One comparison's features, ready for a learner, and the lines that fit its target."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.core.scan import high_cardinality
from optvr.inference.ancova import CommonLine, fit_common_line, pooled_products
from optvr.inference.clusters import worth_in_a_fit
from optvr.inference.comparison import Comparison
from optvr.inference.predictor import Predictor, View
from optvr.learners.base import FoldModel, Line
from optvr.learners.line import fit_line
from optvr.learners.strategy import Strategy


@dataclass(frozen=True)
class Features:
    """A missing number is replaced by the mean of the rest, beside its indicator.

    With `in_sample`, a common line is fitted to all the rows, and the v's come from all of them.
    """

    comparison: Comparison
    strategy: Strategy
    in_sample: bool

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
    def products(self) -> Floats:
        """The `pooled_products` of the features, the terms and the target."""
        d, p = self.comparison.d, self.comparison.p
        matrix = np.tile(np.eye(d + p + 1, d + p), (2, 1, 1))
        matrix[:, -1, d:] = self.comparison.local.v
        return pooled_products(self.cells.total(axis=2).transform(matrix))

    @cached_property
    def scale(self) -> Floats:
        """1 over each feature's spread within stratum and arm; 0 where that is rounding noise."""
        comparison = self.comparison
        within = self.products.diagonal()[: comparison.d]
        size = np.einsum("swdd->d", comparison.arms.about(np.zeros(1)))[: comparison.d]
        live = within > 1e-11 * size
        return np.asarray(np.sqrt(comparison.n.sum() / np.where(live, within, np.inf)))

    @cached_property
    def df(self) -> float:
        """The residual degrees of freedom of `products`."""
        comparison = self.comparison
        df = comparison.n.sum() - len(comparison.n) - 1
        if comparison.clustered:
            totals = comparison.scan.tables[comparison.outcome].moments
            df *= worth_in_a_fit(totals.at(comparison.pair.cells))
        return float(df)

    @cached_property
    def common(self) -> CommonLine:
        d = self.comparison.d
        if not self.in_sample:
            return CommonLine(np.zeros(d))
        columns = np.r_[:d, -1]
        return fit_common_line(self.products[np.ix_(columns, columns)], self.scale, self.df)

    @cached_property
    def v(self) -> Floats:
        """(fold, arm, term): the weights that make each fold's target out of the terms."""
        if not self.in_sample:
            return self.comparison.training_v
        return np.tile(self.comparison.local.v, (len(self.comparison.pair.folds), 1, 1))

    @cached_property
    def slopes(self) -> Floats:
        """(fold, arm, feature): each fold's line, fitted on the other folds."""
        comparison, live = self.comparison, np.flatnonzero(self.scale)
        slopes = np.zeros((len(self.v), 2, comparison.d))
        cells = self.cells.columns(np.r_[live, comparison.d : comparison.d + comparison.p])
        if len(live) and len(self.v) > 1:
            scale = self.scale[live]
            slopes[..., live] = fit_line(cells, self.v, scale, self.strategy, comparison.gamma)
        return slopes

    @cached_property
    def lines(self) -> list[Line]:
        origin = np.array([feature.origin for feature in self.comparison.scan.features])
        centre = origin + self.cells.reshape(-1).total().mean[: len(origin)]
        return [Line(slopes, centre, self.scale > 0) for slopes in self.slopes]

    def predictor(
        self, view: View, models: Sequence[FoldModel | None], parts: tuple[str, ...]
    ) -> Predictor:
        centre = self.lines[0].centre if self.in_sample else np.zeros(self.comparison.d)
        common = Line(self.common.slopes[None], centre, self.scale > 0)
        return Predictor(view, models, parts, common, self.comparison.gammas)

    def line_map(self) -> Floats:
        """Takes `cells` to the columns of `CrossFit.moments`, where the lines are the model."""
        comparison, slopes = self.comparison, self.slopes.swapaxes(0, 1)
        d, p, gamma = comparison.d, comparison.p, comparison.gammas[:, None, None, None]
        matrix = np.zeros((*comparison.pair.shape, 3 + p, d + p))
        matrix[..., 0, :d] = (1 - gamma) * slopes[1] + gamma * slopes[0]
        matrix[..., 1, :d] = self.common.slopes
        matrix[..., 2, :d] = slopes
        matrix[..., 3:, d:] = np.eye(p)
        return matrix

    def view(self, *, keyed: bool) -> View:
        comparison, pair = self.comparison, self.comparison.pair
        places = np.full(len(comparison.scan.cells), -1)
        places[pair.cells] = np.arange(len(pair.cells))
        factors, fills = comparison.kernel.factors, self._imputation[0]
        keyed = keyed and bool(high_cardinality(comparison.scan.features))
        return View(
            places, pair.index, comparison.outcome, comparison.origin, factors, fills, keyed
        )
