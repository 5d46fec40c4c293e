"""Effects on quantiles, with intervals that invert each arm's distribution function.

The linear analysis gives the errors of all the terms' means. For a quantile that is an error in the
level at which its arm's curve is read, and the adjustment only moves that level. The interval is
the range of f over an ellipsoid of such errors. On smooth data that is the usual interval, and
unlike it, it holds with ties and at the edge of a mass.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from optvr.core.moments import Floats
from optvr.core.row_printing import render
from optvr.core.rows import operands
from optvr.core.scan import Quantile
from optvr.inference.comparison import ARM_NAMES, Comparison, quantiles_of
from optvr.inference.contrast import Contrast
from optvr.inference.scales import Scale
from optvr.inference.stages import Task
from optvr.inference.variance import SIGNS, covariance

_DIRECTIONS = 512
_MOST_Z, _BISECTIONS = 40.0, 22


@dataclass(frozen=True)
class Inversion(Scale):
    """`centre` has the errors that the adjustment takes off, by arm and term. Each line of `rays`
    is a further error of one standard deviation, and the first of them is 0."""

    comparison: Comparison
    centre: Floats
    rays: Floats

    def values(self, radius: float) -> Floats:
        """f on the ellipsoid's surface. It is NaN where f, on the way there, has a pole."""
        comparison, errors = self.comparison, self.centre + radius * self.rays
        means, origin = comparison.means + errors, comparison.origin[: comparison.p].copy()
        for term, arms in comparison.quantiles.items():
            origin[term] = 0
            for arm, own in enumerate(arms):
                means[:, arm, term] = _read(own, errors[:, arm, term])
        raw, poles = comparison.kernel.values(means, origin)
        values = np.where((np.sign(poles) * np.sign(poles[0]) < 0).any(axis=1), np.nan, raw)
        null = comparison.metric.null_value or 0
        is_null = np.abs(values - null) <= 1e-14 * bool(comparison.metric.proof.ratio_factor)
        return np.where(is_null, null, values)

    def _range(self, radius: float) -> tuple[float, float]:
        values = self.values(radius) - (self.comparison.metric.null_value or 0)
        return (-math.inf, math.inf) if np.isnan(values).any() else (values.min(), values.max())

    def z(self, distance: float, error: float) -> float:
        """The least radius at which the ellipsoid reaches the null."""
        low, high = 0.0, _MOST_Z
        for _ in range(_BISECTIONS if distance else 0):
            least, most = self._range(middle := (low + high) / 2)
            low, high = (low, middle) if least <= 0 <= most else (middle, high)
        return math.copysign(low, distance)

    def bounds(self, distance: float, error: float, reach: float) -> tuple[float, float]:
        return self._range(reach)


def _read(quantile: Quantile, errors: Floats) -> Floats:
    """Beyond the levels 0 and 1 the data sets no bound, except that it keeps its sign."""
    curve, offsets = quantile.curve, np.round(errors / quantile.slope, 11)
    least = 0 if curve.values[0] >= 0 else -np.inf
    most = 0 if curve.values[-1] <= 0 else np.inf
    is_constant = len(curve.values) == 1
    outside = [(offsets < -curve.level), (offsets > 1 - curve.level)]
    return (
        curve.at(offsets) if is_constant else np.select(outside, [least, most], curve.at(offsets))
    )


def inverted(comparison: Comparison, found: Contrast, plain: Contrast) -> Contrast:
    """`found` and `plain` are the linear analyses, with and without adjustment."""
    p, v = comparison.p, (SIGNS * comparison.local.v).ravel()
    terms = comparison.terms.columns(slice(p))
    errors = covariance(comparison, terms, np.eye(2 * p).reshape(2 * p, 2, p))
    # The adjustment is shared among the terms as the effect's own error is, on average.
    shares = errors @ v / (v @ errors @ v)
    errors -= (1 - found.variance / plain.variance) * np.outer(shares, errors @ v)
    centre = (shares * (found.effect - plain.effect)).reshape(2, p)
    scale = Inversion(comparison, centre, _rays(errors, v).reshape(-1, 2, p))
    effect, true_v = float(scale.values(0)[0]), v.reshape(2, p).copy()
    if not math.isfinite(effect) and found is not plain:  # A denominator was moved onto its zeros.
        return inverted(comparison, plain, plain)
    for term, arms in comparison.quantiles.items():
        true_v[:, term] *= [own.curve.slope(own.curve.margin) / own.slope for own in arms]
    return Contrast(
        effect, max(float(true_v.ravel() @ errors @ true_v.ravel()), 0), found.df, scale
    )


def _rays(errors: Floats, v: Floats) -> Floats:
    """Errors of one standard deviation: each term's own, and a fan from the one that raises f most
    to the one that lowers it most."""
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


def mass_warnings(task: Task) -> Iterator[str]:
    """For each quantile that lies in a mass of ties which is wide beside its level's error."""
    responses = list(task.metric.responses.values())
    for term, found in task.scan.tables[task.outcome].quantiles.items():
        if masses := list(_masses(quantiles_of(found, task.pair))):
            column = render(operands(responses[term], "quantile")[0])
            yield (
                f"`{render(responses[term])}` lies inside a mass of tied values: `{column}` is "
                f"{' and '.join(masses)}. The quantile moves only in jumps, and cannot show a "
                "small effect. Its interval allows for that, but its standard error says little. "
                "A mean, or the share above a fixed value, would be more sensitive."
            )


def _masses(arms: list[Quantile | None]) -> Iterator[str]:
    for name, own in zip(ARM_NAMES, arms, strict=True):
        curve = own and own.curve
        if curve and curve.ties[curve.place] > 2 and curve.masses[curve.place] > curve.margin:
            yield f"{curve.quantile:.6g} for {curve.masses[curve.place]:.1%} of the {name} arm"
