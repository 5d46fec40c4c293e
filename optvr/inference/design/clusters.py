"""Clusters as the unit of analysis."""

import numpy as np

from optvr.core.moments import Floats, Ints, Moments


def as_units(totals: Moments, groups: Ints) -> Moments:
    """Turn moments of cluster totals, with the size last, into moments that behave as units'.

    A mean over units is the ratio m = sum(S) / sum(size) over clusters. Its linearization,
    z = m + (S - size * m) / mean(size), has mean m, and its variance over clusters is the
    cluster-robust one. `groups` gives each cell the number of its stratum and arm, which share m.
    """
    whole = totals.grouped(groups, groups.max() + 1).at(groups)
    size, ratio = whole.mean[..., -1:, None], whole.mean[..., :-1] / whole.mean[..., -1:]
    identity = np.broadcast_to(np.eye(ratio.shape[-1]), (*ratio.shape, ratio.shape[-1]))
    units = totals.transform(np.concatenate([identity, -ratio[..., None]], axis=-1) / size, ratio)
    excess = (_jackknife_weights(totals, whole) - 1)[..., None, None] * units.about(ratio)
    return units._replace(cross=units.cross + excess)


def _jackknife_weights(cells: Moments, whole: Moments) -> Floats:
    """What each cell's squared residuals are multiplied by: 1 where the sizes are equal.

    A cluster with a share h of its arm's rows pulls m towards itself, and so shrinks its own
    residual by 1 - h. Leaving it out undoes that, which is the CR3 estimator. The clusters of a
    cell are within a factor of two in size, and share one h.
    """
    rows = np.maximum(cells.n * cells.mean[..., -1], 1)
    leverage = size_squares(cells) / rows / (whole.n * whole.mean[..., -1])
    return np.divide(1 - 1 / whole.n, 1 - leverage, np.ones_like(rows), where=whole.n > 1) ** 2


def size_squares(totals: Moments) -> Floats:
    """Each cell's sum of the squared sizes of its clusters."""
    return np.asarray(totals.cross[..., -1, -1] + totals.n * totals.mean[..., -1] ** 2)


def worth_in_a_fit(totals: Moments) -> float:
    """What a cluster is worth to a regression on totals, on average, if equal ones are worth 1.

    Each weighs as the square of its size there (Carter, Schnepel and Steigerwald, 2017).
    """
    squares = size_squares(totals)
    return float(squares.sum() ** 2 / (squares**2 / np.maximum(totals.n, 1)).sum() / totals.n.sum())
