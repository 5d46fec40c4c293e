"""The delta method on a comparison's moments: an effect, its variance and degrees of freedom."""

from dataclasses import dataclass, replace

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.inference.comparison import Comparison
from optvr.inference.scales import LINEAR, Scale, scale_for
from optvr.inference.variance import (
    SIGNS,
    between_strata,
    degrees_of_freedom,
    mean_weights,
    satterthwaite,
)

# Below this share of the size of what was summed, a variance is rounding noise.
NOISE = 1e-13


@dataclass(frozen=True)
class Contrast:
    effect: float
    variance: float
    df: float
    scale: Scale = LINEAR


def contrast(comparison: Comparison, arms: Moments, v: Floats, origin: Floats) -> Contrast:
    """`arms` has the axes (stratum, arm). `v` weighs its columns in each arm's residual."""
    shares, weights = comparison.shares, mean_weights(comparison, arms.n)
    covariances = weights[..., None, None] * arms.cross
    n, mean = arms.n.sum(axis=0), np.tensordot(shares, arms.mean, axes=1)
    # Strata enter the estimator as one pseudo-arm with the weighted mean and its covariance.
    merged = Moments(n, mean, covariances.sum(axis=0) * (n * (n - 1))[:, None, None])
    effect, variance = comparison.kernel.estimate(merged.at(1), merged.at(0), origin)
    of_thin, of_rest = between_strata(comparison, arms, (SIGNS * v)[None]).ravel()
    parts, thin = np.einsum("wp,swpq,wq->sw", v, covariances, v), comparison.is_thin
    dfs = np.append(degrees_of_freedom(comparison, arms.n), max(thin.sum() - thin.all(), 1))
    df = satterthwaite(np.append(parts, of_thin), dfs)
    return Contrast(float(effect), float(variance + of_thin + of_rest), df)


def magnitude(comparison: Comparison) -> float:
    """The variance that the effect would have if nothing cancelled in computing it."""
    terms = comparison.terms.columns(slice(comparison.p))
    squares = np.einsum("swpp->swp", terms.about(np.zeros(1)))
    sizes = np.sqrt(np.maximum(squares, 0)) * ~comparison.constant[:, : comparison.p]
    spans = np.einsum("swp,wp->sw", sizes, np.abs(comparison.local.v))
    return float(((comparison.shares[:, None] / terms.n * spans) ** 2).sum())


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
    return replace(found, scale=scale_for(comparison, terms)[0])


def average(contrasts: list[Contrast], *, independent: bool) -> Contrast:
    """Their mean. Of contrasts from the same rows, the mean variance is an upper bound."""
    effects, variances, dfs = np.array([(c.effect, c.variance, c.df) for c in contrasts]).T
    variance = variances.mean() / (len(contrasts) if independent else 1)
    df = satterthwaite(variances, dfs) if independent else float(dfs.mean())
    return Contrast(float(effects.mean()), float(variance), df, contrasts[0].scale)
