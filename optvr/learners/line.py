"""The linear learner: a pooled ridge, plus each arm's shrunken departure from it, from moments.

Arrays are indexed by k, the held-out fold, and j, a further fold left out to choose the penalties.
Where j = k, no further fold is left out: that is the fit which is used.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optvr.core.moments import Floats, Moments
from optvr.learners.base import Learner
from optvr.learners.strategy import Strategy

# Penalties for each training row, on standardized features, stiffest first.
_RIDGE = np.array([100, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-6])
_DEPARTURE = np.array([np.inf, 30, 10, 3, 1, 0.3, 0.1, 0.01, 1e-4])
# An arm departs from the pooled line only for a gain of this many standard errors.
_CAUTION = 1.5


class Linear(Learner):
    name = "linear"
    needs_rows = False
    refines_line = True
    most_weight = 1.25


@dataclass(frozen=True)
class _Sums:
    """By (k, j, arm): the count, X'X, X'u and u'u."""

    n: Floats
    xx: Floats
    xu: Floats
    uu: Floats

    def training(self) -> _Sums:
        """The sums over the folds other than k and j."""
        other = 1 - np.eye(len(self.n))
        keep = other[:, None, :] * other[None, :, :]

        def add(values: Floats) -> Floats:
            return (keep @ values.reshape(*values.shape[:2], -1)).reshape(values.shape)

        return _Sums(add(self.n), add(self.xx), add(self.xu), add(self.uu))

    def pooled(self, weights: Floats) -> _Sums:
        """One arm in place of two."""
        parts = (self.n, self.xx, self.xu, self.uu)
        return _Sums(*(np.tensordot(weights, x, (0, 2))[:, :, None] for x in parts))

    def gain(self, slopes: Floats) -> Floats:
        """By how much each of `slopes` (k, j, arm, choice, feature) lowers the sum of squares."""
        return np.asarray((slopes * (2 * self.xu[..., None, :] - slopes @ self.xx)).sum(axis=-1))


def fit_line(cells: Moments, v: Floats, scale: Floats, strategy: Strategy, gamma: float) -> Floats:
    """The slopes (fold, arm, feature) of the target, each fold's from the other folds alone.

    `cells` is by (stratum, arm, fold) over features and terms, and `v` (fold, arm, term) turns
    terms into the target. `scale` standardizes each feature, and is 0 for a constant one.
    """
    held = _sums(cells, v, scale)
    train = held.training()
    if strategy.arms == "separate":
        slopes = np.concatenate([_ridge(train, held, weights) for weights in np.eye(2)], axis=2)
    else:
        slopes = np.repeat(_ridge(train, held, strategy.weights(gamma)), 2, axis=2)
    if strategy.arms == "feature":
        slopes = _depart(train, held, slopes)
    return np.asarray(np.einsum("kkwd->kwd", slopes) * scale)


def _sums(cells: Moments, v: Floats, scale: Floats) -> _Sums:
    """Centred within stratum and arm: features at their mean, the target at its training mean."""
    d, folds = len(scale), len(v)
    x = cells.mean[..., :d] - cells.total(axis=2).mean[:, :, None, :d]
    xx = cells.cross[..., :d, :d].sum(axis=0) + np.einsum("swj,swjd,swje->wjde", cells.n, x, x)
    u = np.einsum("swjp,kwp->kswj", cells.mean[..., d:], v)
    trained = cells.n * (1 - np.eye(folds))[:, None, None, :]
    u -= (trained * u).sum(axis=3, keepdims=True) / np.maximum(trained.sum(3, keepdims=True), 1)
    xu = np.einsum("wjdp,kwp->kjwd", cells.cross[..., :d, d:].sum(axis=0), v)
    xu += np.einsum("kswj,swjd->kjwd", cells.n * u, x)
    uu = np.einsum("kwp,wjpq,kwq->kjw", v, cells.cross[..., d:, d:].sum(axis=0), v)
    uu += np.einsum("swj,kswj->kjw", cells.n, u**2)
    xx = np.broadcast_to(xx.swapaxes(0, 1) * np.outer(scale, scale), (folds, folds, 2, d, d))
    return _Sums(np.broadcast_to(cells.n.sum(axis=0).T, uu.shape), xx, xu * scale, uu)


def _path(train: _Sums, xu: Floats, penalties: Floats) -> tuple[Floats, Floats]:
    """The ridge slopes for each penalty, and their degrees of freedom."""
    values, vectors = np.linalg.eigh(train.xx)
    values = np.maximum(values, 0)[..., None, :]
    shrink = 1 / (values + np.maximum(train.n, 1)[..., None, None] * penalties[:, None])
    slopes = (shrink * (xu[..., None, :] @ vectors)) @ vectors.swapaxes(-1, -2)
    return slopes, (values * shrink).sum(axis=-1)


def _ridge(train: _Sums, held: _Sums, weights: Floats) -> Floats:
    train, held = train.pooled(weights), held.pooled(weights)
    slopes, dfs = _path(train, train.xu, _RIDGE)
    return _choose(train, held, slopes, dfs, caution=0)


def _depart(train: _Sums, held: _Sums, pooled: Floats) -> Floats:
    residual = train.xu - (train.xx @ pooled[..., None])[..., 0]
    departures, dfs = _path(train, residual, _DEPARTURE)
    return _choose(train, held, pooled[..., None, :] + departures, dfs, _CAUTION)


def _choose(train: _Sums, held: _Sums, slopes: Floats, dfs: Floats, caution: float) -> Floats:
    """For each k, the penalty that predicts best within the training folds."""
    folds = len(slopes)
    rows = np.maximum(np.einsum("kkw->kw", train.n), 1)
    if folds > 2:
        gains = (held.gain(slopes) / rows[:, None, :, None]).sum(axis=2)
        gains = (gains - gains[..., :1])[~np.eye(folds, dtype=bool)].reshape(folds, folds - 1, -1)
        score = gains.mean(axis=1) - caution * gains.std(axis=1, ddof=1) / np.sqrt(folds - 1)
    else:  # one training fold cannot be split, so Mallows' Cp stands in
        noise = (train.uu / np.maximum(train.n, 1))[..., None]
        gains = train.gain(slopes) - 2 * (1 + caution) * noise * dfs
        score = np.einsum("kkwc,kw->kc", gains, 1 / rows)
    return np.asarray(slopes[np.arange(folds), :, :, score.argmax(axis=1)])
