"""The features of some pairs, made ready for a regression. Nothing here depends on an outcome."""

from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.inference.adjust.common_line import Spectrum, pooled_products
from optvr.inference.design.clusters import worth_in_a_fit
from optvr.inference.design.layout import FOLD, Design
from optvr.learners.line import Lines
from optvr.learners.strategy import Strategy


class Features:
    """The features that any of a design's pairs can use, whose places in the scan are `kept`.

    A missing number is replaced by the mean of the others, beside its indicator. By pair, `scale`
    is 1 over each feature's spread within stratum and arm, or 0 where that is rounding noise, and
    `gaps` has the treatment's means less the control's.
    """

    def __init__(self, design: Design, strategy: Strategy) -> None:
        self.design, self.strategy = design, strategy
        features, arms = design.scan.features, design.features.total(FOLD).at(0)
        shares = design.units / design.units.sum(axis=(1, 2), keepdims=True)
        mean = np.einsum("jsw,jswd->jd", shares, arms.mean)
        indicators = {f.column: i for i, f in enumerate(features) if f.kind == "missing"}
        # By (value, indicator), each pair's mean of the value, measured from its origin.
        self._fills = {
            (i, gap): np.where(mean[:, gap] < 1 - 1e-12, mean[:, i] / (1 - mean[:, gap]), 0)
            for i, feature in enumerate(features)
            if feature.kind == "value" and (gap := indicators.get(feature.column)) is not None
            if mean[:, gap].any()
        }
        self.kept: Ints = np.arange(len(features))
        size, arms = np.einsum("jswdd->jd", arms.about(np.zeros(1))), self.imputed(arms, 2)
        products = pooled_products(arms)
        within = np.einsum("jdd->jd", products)
        within = np.where(within > 1e-11 * size, within, np.inf)
        is_kept = np.isfinite(within).sum(axis=0)
        is_kept[[place for places in self._fills for place in places]] = 1
        self.kept = kept = np.flatnonzero(is_kept)
        self.scale = np.sqrt(design.arm_sizes.sum(axis=1)[:, None] / within[:, kept])
        self.spectrum = Spectrum.of(products[:, kept][..., kept], self.scale)
        self.gaps = np.diff(design.weighted(arms.mean[None, ..., kept])[0], axis=1)[:, 0]

    def fills(self, pair: int) -> list[tuple[int, int, float]]:
        """Each value's place in the scan, its indicator's, and the number to put in."""
        return [(*places, float(fill[pair])) for places, fill in self._fills.items()]

    def imputation(self, width: int) -> Floats:
        """By pair, the matrix that fills the gaps in a row whose first columns are `kept`."""
        matrix = np.tile(np.eye(width), (len(self.design.pairs), 1, 1))
        for places, fill in self._fills.items():
            matrix[:, *np.searchsorted(self.kept, places)] = fill
        return matrix

    def imputed(self, moments: Moments, later_axes: int = 3) -> Moments:
        """The moments with the gaps filled. They have this many axes after that of the pair."""
        if not self._fills:
            return moments
        matrix = self.imputation(moments.mean.shape[-1])
        return moments.transform(np.expand_dims(matrix, tuple(range(1, 1 + later_axes))))

    def in_full(self, values: Floats) -> Floats:
        """From a value for each of `kept` to one for each of the scan's features, with 0s added."""
        full = np.zeros((*values.shape[:-1], len(self.design.scan.features)))
        full[..., self.kept] = values
        return full

    @cached_property
    def df(self) -> Floats:
        """Each pair's residual degrees of freedom in `pooled_products`."""
        design = self.design
        df = design.arm_sizes.sum(axis=1) - design.n.shape[1] - 1
        if design.is_clustered:
            df *= [worth_in_a_fit(design.moments.at(pair.cells)) for pair in design.pairs]
        return np.asarray(df)

    @cached_property
    def lines(self) -> Lines:
        cells = self.imputed(self.design.features.at(0).columns(self.kept))
        return Lines(cells, self.scale, self.strategy, self.design.gamma)
