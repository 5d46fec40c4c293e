"""How far each end of an interval leans, from the skewness of the estimate.

A t statistic's quantiles are off by gamma (2 z^2 + 1) / 6, where gamma is the estimate's skewness
(Hall, 1992). An arm's own sample hides its skew just when its interval misses, since it then lacks
the rare large values. So the rows of both arms give each arm's shape, after `Scaling`.
"""

from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.sandwich import SIGNS
from optvr.inference.skew.limits import (
    MOST_FOR_EVENTS,
    MOST_OUTWARD,
    combined,
    faded,
    ramp,
    unevenness,
)
from optvr.inference.skew.quantiles import BEND_AS_SKEW, SHIFT_AS_SKEW
from optvr.inference.skew.residuals import Shape
from optvr.inference.skew.scaling import Scaling

_SIDES = SIGNS[:, 0]  # the lower end, then the upper
# Each pair of figures is a `ramp`.
_CLEAR = (1.0, 2.5)  # the effect, in standard errors
_VARIED = (0.1, 0.3)  # the share of the variance that comes from the effect's varying with g
_RESCALED = (0.8, 1.1)  # the log of the factor between the arms' targets: 2.2 to 3 times
_CROWDED = (1.2, 1.5)  # from the mean to the nearer end of the range, in standard deviations
_EVIDENT = (3.0, 4.5)  # a skewness, in the standard errors that it has on normal data


class Skew:
    """What a contrast's moments say of its skew, and what then follows from its `Shape`.

    The skews of two even arms cancel, unless a clear effect makes the arms unlike each other,
    and the outcome itself is skewed. Arrays by side have the interval's lower end first.
    """

    def __init__(self, contrast: Contrast, plain: Contrast) -> None:
        self.contrast, self.comparisons, self._plain = contrast, contrast.comparisons, plain
        comparisons, design = self.comparisons, self.comparisons.design
        # By (pair, stratum, arm), the weight of one unit in the estimate.
        self._weights = (design.shares * ~design.is_thin)[..., None] / design.n
        cubes = self._sum_of_weights(3).sum(axis=1)
        self._uneven = unevenness(cubes, design.arm_sizes.sum(axis=1))[:, None]
        self._smaller = np.sign(np.diff(cubes)) * self._uneven
        distance = np.abs(contrast.effect - (comparisons.recipe.null_value or 0))
        self._clear = ramp(distance / np.sqrt(contrast.variance), _CLEAR)[..., None]
        self._is_served: Mask = np.asarray(
            comparisons.is_valid & comparisons.is_mean.all(-1) & cubes.any(axis=1)
        )

    @cached_property
    def scaling(self) -> Scaling:
        return Scaling(self.contrast, self._smaller)

    @cached_property
    def needs_shape(self) -> Mask:
        """Where the rows could hold enough skew to matter, and the moments do not settle it."""
        if not self._weight.any():
            return np.zeros(self.comparisons.shape, bool)
        squares, cubes = self._sum_of_weights(2).sum(axis=1), self._sum_of_weights(3)
        scale, largest = self.scaling.by_side, cubes.sum(axis=1).max(axis=-1, keepdims=True)
        uncancelled = np.abs(np.diff(cubes)).sum(axis=1) + 3 * largest * np.abs(np.log(scale))
        # No third moment exceeds the second times the largest residual.
        most = self._reach[..., None] * uncancelled / squares.sum(axis=1, keepdims=True)
        most += np.abs(self._bend(squares[:, None] * scale[..., None] ** [0, 2])) + self._drift
        return np.asarray((self._fade(most) > 0).any(axis=-1) & ~self._is_plain_flag)

    def leans(self, shape: Shape | None) -> Floats:
        """By side, the skewness by which the interval reaches further, or less far if negative.

        It is 0 where a shape is needed and not known.
        """
        leans = np.zeros((*self.comparisons.shape, 2))
        if self._is_plain_flag.any():
            leans[self._is_plain_flag] = self._leans(self._shape_of_flags())[self._is_plain_flag]
        if shape and self.needs_shape.any():
            leans[self.needs_shape] = self._leans(shape)[self.needs_shape]
        return np.nan_to_num(leans)

    def is_varied(self, leans: Floats) -> Mask:
        """Where even arms lean far because the effect varies with g. The estimate is then close to
        the mean of one skewed sample, which no second arm can help to correct."""
        is_far: Mask = (1 - self._uneven[:, 0]) * leans.max(axis=-1) > MOST_OUTWARD / 2
        return is_far & (self.scaling.variation > _VARIED[1]) if is_far.any() else is_far

    def _leans(self, shape: Shape) -> Floats:
        cubes = self._sum_of_weights(3) * _SIDES
        error = np.sqrt(self.contrast.variance / self._plain.variance)[..., None]
        second, third = self._lent(shape)
        variances = (self._sum_of_weights(2)[:, None] * second).sum(axis=3)
        pooled = _SIDES * (cubes[:, None] * third).sum(axis=(3, 4)) / variances.sum(-1) / error
        alone = _SIDES * (cubes * shape.third[..., 0, 0, 0]).sum(axis=(2, 3))[..., None] / error**3
        bend, is_flag = _SIDES * self._bend(variances), self.scaling.is_flag[..., None]
        lacks_events = is_flag | self._plain.is_silent.any(axis=-1, keepdims=True)
        most = np.where(lacks_events, MOST_FOR_EVENTS, MOST_OUTWARD)
        lean = combined(pooled, alone, bend, self._uneven, most)
        of_pooled, of_alone = self._noise
        of_pooled = of_pooled * np.maximum(np.sqrt(variances.sum(axis=-1)) / error, 1)
        evidence = np.abs(pooled + bend) / of_pooled, np.abs(alone + bend) / of_alone * self._uneven
        lean = lean * np.where(is_flag, 1, ramp(np.maximum(*evidence), _EVIDENT)) + self._drift
        return np.asarray(lean * self._fade(np.abs(lean)))

    def _lent(self, shape: Shape) -> tuple[Floats, Floats]:
        """By (side, stratum, arm), the residual's second and third moments over both arms' rows.

        A row's target would be some factor times as large in the other arm, and its residual would
        then be that factor times (residual + g), less g.
        """
        n = self.comparisons.design.n
        factors = self.scaling.by_side[..., None, None, None] ** np.array([[0, -1], [1, 0]])
        matrix = np.stack([factors, factors - 1], axis=-1)[..., None, :]
        lent = Shape(*(moments[:, :, None, :, None] for moments in shape)).transformed(matrix)
        shares = (n / n.sum(axis=2, keepdims=True))[:, None, :, None]
        return np.vecdot(shares, lent.second[..., 0, 0]), np.vecdot(
            shares, lent.third[..., 0, 0, 0]
        )

    @property
    def _noise(self) -> tuple[Floats, Floats]:
        """The standard errors that the pooled skewness, and the arms' own, have on normal data."""
        n, cubes = self.comparisons.design.n, self._sum_of_weights(3)
        scale = self._sum_of_weights(2).sum(axis=(1, 2)) ** 1.5
        pooled = (6 * cubes.max(axis=2) ** 2 / n.sum(axis=2)).sum(axis=1)
        alone = (6 * cubes**2 / n).sum(axis=(1, 2))
        return (np.sqrt(pooled) / scale)[:, None], (np.sqrt(alone) / scale)[:, None]

    def _sum_of_weights(self, power: int) -> Floats:
        return np.asarray(self.comparisons.design.n * self._weights**power)

    @cached_property
    def _weight(self) -> Floats:
        """How far the arms' skews may fail to cancel, from 0 to 1. The last axis has length 1."""
        weight = np.where(self._is_served[..., None], self._uneven, 0)
        if not self._clear[self._is_served].any():
            return weight
        varied = ramp(self.scaling.variation, _VARIED)
        rescaled = ramp(np.abs(np.log(self.scaling.by_side)).max(axis=-1), _RESCALED)
        unlike = np.fmax(varied, rescaled) * (1 - ramp(self.scaling.headroom, _CROWDED))
        unlike = np.where(self._is_served & ~self.scaling.counts_events, unlike, 0)
        return np.asarray(np.fmax(weight, self._clear * unlike[..., None]))

    def _fade(self, size: Floats) -> Floats:
        return self._weight * faded(size, self._uneven)

    @property
    def _drift(self) -> Floats:
        """By side, the lean that reaches as far as the `Scaling`'s drift. With uneven arms, the
        smaller one's own lean goes further."""
        drift = np.maximum(_SIDES * np.nan_to_num(self.scaling.drift)[..., None], 0)
        return np.asarray(np.minimum(SHIFT_AS_SKEW * drift, MOST_OUTWARD) * (1 - self._uneven))

    def _bend(self, variances: Floats) -> Floats:
        """The skewness that the scale's curvature is worth, given the `variances` by (side, arm).

        A log scale straightens part of an amount's skew by itself. Fieller's has no curvature.
        """
        scaling, shares = self.scaling, variances / variances.sum(axis=-1, keepdims=True)
        bends = np.vecdot(scaling.change, scaling.path) / np.vecdot(scaling.v, scaling.path) ** 2
        bends = np.nan_to_num(bends, posinf=0, neginf=0)[:, :, None]
        is_bent = self.contrast.is_log | (not self.comparisons.recipe.ratio_factor)
        size = np.where(is_bent, BEND_AS_SKEW * scaling.error, 0)
        return np.asarray(size[..., None] * np.vecdot(shares**2, bends))

    @property
    def _reach(self) -> Floats:
        """About the largest residual that a unit can have, in standard errors of the estimate."""
        comparisons, design, p = self.comparisons, self.comparisons.design, self.comparisons.p
        low, high = comparisons.low[..., :p].min(axis=2), comparisons.high[..., :p].max(axis=2)
        span = (high - low)[:, :, None]
        if design.is_clustered:  # The extremes are of totals, which grow with a cluster's size.
            sizes = (design.units.sum(axis=1) / design.arm_sizes)[..., None]
            span = (span + design.largest_cluster * np.abs(comparisons.means)) / sizes
        reach = np.vecdot(np.abs(self.contrast.point.v), span).max(axis=-1)
        return np.asarray(reach / np.sqrt(self.contrast.variance))

    @cached_property
    def _is_plain_flag(self) -> Mask:
        """Whether the residual has two values, so that its mean settles its skew."""
        is_plain = self.comparisons.p == 1 and self.contrast is self._plain
        is_flag = self.comparisons.has_two_values.all(axis=(2, 3)) & is_plain
        return np.asarray(is_flag & (self._weight[..., 0] > 0))

    def _shape_of_flags(self) -> Shape:
        comparisons, contrast = self.comparisons, self.contrast
        v = contrast.point.v[:, :, None, :, 0] / np.sqrt(contrast.variance)[..., None, None]
        low, high = (
            v * (end[:, :, None, :, 0] - comparisons.terms.mean[..., 0])
            for end in (comparisons.low, comparisons.high)
        )
        shape = Shape(*map(np.zeros_like, Shape.unknown(comparisons)))
        shape.second[..., 0, 0], shape.third[..., 0, 0, 0] = -low * high, -low * high * (low + high)
        return shape
