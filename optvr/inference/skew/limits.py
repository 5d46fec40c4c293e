"""When a lean is corrected, and how far. The figures come from `benchmarks/coverage.py`.

Each pair of figures is where a weight starts to rise from 0, and where it reaches 1. So a result
never jumps, and on mild data it is exactly the uncorrected one.
"""

import numpy as np

from optvr.core.moments import Floats

_UNEVEN = (0.5, 0.6)  # the share of the arms' skews that does not cancel: 37% to 33% treated
_BY_DESIGN = (2.5, 3.5)  # that share, in the standard errors that it has under an even split
_MATTERS = (0.05, 0.08)  # A lean of 0.05 is worth 0.4 points in a tail of 2.5%.
_MATTERS_IF_EVEN = (0.12, 0.2)
# Beyond these the expansion overshoots. It may go further for a flag, whose shape is known exactly,
# and where an arm has had no event, since the standard error is then far too small.
_MOST_INWARD, MOST_OUTWARD, MOST_FOR_EVENTS = 0.5, 0.8, 3.0


def ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    return np.asarray(np.interp(values, ends, (0, 1)))


def unevenness(cubes: Floats, n: Floats) -> Floats:
    """From 0 to 1, by the arms' sums of their `n` units' cubed weights. A chance imbalance goes
    either way, and so leaves both tails as they are."""
    uncancelled = np.nan_to_num(np.abs(np.diff(cubes)[..., 0]) / cubes.sum(axis=-1))
    return ramp(uncancelled, _UNEVEN) * ramp(uncancelled * np.sqrt(n) / 2, _BY_DESIGN)


def combined(
    pooled: Floats, alone: Floats, bend: Floats, uneven: Floats, most: Floats | float = MOST_OUTWARD
) -> Floats:
    """An end's lean, from the skewness that both arms' rows give, that which each arm's rows give
    `alone`, and the scale's `bend`.

    An end is drawn in only as far as the arms' own rows agree. In even arms, those show little but
    which arm drew the largest unit, and so push no end out.
    """
    skew = np.maximum(pooled, np.minimum(alone, alone * uneven))
    return np.clip(np.clip(skew, -_MOST_INWARD, most) + bend, -_MOST_INWARD, most)


def faded(size: Floats, uneven: Floats) -> Floats:
    """The share of a lean of this size that is corrected. A slight one is left alone."""
    return uneven * ramp(size, _MATTERS) + (1 - uneven) * ramp(size, _MATTERS_IF_EVEN)


def grown(leans: Floats, factor: Floats) -> Floats:
    """The leans times a factor, as far as the limits allow."""
    return np.clip(leans * factor, -_MOST_INWARD, np.maximum(leans, MOST_OUTWARD))
