"""A pair's features, ready for a learner, and the lines that fit one metric's target on them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.inference.ancova import CommonLine, Spectrum, fit_common_line, pooled_products
from optvr.inference.clusters import worth_in_a_fit
from optvr.inference.comparison import Comparison
from optvr.learners.line import Lines
from optvr.learners.strategy import Strategy


class Features:
    """All that depends on no outcome, and so is worked out once for a pair's metrics.

    A missing number is replaced by the mean of the rest, beside its indicator. `fills` lists each
    (value, its indicator, the number to put in), measured from the value's origin.
    """

    def __init__(self, comparison: Comparison, strategy: Strategy) -> None:
        self._comparison, self.strategy = comparison, strategy
        arms, features = comparison.arms.columns(slice(comparison.d)), comparison.scan.features
        mean = np.tensordot(comparison.units / comparison.units.sum(), arms.mean, axes=2)
        indicators = {f.column: j for j, f in enumerate(features) if f.kind == "missing"}
        self.fills = [
            (i, j, float(mean[i] / (1 - mean[j])))
            for i, feature in enumerate(features)
            if feature.kind == "value"
            and (j := indicators.get(feature.column)) is not None
            and mean[j] < 1 - 1e-12
        ]
        products = pooled_products(self.imputed(arms))
        within, size = products.diagonal(), np.einsum("swdd->d", arms.about(np.zeros(1)))
        # 1 over each feature's spread within stratum and arm; 0 where that is rounding noise.
        self.scale = np.sqrt(comparison.n.sum() / np.where(within > 1e-11 * size, within, np.inf))
        self.spectrum = Spectrum.of(products, self.scale)
        self.live = np.flatnonzero(self.scale)

    def imputed(self, moments: Moments) -> Moments:
        """Of moments whose first columns are the features."""
        matrix = np.eye(moments.mean.shape[-1])
        for value, indicator, fill in self.fills:
            matrix[value, indicator] = fill
        return moments.transform(matrix) if self.fills else moments

    @cached_property
    def df(self) -> float:
        """The residual degrees of freedom of `pooled_products`."""
        comparison = self._comparison
        df = comparison.n.sum() - len(comparison.n) - 1
        if comparison.clustered:
            totals = comparison.scan.tables[comparison.outcome].moments
            df *= worth_in_a_fit(totals.at(comparison.pair.cells))
        return float(df)

    @cached_property
    def lines(self) -> Lines:
        cells = self.imputed(self._comparison.cells).columns(self.live)
        return Lines(cells, self.scale[self.live], self.strategy, self._comparison.gamma)


@dataclass(frozen=True, eq=False)
class Regression:
    """One metric's target on a pair's features.

    With `in_sample`, a common line is fitted to all the rows, and the v's come from all of them.
    """

    comparison: Comparison
    features: Features
    in_sample: bool

    @cached_property
    def cells(self) -> Moments:
        return self.features.imputed(self.comparison.cells)

    @cached_property
    def products(self) -> Floats:
        """The `pooled_products` of the features, the terms and the target."""
        d, p = self.comparison.d, self.comparison.p
        matrix = np.tile(np.eye(d + p + 1, d + p), (2, 1, 1))
        matrix[:, -1, d:] = self.comparison.local.v
        return pooled_products(self.features.imputed(self.comparison.arms).transform(matrix))

    @cached_property
    def common(self) -> CommonLine:
        d, features = self.comparison.d, self.features
        if not self.in_sample:
            return CommonLine(np.zeros(d))
        target = self.products[-1]
        return fit_common_line(features.spectrum, target[:d], target[-1], features.df)

    @cached_property
    def v(self) -> Floats:
        """(fold, arm, term): the weights that make each fold's target out of the terms."""
        if not self.in_sample:
            return self.comparison.training_v
        return np.tile(self.comparison.local.v, (len(self.comparison.pair.folds), 1, 1))

    @cached_property
    def slopes(self) -> Floats:
        """(fold, arm, feature): each fold's line, fitted on the other folds."""
        d, p, live = self.comparison.d, self.comparison.p, self.features.live
        slopes = np.zeros((len(self.v), 2, d))
        if len(live) and len(self.v) > 1:
            cells = self.cells if len(live) == d else self.cells.columns(np.r_[live, d : d + p])
            slopes[..., live] = self.features.lines.fit(cells, self.v)
        return slopes
