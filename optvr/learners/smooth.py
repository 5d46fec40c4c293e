"""Smooth terms: a curve in each feature and products of pairs, kept where the data shows them.

Candidates are screened by self-normalized t statistics, which one huge value cannot inflate, and
the survivors are fitted together by a ridge that shrinks each according to its evidence.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from optvr.core.moments import Floats, Ints

MIN_ROWS = 100
_SCREEN_ROWS = 50_000
_FIT_ROWS = 150_000
_MOST_CURVES = 24
_MOST_PAIRS = 40
_WAVE_COST = 2.5  # in t^2: what each further wave of a curve has to earn
_CURVE_COST = 7.0
_CLIP = 4.0


@dataclass(frozen=True)
class _Curve:
    """Functions of one feature: linear between `knots`, flat beyond them, a column of `values`
    each. `evidence` is each function's t^2."""

    feature: int
    knots: Floats
    values: Floats
    evidence: Floats


@dataclass(frozen=True)
class _Pairs:
    """Products of two standardized and clipped features."""

    mean: Floats
    scale: Floats
    pairs: Ints
    evidence: Floats

    def columns(self, x: Floats) -> list[Floats]:
        z = {
            j: np.clip((x[:, j] - self.mean[j]) * self.scale[j], -_CLIP, _CLIP)
            for j in np.unique(self.pairs)
        }
        return [z[i] * z[j] for i, j in self.pairs]


@dataclass(frozen=True)
class Smooth:
    curves: list[tuple[int, Floats, Floats]]
    pairs: _Pairs
    pair_slopes: Floats
    intercept: float

    def predict(self, x: Floats) -> Floats:
        total = np.full(len(x), self.intercept)
        for feature, knots, values in self.curves:
            total += np.interp(x[:, feature], knots, values)
        for slope, column in zip(self.pair_slopes, self.pairs.columns(x), strict=True):
            total += slope * column
        return total


def fit_smooth(x: Floats, y: Floats, weights: Floats | None, seed: int) -> Smooth | None:
    """None where nothing stands out from the noise. The rows must come in random order."""
    if len(y) < MIN_ROWS:
        return None
    x, y = x[:_FIT_ROWS], y[:_FIT_ROWS]
    weights = np.ones(len(y)) if weights is None else weights[:_FIT_ROWS] / weights.mean()
    probe = x[:_SCREEN_ROWS]
    signal = (weights * (y - np.average(y, weights=weights)))[:_SCREEN_ROWS]
    found = (_screen_curve(j, probe[:, j], signal) for j in range(x.shape[1]))
    curves = sorted(filter(None, found), key=lambda curve: -curve.evidence.sum())[:_MOST_CURVES]
    pairs = _screen_pairs(probe, signal)
    if not curves and not len(pairs.pairs):
        return None
    design = np.vstack(
        [*(_evaluate(curve, x[:, curve.feature]) for curve in curves), *pairs.columns(x)]
    )
    evidence = np.concatenate([*(curve.evidence for curve in curves), pairs.evidence])
    slopes, intercept = _shrunken_fit(design, y, weights, evidence * len(y) / len(probe))
    parts = np.split(slopes, np.cumsum([len(curve.evidence) for curve in curves]))
    fitted = [(c.feature, c.knots, c.values @ part) for c, part in zip(curves, parts, strict=False)]
    return Smooth(fitted, pairs, parts[-1], intercept)


def _shrunken_fit(design: Floats, y: Floats, w: Floats, evidence: Floats) -> tuple[Floats, float]:
    """A ridge whose penalty alone would shrink a term by 1 - 1 / t^2. `design` is overwritten."""
    mean, level = design @ w / w.sum(), np.average(y, weights=w)
    design -= mean[:, None]
    design *= np.sqrt(w)
    gram = design @ design.T
    penalty = np.diag(gram) / np.maximum(evidence - 1, 0.5) + 1e-9 * len(y)
    slopes = np.linalg.solve(gram + np.diag(penalty), design @ (np.sqrt(w) * (y - level)))
    return np.asarray(slopes), float(level - mean @ slopes)


def _locate(values: Floats, knots: Floats) -> tuple[Ints, Floats]:
    """The knot to the left of each value, and how far the value is towards the next."""
    place = np.interp(values, knots, np.arange(len(knots)))
    left = np.minimum(place.astype(np.intp), len(knots) - 2)
    return left, place - left


def _evaluate(curve: _Curve, values: Floats) -> Floats:
    left, far = _locate(values, curve.knots)
    table = curve.values.T
    return np.asarray(table.take(left, axis=1) + np.diff(table).take(left, axis=1) * far)


def _screen_curve(feature: int, values: Floats, signal: Floats) -> _Curve | None:
    """Try a line and then ever shorter cosine waves, on knots evenly spaced in normal score."""
    n = len(values)
    reach = -special.ndtri(min(0.05, 10 / n))
    ranks = special.ndtr(np.linspace(-reach, reach, int(np.clip(n**0.4, 8, 64))))
    knots = np.unique(np.sort(values)[(ranks * n).astype(np.intp)])
    count = len(knots)
    if count < 3:
        return None
    waves = np.arange(min(count - 1, 3 + count // 3))
    basis = np.cos(np.outer(np.linspace(0, np.pi, count), waves))
    basis = np.insert(basis, 1, (knots - knots[0]) / (knots[-1] - knots[0]), axis=1)
    left, far = _locate(values, knots)
    near = 1 - far

    def spread(low: Floats, high: Floats) -> Floats:
        return np.asarray(np.bincount(left, low, count) + np.bincount(left + 1, high, count))

    def gram(a: Floats, b: Floats) -> Floats:
        beside = np.diag(np.bincount(left, a * b, count - 1), 1)
        return np.asarray(np.diag(spread(a * a, b * b)) + beside + beside.T)

    root = np.linalg.cholesky(basis.T @ gram(near, far) @ basis / n + 1e-7 * np.eye(len(waves) + 1))
    basis = np.linalg.solve(root, basis.T).T[:, 1:]  # orthonormal on the data, in order
    near, far = near * signal, far * signal
    noise = np.einsum("ij,ij->j", basis, gram(near, far) @ basis)
    evidence = (spread(near, far) @ basis) ** 2 / np.maximum(noise, 1e-300)
    profit = np.cumsum(evidence - _WAVE_COST)
    keep = slice(int(profit.argmax()) + 1)
    return (
        _Curve(feature, knots, basis[:, keep], evidence[keep])
        if profit.max() > _CURVE_COST
        else None
    )


def _screen_pairs(x: Floats, signal: Floats) -> _Pairs:
    mean, spread = x.mean(axis=0), x.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=np.ptp(x, axis=0) > 0)
    z = np.clip((x - mean) * scale, -_CLIP, _CLIP)
    marked = z * signal[:, None]
    evidence = np.triu((marked.T @ z) ** 2 / np.maximum((marked**2).T @ z**2, 1e-300), k=1)
    pairs = np.argwhere(evidence > 4 * np.log(len(mean)) + 3)
    pairs = pairs[np.argsort(-evidence[tuple(pairs.T)], kind="stable")[:_MOST_PAIRS]]
    return _Pairs(mean, scale, pairs, evidence[tuple(pairs.T)])
