"""The delta method on a comparison's moments: an effect, its variance and degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.inference.comparison import Comparison

# Below this share of the size of what was summed, a variance is rounding noise.
NOISE = 1e-13


@dataclass(frozen=True)
class Contrast:
    effect: float
    variance: float
    df: float


def mean_weights(comparison: Comparison, n: Floats) -> Floats:
    """(stratum, arm): what turns cross-products into the variance of the arm's weighted mean."""
    return comparison.shares[:, None] ** 2 / (n * (n - 1))


def contrast(comparison: Comparison, arms: Moments, v: Floats, origin: Floats) -> Contrast:
    """`arms` has the axes (stratum, arm). `v` weighs its columns in each arm's residual."""
    shares, weights = comparison.shares, mean_weights(comparison, arms.n)
    covariances = weights[..., None, None] * arms.cross
    n, mean = arms.n.sum(axis=0), np.tensordot(shares, arms.mean, axes=1)
    # Strata enter the estimator as one pseudo-arm with the weighted mean and its covariance.
    merged = Moments(n, mean, covariances.sum(axis=0) * (n * (n - 1))[:, None, None])
    effect, variance = comparison.kernel.estimator(merged.at(1), merged.at(0), origin)
    # The strata's sizes are random too, which matters as far as their effects differ.
    effects = np.einsum("swp,wp->sw", arms.mean - mean, v) @ [-1, 1]
    between = comparison.size_squares @ effects**2 / comparison.units.sum() ** 2
    parts = np.einsum("wp,swpq,wq->sw", v, covariances, v)
    return Contrast(float(effect), float(variance + between), satterthwaite(parts, arms.n - 1))


def satterthwaite(variances: Floats, dfs: Floats) -> float:
    """Welch's degrees of freedom for a sum of independent variance estimates."""
    if not variances.max() > 0:
        return float(dfs.sum())
    scaled = np.maximum(variances / variances.max(), 0)
    return float(scaled.sum() ** 2 / (scaled**2 / dfs).sum())


def magnitude(comparison: Comparison) -> float:
    """The variance that the effect would have if nothing cancelled in computing it."""
    terms = comparison.terms.columns(slice(comparison.p))
    squares = np.einsum("swpp->swp", terms.about(np.zeros(1)))
    sizes = np.sqrt(np.maximum(squares, 0)) * ~comparison.constant[:, : comparison.p]
    spans = np.einsum("swp,wp->sw", sizes, np.abs(comparison.local.v))
    return float((mean_weights(comparison, terms.n) * spans**2).sum())


def unadjusted(comparison: Comparison) -> Contrast:
    p, v = comparison.p, comparison.local.v
    terms = comparison.terms.columns(slice(p))
    found = contrast(comparison, terms, v, comparison.origin[:p])
    if not np.isfinite(found.variance):
        raise comparison.undefined("its variance overflows float64. Rescale the outcome")
    if comparison.constant[:, :p].all():
        raise comparison.undefined(
            "the outcome is constant in each arm, so there is no error, interval or p-value"
        )
    if found.variance <= NOISE * magnitude(comparison):
        raise comparison.undefined(
            "it is constant from unit to unit within each arm, as far as float64 can tell, so "
            "there is no error, interval or p-value. If the outcome is huge beside its spread, "
            "subtract a constant from it"
        )
    return found


def average(contrasts: list[Contrast], *, independent: bool) -> Contrast:
    """Their mean. Of contrasts from the same rows, the mean variance is an upper bound."""
    effects, variances, dfs = np.array([(c.effect, c.variance, c.df) for c in contrasts]).T
    if independent:
        variance, df = variances.mean() / len(contrasts), satterthwaite(variances, dfs)
        return Contrast(float(effects.mean()), float(variance), df)
    return Contrast(float(effects.mean()), float(variances.mean()), float(dfs.mean()))
