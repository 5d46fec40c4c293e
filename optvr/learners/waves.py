"""A basis for curves in one variable: a line, and then ever shorter cosine waves."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from optvr.core.moments import Floats, Ints

_WAVE_COST = 2.5  # in t^2: what each further wave of a curve has to earn
_CURVE_COST = 7.0

Place = tuple[Ints, Floats]  # the knot to the left of each value, and how far it is to the next


@dataclass(frozen=True)
class Waves:
    """Each line of `values` is linear between the `knots` and flat beyond them.

    The knots are evenly spaced in normal score, and the waves are orthonormal on the data.
    """

    knots: Floats
    values: Floats

    @classmethod
    def of(cls, x: Floats) -> Self | None:
        """None for a variable with fewer than three common values."""
        n = len(x)
        reach = -special.ndtri(min(0.05, 10 / n))
        ranks = special.ndtr(np.linspace(-reach, reach, int(np.clip(n**0.4, 8, 64))))
        knots = np.unique(np.sort(x)[(ranks * n).astype(np.intp)])
        if (count := len(knots)) < 3:
            return None
        waves = np.arange(min(count - 1, 3 + count // 3))
        basis = np.cos(np.outer(waves, np.linspace(0, np.pi, count)))
        basis = np.insert(basis, 1, (knots - knots[0]) / (knots[-1] - knots[0]), axis=0)
        raw = cls(knots, basis)
        gram = basis @ raw._gram(raw.locate(x), 1.0) @ basis.T / n
        root = np.linalg.cholesky(gram + 1e-7 * np.eye(len(gram)))
        return cls(knots, np.linalg.solve(root, basis)[1:])

    def locate(self, x: Floats) -> Place:
        place = np.interp(x, self.knots, np.arange(len(self.knots)))
        left = np.minimum(place.astype(np.intp), len(self.knots) - 2)
        return left, place - left

    def column(self, wave: int, place: Place) -> Floats:
        left, far = place
        return np.asarray(self.values[wave][left] + np.diff(self.values[wave])[left] * far)

    def evidence(self, place: Place, signal: Floats) -> Floats:
        """Each wave's self-normalized t^2, which one huge value cannot inflate."""
        (left, far), count = place, len(self.knots)
        high = far * signal
        sums = np.bincount(left, signal - high, count) + np.bincount(left + 1, high, count)
        noise = np.einsum("ij,ij->i", self.values @ self._gram(place, signal), self.values)
        return np.asarray((self.values @ sums) ** 2 / np.maximum(noise, 1e-300))

    def _gram(self, place: Place, weights: Floats | float) -> Floats:
        """That of the hat functions on the knots, each times `weights`."""
        (left, far), count = place, len(self.knots)
        low, high = (1 - far) * weights, far * weights
        beside = np.diag(np.bincount(left, low * high, count - 1), 1)
        own = np.bincount(left, low * low, count) + np.bincount(left + 1, high * high, count)
        return np.asarray(np.diag(own) + beside + beside.T)


def worth_keeping(evidence: Floats) -> Floats:
    """The evidence of as many of the first waves as pay for themselves, which may be none."""
    profit = np.cumsum(evidence - _WAVE_COST)
    return evidence[: int(profit.argmax()) + 1 if profit.max() > _CURVE_COST else 0]
