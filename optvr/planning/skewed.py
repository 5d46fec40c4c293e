"""The power of a test on a skewed amount, by simulation.

The noncentral t is off by several points there, and by tens with uneven arms. A sample's variance
rises and falls with its mean, and the test's critical value leans with the sample's skew.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from optvr.core.moments import Floats
from optvr.inference.skew.limits import combined, faded, unevenness
from optvr.inference.skew.quantiles import BEND_AS_SKEW, leaning

_RUNS = 20_000
_DRAWN = 30  # of an arm's most extreme units. The others' sum is as good as normal.
_SMOOTHING = 0.03  # of a standard error, so that the power is smooth enough to solve for
_SIGNS = np.array([[-1.0], [1.0]])


class Samples(NamedTuple):
    """By (arm, run): the mean in standard errors, and the second and third central moments."""

    error: Floats
    second: Floats
    third: Floats


class SkewedArms:
    """Arms of any size whose units have the shape of these `residuals`."""

    def __init__(self, residuals: Floats) -> None:
        standard = (residuals - residuals.mean()) / residuals.std()
        self._values = standard[np.argsort(-np.abs(standard))]
        self._samples = dict[tuple[int, int], Floats]()

    def power(
        self, distance: float, errors: Floats, n: Floats, critical: float, is_log: bool
    ) -> float:
        """Of a test towards an effect at this `distance`, with these true `errors` by arm.

        Arms are simulated at sizes that are powers of 2, and the power is interpolated.
        """
        below, parts = np.divmod(np.log2(np.maximum(n, 2)), 1)
        power = 0.0
        for steps in np.ndindex(2, 2):
            arms = [self._sampled(arm, int(below[arm]) + steps[arm]) for arm in (0, 1)]
            rejected = _rejected(
                Samples(*np.stack(arms, axis=1)), distance, errors, n, critical, is_log
            )
            power += np.where(steps, parts, 1 - parts).prod() * rejected.mean()
        return power

    def _sampled(self, arm: int, log_size: int) -> Floats:
        """The fields of `Samples` for one arm."""
        if (arm, log_size) not in self._samples:
            n, values, rng = 2 ** min(log_size, 60), self._values, np.random.default_rng(arm)
            tail = min(math.ceil(len(values) * _DRAWN / n), len(values))
            share, body = tail / len(values), values[tail:] if tail < len(values) else np.zeros(1)
            counts = rng.binomial(n, share, _RUNS) if n * share <= 10 * _DRAWN else None
            if counts is None:  # Even the most extreme unit is then drawn hundreds of times.
                counts, body = np.zeros(_RUNS, int), values
            runs, drawn = (
                np.repeat(np.arange(_RUNS), counts),
                values[rng.integers(tail, size=counts.sum())],
            )
            mean, squares, cubes = (
                (np.bincount(runs, drawn**k, _RUNS) + (n - counts) * np.mean(body**k)) / n
                for k in (1, 2, 3)
            )
            mean += np.sqrt(n - counts) * body.std() * rng.standard_normal(_RUNS) / n
            second = np.maximum(squares - mean**2, 1e-9)
            third = cubes - 3 * mean * second - mean**3
            self._samples[arm, log_size] = np.array(
                [(mean - mean.mean()) / mean.std(), second, third]
            )
        return self._samples[arm, log_size]


def _rejected(
    samples: Samples, distance: float, errors: Floats, n: Floats, critical: float, is_log: bool
) -> Floats:
    """How far each run's test rejects, from 0 to 1. This follows `Skew` for one stratum."""
    errors, n, side = errors[:, None], n[:, None], -math.copysign(1, distance)
    moves, seen = errors * samples.error, errors
    if is_log:
        means = np.maximum(1 + moves, 1e-9)
        moves, seen = np.log(means), errors / means
    error = np.sqrt((seen**2 * samples.second).sum(axis=0))
    alone = (_SIGNS * seen**3 * samples.third / np.sqrt(n)).sum(axis=0) / error**3
    # The arms lend each other their shape at a scale halfway between the estimate's and the null's.
    spreads = errors * np.sqrt(n)
    lent = np.sqrt(spreads * spreads[0] / n)
    length = (n * samples.third).sum(axis=0) / (n * samples.second).sum(axis=0)
    pooled = length * (_SIGNS * lent**3 / np.sqrt(n)).sum() / (lent**2).sum() / error
    bend = -BEND_AS_SKEW * error * is_log * (_SIGNS * (lent**2 / (lent**2).sum()) ** 2).sum()
    uneven = unevenness(1 / n.T**2, n.sum(axis=0))
    lean = combined(side * pooled, side * alone, side * bend, uneven)
    z = -side * (distance + moves[1] - moves[0]) / error
    needed = leaning(np.asarray(critical), uneven * faded(np.abs(lean), uneven) * lean)
    return np.asarray(special.ndtr((z - needed) / _SMOOTHING))
