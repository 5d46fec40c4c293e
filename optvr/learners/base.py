"""What a learner is, what it is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optvr.core.moments import Floats, Ints, Mask
from optvr.learners.strategy import Strategy

DEFAULT_FOLDS = 5


class Regression(Protocol):
    def predict(self, x: Floats) -> Floats: ...


class FoldModel(Protocol):
    """What was fitted for one fold. It must pickle."""

    def predict(self, features: Floats) -> Floats:
        """(part, arm, row): the parts add up to the target's prediction, had the row that arm."""


@dataclass(frozen=True)
class Line:
    """A linear model with `slopes` by (arm, feature). Only the `live` features vary."""

    slopes: Floats
    centre: Floats
    live: Mask

    def predict(self, features: Floats) -> Floats:
        return (self.slopes @ (features[:, : len(self.centre)] - self.centre).T)[None]


@dataclass(frozen=True)
class Training:
    """The rows of the other folds. `weights` is None where they are all equal.

    `target` is v_g times the paper's target, less a constant in each arm. `as_in_paper` gives the
    paper's own target and v_g, which cost more to compute. `line` is the linear learner's fit.
    """

    features: Floats
    target: Floats
    arm: Ints
    stratum: Ints
    weights: Floats | None
    strategy: Strategy
    gamma: float
    seed: int
    line: Callable[[], Line]
    as_in_paper: Callable[[], tuple[Floats, float]]

    def centred(self, values: Floats) -> Floats:
        """Less their mean in each stratum and arm."""
        return centred(values, 2 * self.stratum + self.arm)


class Learner(Protocol):
    """A way to model the target. A subclass overrides the defaults that do not hold for it."""

    name: str
    needs_rows: bool = True  # If not, the line is its whole model.
    sample_rows: int | None = None  # the most that it trains on
    # Whether its first part is the line. Such a learner gets its rows shuffled, and after their
    # features the keys of any high-cardinality covariates. Its folds may be fitted in threads.
    refines_line: bool = False
    most_weight: float = 1000.0  # how far calibration may scale up a part
    scan_folds: int = DEFAULT_FOLDS  # how many are drawn, unless the user says

    def parts_for(self, keyed: bool) -> tuple[str, ...]:
        """The names of its predictions' parts, as in `Result.blend`, with or without such keys."""
        return (self.name,)

    def folds_for(self, rows: int) -> int:
        """How many folds the drawn ones are merged into: a divisor of `scan_folds`."""
        return self.scan_folds

    def fit(self, training: Training) -> FoldModel | None:
        """None if there is nothing to add to the line or, without a line, nothing to predict."""
        return None


def centred(values: Floats, group: Ints) -> Floats:
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
