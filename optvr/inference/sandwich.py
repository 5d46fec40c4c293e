"""The sandwich: every variance of an estimate, and its degrees of freedom.

An estimate is, to first order, a weighted sum of the treatment's means less one of the control's.
The moments of the columns are the meat, and those weights, its influence function, are the bread.
"""

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.inference.design.layout import ARM, FOLD, STRATUM, Design

SIGNS = np.array([[-1.0], [1.0]])  # by arm: the control is subtracted from the treatment
NOISE = 1e-13  # Below this share of the size of what was summed, a variance is rounding noise.


def covariance(design: Design, arms: Moments, weights: Floats) -> Floats:
    """The covariance of several estimates, whose `weights` are by (estimate, arm, column).

    It is by (source, estimate, estimate). The three sources add up to the whole: the control's
    rows, the treatment's rows, and the differences between the strata.
    """
    within, thin, sizes = _sources(design, arms, weights)
    return np.concatenate([within.sum(axis=STRATUM), (thin + sizes)[:, :, None]], axis=2)


def variance(
    design: Design, arms: Moments, weights: Floats, tail_factor: Floats
) -> tuple[Floats, Floats]:
    """The variance of one estimate, and Welch's degrees of freedom.

    Unequal clusters count as Kish's number of equal ones, down to half: beyond that, the jackknife
    errs on the wide side by itself. With heavy tails, n rows give at most n / `tail_factor`.
    """
    within, thin, sizes = (x[..., 0, 0] for x in _sources(design, arms, weights[:, :, None]))
    worth = np.maximum(design.units**2 / design.size_squares / design.n, 0.5)
    dfs = np.maximum(np.minimum(arms.n * worth - 1, arms.n / tail_factor[..., None, None]), 1)
    thin_df = np.maximum(design.is_thin.sum(axis=1) - design.is_thin.all(axis=1), 1)
    parts, dfs = (
        np.dstack([rows.reshape(*thin.shape, -1), np.broadcast_to(last, thin.shape)])
        for rows, last in ((within, thin), (dfs, thin_df))
    )
    return parts.sum(axis=-1) + sizes, satterthwaite(parts, dfs)


def covariance_by_fold(design: Design, cells: Moments) -> Floats:
    """Each fold's share in the covariance of the columns' differences between the arms."""
    products = cells.about(cells.total(FOLD).mean[..., None, :])
    return np.asarray(np.einsum("jsw,mjswkpq->mjkpq", _mean_weights(design, design.n), products))


def satterthwaite(variances: Floats, dfs: Floats) -> Floats:
    """Welch's degrees of freedom for a sum of independent variance estimates on the last axis."""
    largest = variances.max(axis=-1, keepdims=True)
    scaled = np.where(largest > 0, np.maximum(variances, 0) / np.maximum(largest, 1e-300), dfs)
    return np.asarray(scaled.sum(axis=-1) ** 2 / (scaled**2 / dfs).sum(axis=-1))


def _sources(design: Design, arms: Moments, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The covariance from within each stratum and arm, and from between the thin and other strata.

    The spread of thin strata is all that shows of their variance. For matched pairs this gives the
    paired t test. The sizes of the others are random, which matters as far as their effects differ.
    """
    bread = weights.swapaxes(-3, -2)[:, :, None]
    within = bread @ arms.cross @ bread.swapaxes(-1, -2)
    within *= _mean_weights(design, arms.n)[..., None, None]
    if design.n.shape[1] == 1:
        return within, (nothing := np.zeros_like(within[:, :, 0, 0])), nothing
    gaps = SIGNS * (arms.mean - design.weighted(arms.mean)[:, :, None])
    effects, shares = (bread @ gaps[..., None]).sum(axis=ARM)[..., 0], design.shares
    of_thin = np.divide(shares**2, 1 - shares, np.zeros_like(shares), where=design.is_thin)
    of_sizes = design.size_squares.sum(axis=2) * (shares / design.units.sum(axis=2)) ** 2
    thin, sizes = (
        effects.swapaxes(-1, -2) @ (effects * scale[..., None])
        for scale in (of_thin, of_sizes * ~design.is_thin)
    )
    return within, thin, sizes


def _mean_weights(design: Design, n: Floats) -> Floats:
    """What turns a stratum and arm's cross-products into its part in the arm's mean's variance."""
    return np.asarray(
        (design.shares * ~design.is_thin)[..., None] ** 2 / np.maximum(n * (n - 1), 1)
    )
