"""Intervals for effects on statistics that are not functions of means.

The linear analysis gives the errors of all the terms' means, and such a statistic says what its
value would be after an error in its term's mean. The interval is the range of f over an ellipsoid
of those errors. On smooth data that is the usual interval, and unlike it, it holds where the
statistic moves in jumps.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from optvr.compiler.recipe import Recipe
from optvr.core.moments import Floats
from optvr.core.scan import PairStatistic
from optvr.inference.linearize.contrast import Contrast, error_shares
from optvr.inference.sandwich import SIGNS

_DIRECTIONS = 512
_MOST_Z, _BISECTIONS = 40.0, 22


@dataclass(frozen=True)
class Ellipsoid:
    """One comparison's errors. By (arm, term), the adjustment adds `centre` to the `means`.

    `covariance` is that of the adjusted means and `gradient` f's in them, with both arms in a row.
    """

    recipe: Recipe
    statistics: Mapping[int, PairStatistic]
    origin: Floats
    means: Floats
    gradient: Floats
    centre: Floats
    covariance: Floats

    @classmethod
    def mean_of(cls, draws: Sequence[Self]) -> Self:
        centre = np.mean([draw.centre for draw in draws], axis=0)
        covariance = np.mean([draw.covariance for draw in draws], axis=0)
        return replace(draws[0], centre=centre, covariance=covariance)

    def figures(self) -> tuple[float, float]:
        """The effect at the centre, and its variance."""
        slopes = np.ones_like(self.means)
        for term, statistic in self.statistics.items():
            slopes[:, term] = statistic.slopes()
        gradient = self.gradient * slopes.ravel()
        return float(self._values(0)[0]), max(float(gradient @ self.covariance @ gradient), 0)

    def range(self, radius: float) -> tuple[float, float]:
        values = self._values(radius)
        return (-math.inf, math.inf) if np.isnan(values).any() else (values.min(), values.max())

    def z(self, null: float) -> float:
        """The least radius at which the ellipsoid reaches the null, with the effect's sign."""
        low, high, distance = 0.0, _MOST_Z, self._values(0)[0] - null
        for _ in range(_BISECTIONS if distance else 0):
            least, most = self.range(middle := (low + high) / 2)
            low, high = (low, middle) if least <= null <= most else (middle, high)
        return math.copysign(low, distance)

    @cached_property
    def _directions(self) -> Floats:
        return _rays(self.covariance, self.gradient).reshape(-1, *self.means.shape)

    def _values(self, radius: float) -> Floats:
        """f at the centre, and then on the surface. It is NaN where f has a pole on the way."""
        errors = self.centre + radius * self._directions
        means, origin = self.means + errors, self.origin.copy()
        for term, statistic in self.statistics.items():
            means[..., term], origin[term] = statistic.at(errors[..., term]), 0
        raw, poles = self.recipe.kernel.values(means, origin)
        values = np.where((np.sign(poles) * np.sign(poles[0]) < 0).any(axis=1), np.nan, raw)
        null = self.recipe.null_value or 0
        is_null = np.abs(values - null) <= 1e-14 * bool(self.recipe.ratio_factor)
        return np.where(is_null, null, values)


def ellipsoids(contrast: Contrast, inflation: Floats) -> NDArray[np.object_]:
    """The ellipsoid of each comparison that needs one, with its covariance times `inflation`."""
    comparisons, point, p = contrast.comparisons, contrast.point, contrast.comparisons.p
    each = np.full(comparisons.shape, None)
    if not comparisons.statistics:
        return each
    single_means = (np.eye(2 * p).reshape(2 * p, 2, p) * SIGNS)[None, None]
    covariance = contrast.covariance(single_means).sum(axis=2) * inflation[..., None, None]
    rest = (contrast.effect - point.value)[..., None, None]  # what h adds to f at the point
    centre = point.means - comparisons.means + SIGNS * error_shares(comparisons, point.v) * rest
    for index in comparisons.statistics.keys() - comparisons.reasons.keys():
        about = comparisons.origin[index[0], 0], comparisons.means[index]
        errors = (SIGNS * point.v[index]).ravel(), centre[index], covariance[index]
        each[index] = Ellipsoid(comparisons.recipe, comparisons.statistics[index], *about, *errors)
    return each


def _rays(errors: Floats, v: Floats) -> Floats:
    """No error, and then errors of one standard deviation: each term's own, and a fan from the
    one that raises f most to the one that lowers it most."""
    spread = np.sqrt(np.maximum(errors.diagonal(), 0))
    live = np.flatnonzero(spread * v)
    values, vectors = np.linalg.eigh(
        (errors / np.maximum(np.outer(spread, spread), 1e-300))[np.ix_(live, live)]
    )
    root = spread[live, None] * (vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
    lead = _unit(root.T @ v[live])
    across = np.random.default_rng(0).standard_normal((_DIRECTIONS // 2, len(live)))
    across = _unit(across - np.outer(across @ lead, lead)) * (len(live) > 1)
    angles = np.linspace(0, np.pi / 2, len(across))[:, None] ** 2 / (np.pi / 2)
    fans = [np.cos(angles) * lead + side * np.sin(angles) * across for side in (1, -1)]
    directions = np.vstack([*fans, _unit(root)])
    rays = np.zeros((1 + 2 * (_DIRECTIONS + len(v)), len(v)))
    rays[1 : 1 + 2 * len(directions), live] = np.vstack([directions, -directions]) @ root.T
    return rays


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))
