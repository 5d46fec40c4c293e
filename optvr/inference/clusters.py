"""Clusters as the unit of analysis."""

import numpy as np

from optvr.core.moments import Moments


def as_units(totals: Moments) -> Moments:
    """Turn moments of cluster totals, with the size last, into moments that behave as units'.

    A mean over units is the ratio m = sum(S) / sum(size) over clusters. Its linearization,
    z = m + (S - size * m) / mean(size), has mean m, and its variance over clusters is the
    cluster-robust one. `totals` has the axes (stratum, arm, fold); m is taken over the folds.
    """
    mean = totals.total(axis=2).mean[:, :, None, :]
    size, ratio = mean[..., -1:, None], mean[..., :-1] / mean[..., -1:]
    identity = np.broadcast_to(np.eye(ratio.shape[-1]), (*ratio.shape, ratio.shape[-1]))
    return totals.transform(np.concatenate([identity, -ratio[..., None]], axis=-1) / size, ratio)
