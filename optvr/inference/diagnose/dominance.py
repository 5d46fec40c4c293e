"""One unit that holds most of an estimate's variance.

A large unit in even arms only widens the interval, and a covariate may predict it. The interval is
in doubt where neither is so: the result then says more about that unit than about the treatment.
"""

from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.diagnose.shapes import DOUBT
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.sandwich import SIGNS

_DOMINANT = 0.75  # of the variance from both arms
_DOMINANT_IN_ARM = 0.5  # for a statistic, whose influence is steeper in one arm than in the other
_FEWEST = 20  # Among fewer units, one may well have most of the variance.
_UNEXPLAINED = 0.5  # of the unadjusted variance
_HIDDEN = 1.5  # standard errors


class Dominance:
    """The unit that lies furthest out in any term."""

    def __init__(self, plain: Contrast) -> None:
        self._plain, comparisons = plain, plain.comparisons
        n, _, cross = comparisons.pooled
        squares = np.einsum("...pp->...p", cross)
        parts = squares / n[..., None] ** 2
        shares = np.minimum(self._deviations**2 / squares, 1)
        is_mean = comparisons.is_mean[:, :, None]
        shares *= np.where(is_mean, parts / parts.sum(axis=2, keepdims=True), 1)
        # A yes or no with one event is warned of as that.
        span = (comparisons.high - comparisons.low)[..., : comparisons.p]
        is_flag = comparisons.has_two_values & np.isclose(span, 1) & is_mean
        is_judged = comparisons.is_plain & ~is_flag & (plain.point.v != 0)
        excess = np.nan_to_num(shares / np.where(is_mean, _DOMINANT, _DOMINANT_IN_ARM)) * is_judged
        worst = excess.reshape(*comparisons.shape, -1).argmax(axis=-1)
        self._arm, self._term = np.divmod(worst, comparisons.p)
        self._at = *np.indices(comparisons.shape), self._arm, self._term
        self._share = shares[self._at]
        self.is_dominated: Mask = (excess[self._at] > 1) & (n.sum(axis=-1) >= _FEWEST)

    def is_explained(self, contrast: Contrast) -> Mask:
        """Whether an adjustment took away so much that it must have predicted the unit."""
        return contrast.variance < _UNEXPLAINED * self._plain.variance_of(contrast.point.v)

    def warn(self, contrast: Contrast) -> None:
        comparisons = self._plain.comparisons
        is_mean = np.take_along_axis(comparisons.is_mean[:, 0], self._term, axis=1)
        unit = "cluster" if comparisons.design.is_clustered else "unit"
        comparisons.warn(
            self.is_dominated & ~self.is_explained(contrast),
            f"In {{}}, {{}} is dominated by one {unit}, with {{:.0%}} of the variance, {DOUBT}. "
            f"Check that {unit}, and filter it out if it is a bot or an error. Otherwise {{}}.",
            np.take(comparisons.design.arm_names, self._arm),
            comparisons.labels(self._term),
            self._share,
            np.where(
                is_mean,
                "limit the outcome with `cap`, as at its 0.99 quantile",
                "measure each unit once, as by a quantile of the units' totals, or their `cap`",
            ),
        )

    def pull(self, contrast: Contrast) -> Floats:
        """How far the effect moves without that unit, where its standard error hides that.

        A unit with most of a ratio's denominator draws the ratio to itself, and so shrinks its own
        residual. Since it dominates one term, that term's cross-products give its other values.
        """
        plain, comparisons = self._plain, self._plain.comparisons
        is_wanted = self.is_dominated & comparisons.is_mean.all(axis=-1)
        if not is_wanted.any():
            return np.zeros(comparisons.shape)
        (n, _, cross), recipe = comparisons.pooled, comparisons.recipe
        slope = (self._deviations / np.einsum("...pp->...p", cross))[self._at]
        row = cross[self._at] * slope[..., None]
        move = -np.eye(2)[self._arm][..., None] * row[:, :, None] / (n[..., None] - 1)
        pull = comparisons.at(plain.point.means + move).value - plain.effect
        linear = (SIGNS * plain.point.v * move).sum(axis=(2, 3))
        logged = np.log1p(pull / recipe.slope(plain.effect)) * recipe.slope(plain.effect)
        on_scale = np.where(plain.is_log, logged, pull)
        is_wanted &= ~self.is_explained(contrast)
        is_hidden = np.abs(on_scale) > _HIDDEN * np.maximum(np.abs(linear), np.sqrt(plain.variance))
        return np.where(is_wanted & is_hidden & np.isfinite(on_scale), pull, 0)

    @cached_property
    def _deviations(self) -> Floats:
        """By (arm, term), the furthest unit's distance from the mean, with its sign."""
        comparisons, design = self._plain.comparisons, self._plain.comparisons.design
        mean, p = comparisons.pooled.mean, comparisons.p
        low, high, size = comparisons.low[..., :p], comparisons.high[..., :p], 1.0
        least, most = mean, mean
        if design.is_clustered:  # The extremes are of totals, of clusters whose sizes are unknown.
            size = (design.units.sum(axis=1) / design.arm_sizes)[..., None]
            least, most = np.sort([mean, mean * design.largest_cluster], axis=0)
        above, below = np.maximum(high - most, 0), np.minimum(low - least, 0)
        return np.asarray(np.where(above > -below, above, below) / size)
