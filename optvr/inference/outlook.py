"""What a metric's test would see under an effect, judged from past data that has none."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from optvr.compiler.kernel import Local
from optvr.core.moments import Floats
from optvr.inference.comparison import Comparison

_LEAST_FACTOR = 1e-6


class Signal(NamedTuple):
    """An effect on the scale of its test, and the variance that one row of each arm has there.

    `variances` is by arm. `noise` is a further part, of either sign, that no covariate explains.
    """

    distance: float
    variances: Floats
    noise: Floats


@dataclass(frozen=True)
class Outlook:
    """`comparison` has the past data in both arms. `counts` says that its first response does.

    An effect on a count, or on a yes or no, changes the rate of its events. Any other lift or
    ratio multiplies the outcome, and any other effect leaves the variance as it is.
    """

    comparison: Comparison
    counts: bool

    def under(self, effect: float) -> Signal | None:
        """None if the metric cannot move so far."""
        comparison, factor = self.comparison, self.comparison.metric.proof.ratio_factor
        ratio = 1 + effect / factor if factor else 1.0
        moves_rate = self.counts and comparison.p <= 2 and not comparison.squares
        if ratio <= 0 or (rate := self._rate_for(effect) if moves_rate else 1.0) is None:
            return None
        local, mean = self._local(rate), comparison.means[1, 0] + comparison.origin[0]
        v = local.v / (factor * (ratio if moves_rate else 1) if factor else 1)
        # If events occur r times as often, a count's variance is r^2 var + r (1 - r) mean. That is
        # exact for Bernoulli, binomial and Poisson counts, whatever their rates' spread.
        noise = np.array([0, v[1, 0] ** 2 * rate * (1 - rate) * mean])
        v[1, 0] *= rate
        n, _, cross = comparison.terms.at((0, 0))
        variances = np.einsum("wp,pq,wq->w", v, cross, v) / (n - 1) * comparison.units[0, 0] / n
        return Signal(math.log(ratio) if factor else effect, variances, noise)

    def _rate_for(self, effect: float) -> float | None:
        comparison = self.comparison
        mean, high = comparison.origin[0] + np.array(
            [comparison.means[1, 0], comparison.high[1, 0]]
        )

        def excess(rate: float) -> float:
            return float(self._local(rate).value - comparison.local.value - effect)

        ends = _LEAST_FACTOR, high / mean * (1 - _LEAST_FACTOR)
        return optimize.brentq(excess, *ends) if excess(ends[0]) * excess(ends[1]) < 0 else None

    def _local(self, rate: float) -> Local:
        comparison, means = self.comparison, self.comparison.means.copy()
        means[1, 0] += (rate - 1) * (means[1, 0] + comparison.origin[0])
        return comparison.kernel.local(means, comparison.origin[: comparison.p])
