"""The linear learner: a pooled ridge, plus each arm's shrunken departure from it, from moments.

Arrays are indexed by k, the held-out fold, and j, a further fold left out to choose the penalties.
Where j = k, no further fold is left out: that is the fit which is used.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, Self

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


class _Grams:
    """The counts and X'X by (fold, arm). Their factorizations serve every target."""

    def __init__(self, n: Floats, xx: Floats) -> None:
        self.n, self.xx = n, xx
        self.train_n = _training(np.broadcast_to(n, (len(n), *n.shape)))

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The training X'X's eigenvalues and vectors by (k, j, arm), which is symmetric in k, j."""
        k, j = np.triu_indices(len(self.n))
        left_out = self.xx[k] + self.xx[j] * (k != j)[:, None, None, None]
        values, vectors = np.linalg.eigh(self.xx.sum(axis=0) - left_out)
        place = np.zeros((len(self.n),) * 2, np.intp)
        place[k, j] = place[j, k] = np.arange(len(k))
        return np.maximum(values, 0)[place], vectors[place]


class _Target(NamedTuple):
    """X'u and u'u by (k, j, arm): fold j's sums, for the target that is used with fold k."""

    xu: Floats
    uu: Floats

    def pooled(self, weights: Floats) -> Self:
        return type(self)(*(np.tensordot(weights, x, (0, 2))[:, :, None] for x in self))


class Lines:
    """The lines of any target on one comparison's features.

    `features` is by (stratum, arm, fold), and `scale` standardizes each of them.
    """

    def __init__(self, features: Moments, scale: Floats, strategy: Strategy, gamma: float) -> None:
        self.scale, self.strategy, self.weights = scale, strategy, strategy.weights(gamma)
        # Everything is centred within stratum and arm.
        self.x = features.mean - features.total(axis=2).mean[:, :, None]
        xx = features.about(features.mean - self.x).sum(axis=0)
        self.arms = _Grams(features.n.sum(axis=0).T, xx.swapaxes(0, 1) * np.outer(scale, scale))

    @cached_property
    def _pools(self) -> Sequence[tuple[Floats, _Grams]]:
        mixes = np.eye(2) if self.strategy.arms == "separate" else [self.weights]
        sums = self.arms.n, self.arms.xx
        return [(w, _Grams(*(np.tensordot(w, x, (0, 1))[:, None] for x in sums))) for w in mixes]

    def fit(self, cells: Moments, v: Floats) -> Floats:
        """The slopes (fold, arm, feature) of the target, each fold's from the other folds alone.

        `cells` has the features and then the terms, which `v` (fold, arm, term) weighs.
        """
        target = self._target(cells, v)
        pooled = [_ridge(own, target.pooled(w), 0.0, _RIDGE, 0) for w, own in self._pools]
        slopes = np.concatenate(pooled * (2 // len(pooled)), axis=2)
        if self.strategy.arms == "feature":
            slopes = _ridge(self.arms, target, slopes, _DEPARTURE, _CAUTION)
        return np.asarray(np.einsum("kkwd->kwd", slopes) * self.scale)

    def _target(self, cells: Moments, v: Floats) -> _Target:
        """The target is centred at its training mean."""
        d, folds = len(self.scale), len(v)
        u = np.einsum("swjp,kwp->kswj", cells.mean[..., d:], v)
        trained = cells.n * (1 - np.eye(folds))[:, None, None, :]
        u -= (trained * u).sum(axis=3, keepdims=True) / np.maximum(trained.sum(3, keepdims=True), 1)
        xu = np.einsum("wjdp,kwp->kjwd", cells.cross[..., :d, d:].sum(axis=0), v)
        xu += np.einsum("kswj,swjd->kjwd", cells.n * u, self.x)
        uu = np.einsum("kwp,wjpq,kwq->kjw", v, cells.cross[..., d:, d:].sum(axis=0), v)
        return _Target(xu * self.scale, uu + np.einsum("swj,kswj->kjw", cells.n, u**2))


def _training(held: Floats) -> Floats:
    """From each fold's sums by (k, j), those over the folds other than k and j."""
    other = 1 - np.eye(len(held))
    keep = other[:, None, :] * other[None, :, :]
    return np.asarray(keep @ held.reshape(*held.shape[:2], -1)).reshape(held.shape)


def _ridge(
    grams: _Grams, target: _Target, start: Floats | float, penalties: Floats, caution: float
) -> Floats:
    """Slopes shrunk towards `start`, with for each k the penalty that its training folds prefer."""
    (values, vectors), folds = grams.spectrum, len(grams.n)
    start = np.broadcast_to(start, target.xu.shape)[..., None, :]
    values, n = values[..., None, :], np.maximum(grams.train_n, 1)
    along = _training(target.xu)[..., None, :] @ vectors - values * (start @ vectors)
    shrink = 1 / (values + n[..., None, None] * penalties[:, None])
    slopes = start + (shrink * along) @ vectors.swapaxes(-1, -2)
    rows = np.einsum("kkw->kw", n)
    if folds > 2:
        gains = (slopes * (2 * target.xu[..., None, :] - slopes @ grams.xx)).sum(axis=-1)
        gains = (gains / rows[:, None, :, None]).sum(axis=2)
        gains = (gains - gains[..., :1])[~np.eye(folds, dtype=bool)].reshape(folds, folds - 1, -1)
        score = gains.mean(axis=1) - caution * gains.std(axis=1, ddof=1) / np.sqrt(folds - 1)
    else:  # One training fold cannot be split, so Mallows' Cp stands in.
        cost = 2 * (1 + caution) * (_training(target.uu) / n)[..., None, None] * values
        gains = (shrink * (along**2 * (2 - values * shrink) - cost)).sum(axis=-1)
        score = np.einsum("kkwc,kw->kc", gains, 1 / rows)
    return np.asarray(slopes[np.arange(folds), :, :, score.argmax(axis=1)])
