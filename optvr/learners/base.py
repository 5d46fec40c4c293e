"""What a learner is given, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optvr.core.moments import Floats, Ints
from optvr.learners.strategy import Strategy


class Regression(Protocol):
    def predict(self, x: Floats) -> Floats: ...


class FoldModel(Protocol):
    def predict(self, features: Floats) -> Floats:
        """(part, arm, row): the parts add up to the target's prediction, had the row that arm."""
        ...


@dataclass(frozen=True)
class Training:
    """The rows of the other folds. `weights` is None where they are all equal."""

    features: Floats
    target: Floats
    arm: Ints
    stratum: Ints
    weights: Floats | None
    strategy: Strategy
    gamma: float
    seed: int

    def centred(self, values: Floats) -> Floats:
        """Less their mean in each stratum and arm."""
        return centred(values, 2 * self.stratum + self.arm)


def centred(values: Floats, group: Ints) -> Floats:
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
