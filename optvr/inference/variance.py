"""The covariance of weighted means of a comparison's columns, and its degrees of freedom."""

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.inference.comparison import Comparison

SIGNS = np.array([[-1.0], [1.0]])  # control is subtracted from treatment


def mean_weights(comparison: Comparison, n: Floats) -> Floats:
    """(stratum, arm): what turns cross-products into the variance of the arm's weighted mean."""
    shares = comparison.shares * ~comparison.is_thin
    return np.asarray(shares[:, None] ** 2 / np.maximum(n * (n - 1), 1))


def covariance(comparison: Comparison, arms: Moments, v: Floats) -> Floats:
    """Of several sums of both arms' means. `v` is (sum, arm, column); `arms` is (stratum, arm)."""
    within = np.einsum("sw,swpq->wpq", mean_weights(comparison, arms.n), arms.cross)
    between, by_arm = between_strata(comparison, arms, v).sum(axis=0), v.swapaxes(0, 1)
    return np.asarray((by_arm @ within @ by_arm.swapaxes(1, 2)).sum(axis=0) + between)


def between_strata(comparison: Comparison, arms: Moments, v: Floats) -> Floats:
    """The parts of `covariance` that come from how the strata differ: the thin ones, and the rest.

    The spread of thin strata is all that shows of their variance. For matched pairs this gives the
    paired t test. The sizes of the others are random, which matters as far as their effects differ.
    """
    shares, thin = comparison.shares, comparison.is_thin
    if len(shares) == 1:
        return np.zeros((2, len(v), len(v)))
    gaps = np.einsum("swp,kwp->sk", arms.mean - np.tensordot(shares, arms.mean, axes=1), v)
    of_thin = np.divide(shares**2, 1 - shares, np.zeros_like(shares), where=thin)
    of_rest = ~thin * comparison.size_squares.sum(axis=1) / comparison.units.sum() ** 2
    return np.array([gaps.T * weights @ gaps for weights in (of_thin, of_rest)])


def independent_units(comparison: Comparison) -> Floats:
    """(stratum, arm): the units, or the equal clusters that the real ones are worth (Kish)."""
    return np.asarray(comparison.units**2 / comparison.size_squares)


def degrees_of_freedom(comparison: Comparison, n: Floats) -> Floats:
    """(stratum, arm): those of the variance of each mean, where it is over `n` units or clusters.

    Unequal clusters count for fewer, down to half: beyond that, the jackknife errs on the wide side
    by itself. The error of a variance rests on fourth powers, and so on few units.
    """
    worth = np.maximum(independent_units(comparison) / comparison.n, 0.5)
    return np.asarray(np.maximum(np.minimum(n * worth - 1, n / _tail_factor(comparison)), 1))


def _tail_factor(comparison: Comparison) -> float:
    """1 + 3c, where c is the squared coefficient of variation of a squared deviation.

    If that is gamma distributed, its sample variance has n / (1 + 3c) degrees of freedom.
    """
    whole, found = comparison.terms.total(), [0.0]
    for k, square in comparison.squares.items():
        n, mean, cross = whole.columns(np.array([k, square]))
        slopes = np.column_stack([-2 * mean[:, 0], np.ones(2)])
        spread = n @ (mean[:, 1] - mean[:, 0] ** 2) ** 2
        if spread > 0:
            found.append(np.einsum("wp,wpq,wq->", slopes, cross, slopes) / spread)
    return 1 + 3 * max(found)


def satterthwaite(variances: Floats, dfs: Floats) -> float:
    """Welch's degrees of freedom for a sum of independent variance estimates."""
    if not variances.max() > 0:
        return float(dfs.sum())
    scaled = np.maximum(variances / variances.max(), 0)
    return float(scaled.sum() ** 2 / (scaled**2 / dfs).sum())
