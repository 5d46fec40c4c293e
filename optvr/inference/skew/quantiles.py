"""The quantiles of a t statistic that leans, against those of one that does not.

At the 95% level they are the Edgeworth expansion's. That expansion turns back on itself further
out, where these keep rising, so every interval has a p-value that agrees with it.
"""

import numpy as np

from optvr.core.moments import Floats

_Z = 1.96
_EDGEWORTH = (2 * _Z**2 + 1) / 6  # how many standard errors a skewness of 1 moves the quantile
SHIFT_AS_SKEW = 1 / _EDGEWORTH
BEND_AS_SKEW = _Z**2 / 2 / _EDGEWORTH  # A scale's curvature moves it by z^2 / 2 of itself.


def leaning(z: Floats, lean: Floats) -> Floats:
    """What a statistic with this lean must reach to be as rare as z."""
    outward, inward = _rates(lean)
    return np.asarray(z * (1 + outward * np.abs(z)) / (1 + inward * np.minimum(np.abs(z), _Z)))


def straightened(size: Floats, lean: Floats) -> Floats:
    """The inverse of `leaning`, for a statistic that is not negative."""
    outward, inward = _rates(lean)
    size = size / np.maximum(1 - inward * size, 1 / (1 + inward * _Z))
    return np.asarray(np.where(outward, 2 * size / (1 + np.sqrt(1 + 4 * outward * size)), size))


def _rates(lean: Floats) -> tuple[Floats, Floats]:
    outward, inward = np.maximum(lean, 0), np.maximum(-lean, 0)
    # The variance grows with the distance, so the end solves d^2 = z^2 (1 + lean d).
    half = _Z**2 * outward / 2
    further = half + np.hypot(half, _Z) - _Z - outward * (_Z**2 - 1) / 6
    return np.where(outward, further / _Z**2, 0), _EDGEWORTH * inward / _Z**2
