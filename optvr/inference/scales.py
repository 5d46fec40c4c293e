"""The scale on which an estimate is taken to be normal.

A lift or a ratio is f = null + k (R - 1), with R = s1 / s0 for some statistic s of each arm. R is
skewed, and its error grows with it, so a symmetric interval errs far more often on one side.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.inference.comparison import Comparison
from optvr.inference.variance import SIGNS, covariance

# A statistic that may have either sign is given the log scale this many standard errors from 0.
SURE_SIGN = 10


class Scale:
    """The metric's own scale."""

    baseline: float = 1.0  # for a ratio, the adjusted s0 over the plain one

    def logged(self, distance: float, error: float) -> tuple[float, float] | None:
        """log(R) and its error, where the scale is the log scale."""
        return None

    def z(self, distance: float, error: float) -> float:
        """The test statistic of an estimate that lies this far from the null."""
        return distance / error

    def bounds(self, distance: float, error: float, reach: float) -> tuple[float, float]:
        """The interval, as distances from the null, for the critical value `reach`."""
        return distance - reach * error, distance + reach * error


LINEAR = Scale()


@dataclass(frozen=True)
class LogScale(Scale):
    """`factor` is k. `ratio` is R without adjustment, which is where the error was worked out."""

    factor: float
    ratio: float
    baseline: float = field()

    def logged(self, distance: float, error: float) -> tuple[float, float]:
        return math.log1p(distance / self.factor), error / abs(self.factor * self.ratio)

    def z(self, distance: float, error: float) -> float:
        value, error = self.logged(distance, error)
        return math.copysign(value / error, distance)

    def bounds(self, distance: float, error: float, reach: float) -> tuple[float, float]:
        value, margin = self.logged(distance, reach * error)
        with np.errstate(over="ignore"):
            lower, upper = np.sort(self.factor * np.expm1([value - margin, value + margin]))
        return lower, upper


@dataclass(frozen=True)
class FiellerScale(Scale):
    """The values r of the ratio for which s1 - r s0 does not differ significantly from 0.

    With d = `ratio` - r, the variance of s1 - r s0 is that at d = 0 times 1 + 2 `cross` d +
    `square` d^2.
    """

    factor: float
    ratio: float
    baseline: float = field()
    cross: float
    square: float

    def z(self, distance: float, error: float) -> float:
        d = self.ratio - 1
        growth = max(1 + 2 * self.cross * d + self.square * d**2, np.finfo(float).eps)
        return distance * abs(self.baseline) / (error * math.sqrt(growth))

    def bounds(self, distance: float, error: float, reach: float) -> tuple[float, float]:
        k = (reach * error / (self.factor * self.baseline)) ** 2
        shift = self.ratio - 1 - distance / self.factor
        # The ends solve (d - shift)^2 = k (1 + 2 cross d + square d^2).
        a, b, c = 1 - k * self.square, shift + k * self.cross, shift**2 - k
        if a <= 0:  # s0 does not differ significantly from 0.
            return -math.inf, math.inf
        roots = (b + np.array([-1, 1]) * math.sqrt(max(b**2 - a * c, 0))) / a
        lower, upper = np.sort(self.factor * (self.ratio - 1 - roots))
        return lower, upper


def scale_for(
    comparison: Comparison, arms: Moments, effect: float | None = None, *, shared: bool = False
) -> tuple[Scale, float]:
    """The scale and the effect. With an `effect`, the last column of `arms` is v_g times g.

    An additive h takes the whole adjustment off s1. With `shared`, both arms are instead moved to
    the pooled mean of g. That is the same to first order, and lets the arms be swapped exactly.
    """
    metric, local = comparison.metric, comparison.local
    factor, null = metric.proof.ratio_factor, metric.null_value
    effect = float(local.value) if effect is None else effect
    if factor is None or null is None or comparison.quantiles or not local.v[0].any():
        return LINEAR, effect
    ratio, gamma = 1 + (float(local.value) - null) / factor, comparison.gamma
    on_control = gamma / (1 - gamma + gamma * ratio) if shared and ratio > 0 else 0.0
    baseline = 1 + on_control * (float(local.value) - effect) / factor
    effect = float(local.value) + (effect - float(local.value)) / baseline
    # The gradients of R, and of each arm's log(s), by (arm, term); then g's part in each.
    relative = local.v / (factor * ratio)
    v = np.array([SIGNS * local.v / factor, *(relative * np.eye(2)[:, [w]] for w in (0, 1, 0))])
    if arms.mean.shape[-1] > comparison.p:
        v = np.dstack([v, np.multiply.outer([-1, 0, 0, on_control], SIGNS) / factor])
    found = covariance(comparison, arms, v)
    is_clear = max(found[1, 1], found[2, 2]) < SURE_SIGN**-2 or _has_one_sign(comparison, relative)
    is_clear = is_clear or metric.effect_kind == "odds_ratio"
    if is_clear and min(ratio, baseline, 1 + (effect - null) / factor) > 0:
        return LogScale(factor, ratio, baseline), effect
    cross, square = found[[0, 3], 3] / max(found[0, 0], np.finfo(float).tiny)
    return FiellerScale(factor, ratio, baseline, cross, square), effect


def _has_one_sign(comparison: Comparison, gradient: Floats) -> bool:
    """Whether s is a product of powers of variances, and of means of responses of one sign.

    `gradient` is that of log(s). Such a product has small elasticities, where a difference of two
    means that nearly cancel has large ones.
    """
    factors, p, means = comparison.kernel.factors, comparison.p, comparison.means
    plain = [k for k, own in enumerate(factors) if len(own) == 1]
    if len(plain) + len(comparison.squares) < p:
        return False
    slopes, origin = gradient.copy(), comparison.origin[:p]
    for k, square in comparison.squares.items():  # Hold the variance fixed.
        slopes[:, k] += 2 * means[:, k] * gradient[:, square]
    elasticity = np.abs(slopes * (means + origin))[:, plain]
    low, high = (end[:, plain] + origin[plain] for end in (comparison.low, comparison.high))
    is_mixed = (low.min(axis=0) < 0) & (high.max(axis=0) > 0)
    return bool((elasticity <= np.where(is_mixed, 0, 2) + 1e-6).all())
