"""What a learner is, what it is given, and what it gives back."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from optvr.core.moments import Floats, Ints, Mask
from optvr.learners.strategy import Strategy

DEFAULT_FOLDS = 5


class Output(NamedTuple):
    """One column of a model's predictions. With no `arm`, it is added for every arm."""

    target: int
    part: int
    arm: int | None


class FoldModel(Protocol):
    """What was fitted for one fold. It must pickle."""

    @property
    def outputs(self) -> Iterable[Output]: ...

    def predict(self, features: Floats) -> Mapping[Output, Floats]:
        """The outputs add up to a target's prediction, had the row that arm."""


@dataclass(frozen=True)
class Training:
    """The rows of the other folds. Arm 0 is the control. `weights` is None where all are equal.

    Each line of `targets` is v_g times the paper's target for one metric, less a constant in each
    `group`, which is a stratum and an arm. `slopes` is the linear learner's fit, by (target, arm,
    feature), in which only the `live` features vary. `as_in_paper` gives the first target as the
    paper has it and v_g, which cost more to compute.
    """

    features: Floats
    targets: Floats
    arm: Ints
    group: Ints
    weights: Floats | None
    strategy: Strategy
    gamma: float
    seed: int
    slopes: Floats
    live: Mask
    as_in_paper: Callable[[], tuple[Floats, float]]

    def centred(self, lines: Floats) -> Floats:
        """Each line less its mean in each group."""
        return np.array([centred(values, self.group) for values in lines])


class Learner(Protocol):
    """A way to model the target. A subclass overrides the defaults that do not hold for it."""

    name: str
    needs_rows: bool = True  # If not, the line is its whole model.
    sample_rows: int | None = None  # the most that it trains on
    # Whether its first part is the line, to which its outputs add. Such a learner is trained once
    # for all the arms and segments, on many targets together. It gets its rows shuffled, and after
    # their features the keys of any high-cardinality covariates. Its folds are fitted in threads.
    # Any other learner is trained on one metric and two arms at a time.
    refines_line: bool = False
    most_weight: float = 1000.0  # how far calibration may scale up a part
    scan_folds: int = DEFAULT_FOLDS  # how many are drawn, unless the user says

    def parts_for(self, keyed: bool) -> tuple[str, ...]:
        """The names of its predictions' parts, as in `Result.blend`, with or without such keys."""
        return (self.name,)

    def folds_for(self, rows: int, features: int) -> int:
        """How many folds the drawn ones are merged into: a divisor of `scan_folds`."""
        return self.scan_folds

    def fit(self, training: Training) -> FoldModel | None:
        """None if there is nothing to add to the line or, without a line, nothing to predict."""
        return None


def centred(values: Floats, group: Ints) -> Floats:
    return values - (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
