"""Shrunken means by level, for a category with more levels than get a feature of their own."""

from dataclasses import dataclass

import numpy as np

from optvr.core.moments import Floats

_LEAST_ERRORS = 2
_ROUNDS = 5


@dataclass(frozen=True)
class LevelMeans:
    """`keys` are sorted. A level that is not among them gets 0."""

    keys: Floats
    means: Floats

    def predict(self, x: Floats) -> Floats:
        place = np.minimum(np.searchsorted(self.keys, x), len(self.keys) - 1)
        return np.where(self.keys[place] == x, self.means[place], 0.0)


def fit_levels(x: Floats, y: Floats) -> LevelMeans | None:
    """The best linear predictor of a one-way random-effects model, for a centred `y`.

    None if the levels differ only by chance.
    """
    keys, level, counts = np.unique(x, return_inverse=True, return_counts=True)
    if not 1 < len(keys) < len(y):
        return None
    means = np.bincount(level, y) / counts
    noise = np.square(y - means[level]).sum() / (len(y) - len(keys))
    excess = counts @ means**2 - len(keys) * noise
    if excess <= _LEAST_ERRORS * np.sqrt(2 * len(keys)) * noise:
        return None
    # Each level speaks by the precision of its mean. By their counts, the commonest would drown
    # out the rest, and the line has already fitted those.
    between, errors = excess / len(y), noise / counts
    for _ in range(_ROUNDS):
        weights = (between / (between + errors)) ** 2
        between = max(np.average(means**2 - errors, weights=weights), between / 2)
    return LevelMeans(keys, means * between / (between + errors))
