"""The linear learner: a pooled ridge, plus each arm's shrunken departure from it, from moments.

Arrays are indexed by the pair of arms, then by k, the held-out fold, and j, a further fold left out
to choose the penalties. Where j = k, no further fold is left out: that is the fit which is used.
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
    """The counts and X'X by (pair, fold, arm). Their factorizations serve every target."""

    def __init__(self, n: Floats, xx: Floats) -> None:
        self.n, self.xx = n, xx
        self.train_n = _training(np.repeat(n[:, None], n.shape[1], axis=1))

    @cached_property
    def spectrum(self) -> tuple[Floats, Floats]:
        """The training X'X's eigenvalues and vectors by (pair, k, j, arm)."""
        k, j = np.triu_indices(self.n.shape[1])  # It is symmetric in k and j.
        left_out = self.xx[:, k] + self.xx[:, j] * (k != j)[:, None, None, None]
        values, vectors = np.linalg.eigh(self.xx.sum(axis=1, keepdims=True) - left_out)
        place = np.zeros((self.n.shape[1],) * 2, np.intp)
        place[k, j] = place[j, k] = np.arange(len(k))
        return np.maximum(values, 0)[:, place], vectors[:, place]


class _Targets(NamedTuple):
    """X'u and u'u by (pair, k, j, arm, target): fold j's sums, for the target used with fold k."""

    xu: Floats
    uu: Floats

    def pooled(self, weights: Floats) -> Self:
        return type(self)(
            *(np.einsum("iw,ikjw...->ikj...", weights, x)[:, :, :, None] for x in self)
        )


class Lines:
    """The lines of any targets on the features of some pairs of arms.

    `features` is by (pair, stratum, arm, fold). By pair, `scale` standardizes each feature, and
    `gamma` is the treated share.
    """

    def __init__(self, features: Moments, scale: Floats, strategy: Strategy, gamma: Floats) -> None:
        self.scale, self.strategy = scale, strategy
        self.weights = np.array([strategy.weights(share) for share in gamma])
        # Everything is centred within stratum and arm.
        self.x = features.mean - features.total(axis=3).mean[..., None, :]
        xx = features.about(features.mean - self.x).sum(axis=1).swapaxes(1, 2)
        xx *= (scale[:, :, None] * scale[:, None, :])[:, None, None]
        self.arms = _Grams(features.n.sum(axis=1).swapaxes(1, 2), xx)

    @cached_property
    def _pools(self) -> Sequence[tuple[Floats, _Grams]]:
        alone = [np.broadcast_to(arm, self.weights.shape) for arm in np.eye(2)]
        sums = self.arms.n, self.arms.xx
        return [
            (w, _Grams(*(np.einsum("iw,ikw...->ik...", w, x)[:, :, None] for x in sums)))
            for w in (alone if self.strategy.arms == "separate" else [self.weights])
        ]

    def fit(self, cells: Moments, v: Floats) -> Floats:
        """The slopes by (target, pair, fold, arm, feature), each fold's from the others alone.

        `cells` is by (target, pair, stratum, arm, fold). It has the features and then the terms,
        which `v` weighs by (target, pair, fold, arm, term).
        """
        targets = self._targets(cells, v)
        pooled = [_ridge(grams, targets.pooled(w), 0.0, _RIDGE, 0) for w, grams in self._pools]
        slopes = np.concatenate(pooled * (2 // len(pooled)), axis=3)
        if self.strategy.arms == "feature":
            slopes = _ridge(self.arms, targets, slopes, _DEPARTURE, _CAUTION)
        return np.asarray(np.einsum("ikkwtd->tikwd", slopes) * self.scale[:, None, None])

    def _targets(self, cells: Moments, v: Floats) -> _Targets:
        """Each target is centred at its training mean."""
        d, folds, weights = self.scale.shape[1], v.shape[2], v.swapaxes(2, 3)
        n, cross = cells.n[..., None, :], cells.cross[..., d:, :].sum(axis=2)
        u = weights[:, :, None] @ cells.mean[..., d:].swapaxes(-1, -2)  # by (stratum, arm, k, j)
        trained = n * (1 - np.eye(folds))
        u -= (trained * u).sum(-1, keepdims=True) / np.maximum(trained.sum(-1, keepdims=True), 1)
        within = weights[:, :, :, None] @ cross  # by (arm, j, k)
        xu = within[..., :d] + (n * u).transpose(0, 1, 3, 5, 4, 2) @ self.x.transpose(0, 2, 3, 1, 4)
        uu = (within[..., d:] * weights[:, :, :, None]).sum(axis=-1)
        uu += (n * u**2).sum(axis=2).swapaxes(-1, -2)
        xu = np.einsum("tiwjkd,id->ikjwtd", xu, self.scale, order="C")
        return _Targets(xu, np.einsum("tiwjk->ikjwt", uu))


def _training(held: Floats) -> Floats:
    """From each fold's sums by (pair, k, j), those over the folds other than k and j."""
    other = 1 - np.eye(held.shape[1])
    keep = other[:, None, :] * other[None, :, :]
    return np.asarray(keep @ held.reshape(*held.shape[:3], -1)).reshape(held.shape)


def _ridge(
    grams: _Grams, targets: _Targets, start: Floats | float, penalties: Floats, caution: float
) -> Floats:
    """Slopes shrunk towards `start`, with for each k the penalty that its training folds prefer.

    In the eigenvectors' basis, the step from `start` is `along` times `shrink`.
    """
    (values, vectors), folds = grams.spectrum, grams.n.shape[1]
    start = np.broadcast_to(start, targets.xu.shape)
    values, n = values[..., None, :], np.maximum(grams.train_n, 1)
    along = _training(targets.xu) @ vectors - values * (start @ vectors)
    shrink = 1 / (values + n[..., None, None] * penalties[:, None])
    rows = np.einsum("ikkw->ikw", n)[:, :, None, :, None, None]
    if folds > 2:
        gains = (_held_out_gains(grams, targets, start, along, shrink) / rows).sum(axis=3)
        gains = (gains - gains[..., :1])[:, ~np.eye(folds, dtype=bool)]
        gains = gains.reshape(len(gains), folds, folds - 1, *gains.shape[2:])
        score = gains.mean(axis=2) - caution * gains.std(axis=2, ddof=1) / np.sqrt(folds - 1)
    else:  # One training fold cannot be split, so Mallows' Cp stands in.
        noise = 2 * (1 + caution) * (_training(targets.uu) / n[..., None])[..., None]
        gains = along**2 @ (shrink * (2 - values * shrink)).swapaxes(-1, -2)
        gains -= noise * (values * shrink).sum(axis=-1)[..., None, :]
        score = np.einsum("ikkwtc->iktc", gains / rows)
    chosen = 1 / (
        values + n[..., None, None] * penalties[score.argmax(-1)][:, :, None, None, :, None]
    )
    return np.asarray(start + (chosen * along) @ vectors.swapaxes(-1, -2))


def _held_out_gains(
    grams: _Grams, targets: _Targets, start: Floats, along: Floats, shrink: Floats
) -> Floats:
    """By (pair, k, j, arm, target, penalty), how far the step lowers fold j's squared error."""
    vectors, held = grams.spectrum[1], grams.xx[:, None]
    pull = 2 * (targets.xu - start @ held) @ vectors
    gains = (along * pull) @ shrink.swapaxes(-1, -2)
    gram = vectors.swapaxes(-1, -2) @ held @ vectors
    for penalty in range(shrink.shape[-2]):
        step = along * shrink[..., penalty, None, :]
        gains[..., penalty] -= np.vecdot(step @ gram, step)
    return np.asarray(gains)
