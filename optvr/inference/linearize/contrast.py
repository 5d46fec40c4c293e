"""The delta method: an effect, with the linear approximation that gives its variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optvr.compiler.kernel import Local
from optvr.core.moments import Floats, Mask, Moments
from optvr.inference import sandwich
from optvr.inference.design.comparisons import Comparisons
from optvr.inference.linearize.exact import require_defined
from optvr.inference.linearize.signs import keeps_sign
from optvr.inference.sandwich import NOISE, SIGNS

# A statistic that may have either sign is given the log scale this many standard errors from 0.
_SURE_SIGN = 10
_STEP = 1e-3  # of a standard error, for a central difference of the v's


@dataclass(frozen=True)
class Contrast:
    """Each comparison's `effect`, and its `variance` from the linearization at `point`.

    `arms` has the moments of the terms and, after adjustment, of the **parts of g**: one column for
    each arm and term. For any weights v, the g that suits the target v . Y is v . parts. If
    `is_corrected`, `point` lies at the means that g has corrected, and otherwise at the arms' own.
    `is_log` marks the ratios whose interval belongs on the log scale.
    """

    comparisons: Comparisons
    arms: Moments
    point: Local
    effect: Floats
    variance: Floats
    df: Floats
    is_log: Mask
    is_corrected: bool = False

    def relinearized(self, arms: Moments, point: Local, is_corrected: bool = False) -> "Contrast":
        """The same comparisons with these moments, and with f's own value at this point."""
        variance, df = _delta_method(self.comparisons, arms, point)
        figures = point.value, variance, df
        return Contrast(self.comparisons, arms, point, *figures, self.is_log, is_corrected)

    def covariance(self, v: Floats, of_g: Floats | None = None) -> Floats:
        """`sandwich.covariance` of adjusted sums of the means, with `v` by (sum, arm, term).

        Each sum has the g that suits its own weights, or else those in `of_g`.
        """
        weights = _influence(self.arms, v, v if of_g is None else of_g)
        return sandwich.covariance(self.comparisons.design, self.arms, weights)

    def variance_of(self, v: Floats) -> Floats:
        """The variance of one adjusted sum of the means, with `v` by (arm, term)."""
        return np.asarray(self.covariance(v[:, :, None]).sum(axis=2)[..., 0, 0])

    def variance_at(self, v: Floats) -> Floats:
        """What `variance` would be with these v's. What was added to it keeps its proportion."""
        return self.variance_of(v) * (self.variance / self.variance_of(self.point.v))

    @cached_property
    def is_silent(self) -> Mask:
        """By arm, whether it alone shows no variance, as when it has had no event or no failure."""
        cross = self.comparisons.pooled.cross
        variances = np.einsum("...p,...pq,...q->...", self.point.v, cross, self.point.v)
        spans = np.vecdot(np.abs(self.point.v), np.sqrt(np.abs(np.einsum("...pp->...p", cross))))
        floor = NOISE * np.maximum(spans**2, variances[..., ::-1])
        is_quiet = (variances <= floor) & self.point.v.any(axis=-1)
        return np.asarray(is_quiet & ~is_quiet[..., ::-1])

    def scaled_v(self, local: Local) -> Floats:
        """The v's of the effect on its interval's scale, which rises with the effect."""
        steepness = np.abs(self.comparisons.recipe.slope(local.value))
        return local.v / np.where(self.is_log, steepness, 1)[..., None, None]

    def curvature(self) -> tuple[Floats, Floats]:
        """The `error_shares` of `scaled_v`, and how fast that changes as the means move by them."""
        v = self.scaled_v(self.point)
        shares = error_shares(self.comparisons, v)
        step = _STEP * np.sqrt(self.variance_of(v))[..., None, None]
        ahead, behind = (
            self.scaled_v(self.comparisons.at(self.point.means + side * step * SIGNS * shares))
            for side in (1, -1)
        )
        return shares, np.nan_to_num((ahead - behind) / (2 * step), posinf=0, neginf=0)


def unadjusted(comparisons: Comparisons) -> Contrast:
    """The plain delta method. Comparisons that it cannot serve are refused."""
    point = comparisons.at(comparisons.means)
    require_defined(comparisons, point)
    variance, df = _delta_method(comparisons, comparisons.terms, point)
    comparisons.refuse(
        ~np.isfinite(variance), "its variance overflows float64. Rescale the outcome"
    )
    comparisons.refuse(
        comparisons.is_constant[..., : comparisons.p].all(axis=(2, 3)),
        "the outcome is constant in each arm, so there is no error, interval or p-value",
    )
    comparisons.refuse(
        (variance <= NOISE * magnitude(comparisons, point))
        & (np.abs(comparisons.recipe.ratio(point.value)) < 1e-12),
        "it is 0 in the treatment arm, which has no event, and is not 0 in the control. That is a "
        "change of -100%, which has no interval as a lift or a ratio. To test it, use "
        "`effect: difference`",
    )
    comparisons.refuse(
        variance <= NOISE * magnitude(comparisons, point),
        "it is constant from unit to unit within each arm, as far as float64 can tell, so there is "
        "no error, interval or p-value. If the outcome is huge beside its spread, subtract a "
        "constant from it",
    )
    is_log = np.zeros(comparisons.shape, bool)
    plain = Contrast(comparisons, comparisons.terms, point, point.value, variance, df, is_log)
    return replace(plain, is_log=_takes_log(plain)) if comparisons.recipe.ratio_factor else plain


def imbalance_of(comparisons: Comparisons, arms: Moments) -> Floats:
    """For each column after the terms, the treatment's mean less the control's."""
    return np.diff(comparisons.design.weighted(arms.mean[..., comparisons.p :]), axis=2)[:, :, 0]


def error_shares(comparisons: Comparisons, v: Floats) -> Floats:
    """By (arm, term), how far each mean is expected to be off when their weighted sum is off by 1.

    Signed as `v` is, so that `v` . shares = 1. They do not depend on how the terms are written.
    """
    n, _, cross = comparisons.pooled
    covariances = (cross @ v[..., None])[..., 0] / n[..., None] ** 2
    return np.asarray(covariances / (covariances * v).sum(axis=(2, 3), keepdims=True))


def magnitude(comparisons: Comparisons, point: Local) -> Floats:
    """The variance that the effect would have if nothing cancelled in computing it."""
    squares = np.einsum("...pp->...p", comparisons.terms.about(np.zeros(1)))
    varies = ~comparisons.is_constant[:, :, None, :, : comparisons.p]
    spans = (np.sqrt(np.maximum(squares, 0)) * varies * np.abs(point.v[:, :, None])).sum(axis=-1)
    design = comparisons.design
    return np.asarray(((design.shares[..., None] / design.n * spans) ** 2).sum(axis=(2, 3)))


def _delta_method(comparisons: Comparisons, arms: Moments, point: Local) -> tuple[Floats, Floats]:
    weights = _influence(arms, point.v, point.v)
    return sandwich.variance(comparisons.design, arms, weights, _tail_factor(comparisons))


def _influence(arms: Moments, v: Floats, of_g: Floats) -> Floats:
    """The weights of the columns of `arms` in each arm's residual, v . Y - `of_g` . parts."""
    if arms.mean.shape[-1] == v.shape[-1]:
        return v
    parts = np.repeat(of_g.reshape(*of_g.shape[:-2], 1, -1), 2, axis=-2)
    return np.concatenate([v, -parts], axis=-1)


def _tail_factor(comparisons: Comparisons) -> Floats:
    """1 + 3c, where c is the largest squared coefficient of variation of a squared deviation.

    If that is gamma distributed, its sample variance has n / (1 + 3c) degrees of freedom.
    """
    largest = np.zeros(comparisons.shape)
    for term, square in comparisons.recipe.variances:
        n, mean, cross = comparisons.pooled.columns(np.array([term, square]))
        deviations = np.stack([-2 * mean[..., 0], np.ones_like(n)], axis=-1)
        fourth = np.einsum("...wp,...wpq,...wq->...", deviations, cross, deviations)
        second = (n * (mean[..., 1] - mean[..., 0] ** 2) ** 2).sum(axis=-1)
        largest = np.maximum(largest, np.where(second > 0, fourth / second, 0))
    return 1 + 3 * largest


def _takes_log(plain: Contrast) -> Mask:
    """A ratio takes the log scale if neither arm's statistic can have the other sign."""
    comparisons, ratio = plain.comparisons, plain.comparisons.recipe.ratio(plain.effect)
    of_logs = plain.point.v / comparisons.recipe.slope(plain.effect)[..., None, None]
    each_arm = plain.covariance(of_logs[:, :, None] * np.eye(2)[..., None]).sum(axis=2)
    is_clear = np.einsum("...ww->...w", each_arm).max(axis=-1) < _SURE_SIGN**-2
    is_positive = (ratio > 0) & comparisons.is_mean.all(axis=-1) & comparisons.is_valid
    return np.asarray(is_positive & (is_clear | keeps_sign(comparisons, is_positive & ~is_clear)))
