"""The test statistic of each value that an effect might have.

On its scale, a value that lies d from the estimate is tested by d / (error sqrt(growth(d))). The
growth is 1 in the delta method. It is not 1 where the v's, and so the residuals, depend on the
value: a lift that is wrong by d leaves d times the covariates' prediction in them, which can dwarf
the true residual. Taking the variance under each value is Fieller's method, and a score test.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.interval.ellipsoid import Ellipsoid, ellipsoids
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.skew.quantiles import leaning, straightened

# Far from the estimate, a t statistic levels off although the evidence does not. So unless a
# denominator's sign is in doubt, the error grows no more than this many times.
_MOST_GROWTH = 2.0


class Pivot(NamedTuple):
    """The test of any value of an effect, as arrays over comparisons or, once `split`, for one.

    `effect` and `variance` are on the metric's scale. The interval reaches out from both `effect`
    and `anchor`, which differ only where there is a second reading of the effect. With a
    `log_factor` k, the scale is that of log(R) for an effect of `null` + k (R - 1). On that scale,
    growth(d) = 1 + 2 `cross` d + `square` d^2, up to `most_growth` squared. An `ellipsoid` takes
    the place of all that. `n` counts what was randomized. The leans are the skewness by which each
    end reaches further, or less far.
    """

    effect: Floats
    anchor: Floats
    variance: Floats
    left: Floats  # its share of the unadjusted variance at the same means
    df: Floats
    n: Floats
    null: Floats  # NaN where the metric has none
    log_factor: Floats  # 0 on the metric's own scale
    error: Floats
    cross: Floats
    square: Floats
    most_growth: Floats
    lower_lean: Floats
    upper_lean: Floats
    ellipsoid: Any  # an `Ellipsoid`, or None

    @classmethod
    def stack(cls, pivots: Sequence[Self]) -> Self:
        return cls(*map(np.array, zip(*pivots, strict=True)))

    def split(self) -> list["Pivot"]:
        return [Pivot(*each) for each in zip(*(x.ravel().tolist() for x in self), strict=True)]

    def on_scale(self, effect: Floats) -> Floats:
        k = self.log_factor
        return np.where(k, np.sign(k) * np.log1p((effect - self.null) / k), effect)

    def z(self) -> Floats:
        """The test statistic of the null value, or of 0 if there is none."""
        null = np.nan_to_num(self.null)
        low, high = self._centres()
        distance = self.on_scale(null) - np.clip(self.on_scale(null), low, high)
        # With a limit on the growth, a value is rejected if any nearer one is.
        is_past_peak = np.isfinite(self.most_growth) & (self.cross * distance < -1)
        tested = np.where(is_past_peak, -1 / self.cross, distance)
        growth = np.sqrt(np.maximum(1 + 2 * self.cross * tested + self.square * tested**2, 1e-16))
        size = np.maximum(np.abs(tested) / growth, np.abs(distance) / self.most_growth) / self.error
        lean = np.where(distance < 0, self.lower_lean, self.upper_lean)
        z = -np.sign(distance) * straightened(size, lean)
        for i in self._inverted():
            z[i] = self.ellipsoid[i].z(null[i])
        return np.asarray(z)

    def bounds(self, critical: Floats) -> tuple[Floats, Floats]:
        """The nearest values on either side whose test statistic reaches the critical value."""
        margin = self.error * leaning(critical, np.array([self.lower_lean, self.upper_lean]))
        k, sides = self.log_factor, np.array([[-1], [1]])
        # The reach d solves d^2 = margin^2 growth(d).
        room = np.sqrt(1 + margin**2 * (self.cross**2 - self.square)) - sides * margin * self.cross
        reach = np.fmin(np.where(room > 0, margin / room, np.inf), margin * self.most_growth)
        # Fieller's set has no bounds where the denominator does not differ significantly from 0.
        reach[np.isinf(self.most_growth) & (self.square * margin**2 >= 1)] = np.inf
        ends = self._centres() + sides * reach
        lower, upper = np.where(k, self.null + k * np.expm1(np.sign(k) * ends), ends)
        for i in self._inverted():
            lower[i], upper[i] = self.ellipsoid[i].range(critical[i])
        return lower, upper

    def _centres(self) -> Floats:
        return np.sort([self.on_scale(self.effect), self.on_scale(self.anchor)], axis=0)

    def _inverted(self) -> list[int]:
        return [i for i, ellipsoid in enumerate(self.ellipsoid) if ellipsoid]


def pivot_of(
    contrast: Contrast, plain: Contrast, leans: Floats, pull: Floats | float = 0.0
) -> Pivot:
    """The pivot of a contrast. `plain` is the unadjusted one, and may be `contrast` itself.

    `leans` are by side. The interval also reaches out from a point at the distance `pull`.
    """
    comparisons, point, effect = contrast.comparisons, contrast.point, contrast.effect
    recipe, k = comparisons.recipe, comparisons.recipe.ratio_factor or 0.0
    left = 1.0 if contrast is plain else contrast.variance / plain.variance_at(point.v)
    # Calibration adds no variance at the means where it was done, and the final ones are close.
    left = np.minimum(left, 1) if contrast.is_corrected else left
    contrast = replace(contrast, is_log=contrast.is_log & (recipe.ratio(effect) > 0))
    is_fieller = ~contrast.is_log & point.v[:, :, 0].any(axis=-1) & bool(k)
    at_point, cross, square = _growth(contrast, plain, is_fieller)
    if not contrast.is_corrected:  # The estimate lies this far from where its variance was taken.
        gap = effect - point.value
        at_point, cross = at_point + gap * (2 * cross + gap * square), cross + gap * square
    inflation = contrast.variance / contrast.variance_of(point.v)
    anchor = point.value if contrast.is_corrected else effect
    anchor = anchor + np.where(contrast.is_log & (recipe.ratio(anchor + pull) <= 0), 0, pull)
    fields = (
        effect,
        anchor,
        contrast.variance,
        left,
        contrast.df,
        comparisons.design.arm_sizes.sum(axis=1),
        np.where(comparisons.is_tested, recipe.null_value or 0, np.nan),
        k * contrast.is_log,
        np.sqrt(inflation * at_point),
        cross / at_point,
        square / at_point,
        np.where(is_fieller, np.inf, _MOST_GROWTH),
        leans[..., 0],
        leans[..., 1],
        ellipsoids(contrast, inflation),
    )
    return Pivot(*(np.broadcast_to(field, comparisons.shape) for field in fields))


def _growth(contrast: Contrast, plain: Contrast, is_fieller: Mask) -> tuple[Floats, Floats, Floats]:
    """V, C and S, where the variance under a value d from the point is V + 2 C d + S d^2.

    The v's there are v + d tilt. In Fieller's method, the tilt scales the control's statistic. For
    corrected means it comes from f's curvature: along a path on which f rises at the rate 1, with
    the v's scaled to keep that rate, it is v' - (v' . path) v / 2.
    """
    point, recipe = contrast.point, contrast.comparisons.recipe
    v, tilt = contrast.scaled_v(point), np.zeros_like(point.v)
    rescaling = np.zeros((*is_fieller.shape, 3))
    if contrast.is_corrected:
        path, change = contrast.curvature()
        tilt = change - (change * path).sum(axis=(2, 3), keepdims=True) * v / 2
        # The part of the tilt that only rescales an arm's target is there without covariates too.
        # The scale already answers for it, and for skewed outcomes does so better.
        by_arm = plain.covariance(np.stack([v, tilt], axis=2))[:, :, :2, 0]
        rescaling[..., :2] = np.where(by_arm[..., 0] > 0, by_arm[..., 1] / by_arm[..., 0], 0)
    of_control = point.v * [[1], [0]] / recipe.slope(point.value)[..., None, None]
    tilt = np.where(is_fieller[..., None, None], of_control, tilt)
    rescaling[is_fieller] = 0
    of_g = np.stack([v, tilt * contrast.is_corrected], axis=2)
    sources = contrast.covariance(np.stack([v, tilt], axis=2), of_g)
    (at_point, cross), (_, square) = np.moveaxis(sources, (3, 4), (0, 1))
    square = square - rescaling * (2 * cross - rescaling * at_point)
    return at_point.sum(axis=-1), (cross - rescaling * at_point).sum(axis=-1), square.sum(axis=-1)


def mean_of(draws: Sequence[Pivot]) -> Pivot:
    """One comparison's pivot over several draws of the folds, with any ellipsoid's figures.

    The draws share their rows, so the mean of their variances is an upper bound.
    """
    pivot = draws[0]
    if len(draws) > 1:
        alike = Pivot.stack([draw for draw in draws if draw.log_factor == pivot.log_factor])
        pivot = Pivot._make([*np.mean(alike[:-1], axis=1).tolist(), pivot.ellipsoid])
        pivot = pivot._replace(error=np.sqrt(np.mean(alike.error**2)))
    if not pivot.ellipsoid:
        return pivot
    ellipsoid = Ellipsoid.mean_of([draw.ellipsoid for draw in draws])
    effect, variance = np.array(ellipsoid.figures())
    return pivot._replace(effect=effect, anchor=effect, variance=variance, ellipsoid=ellipsoid)
