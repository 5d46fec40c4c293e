"""A column's quantile function near one level, which is all that a quantile or a cap needs.

Every engine thins the function alike: it keeps the values at which `step_of` the distribution
function changes. The level itself is the edge of a step, so the quantile there is exact. Beside it
a step is 1/40 of a standard error, and a whole curve has under a thousand values.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from optvr.core.moments import Floats
from optvr.core.rows import ONE, Column, RowExpr

STEPS = 40
WEIGHTED_SLACK = 1 - 1e-11  # Sums of weights are rounded, unlike counts.
EVENT = Column("(event)")  # an event's value, beside its unit's columns
_Z = 1.96


@dataclass(frozen=True)
class CurveRequest:
    """One curve for each group of the rows that have an arm, and for which `kept` holds.

    It is of the finite values of `value`. With `strata`, each arm's rows are weighed so that the
    strata have the shares that they have in all the arms together, and a stratum with only one arm
    is left out. `by_precision`, a stratum's share goes by n1 n0 / n and not by its size n.
    If `arms` has any keys, the rows of other arms are left out.

    With `events`, which names a `LogColumn` of the kind `each`, it is of those rows' events.
    """

    value: RowExpr
    level: float
    variant: str | None
    groups: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    by_precision: bool = False
    arms: tuple[str, ...] = ()
    kept: RowExpr = ONE
    events: str | None = None


@dataclass(frozen=True)
class Curve:
    """At each of the ascending `values`, `reached` is the distribution function less the `level`.

    `masses` has each value's share, and `ties` its rows. `ranks` counts the rows up to and at it.
    `share` is that of the group's rows which have a value, or else their events for each row.
    """

    level: float
    values: Floats
    reached: Floats
    masses: Floats
    ties: Floats
    ranks: Floats
    share: float

    @classmethod
    def of(cls, level: float, lines: Floats, share: float) -> Self:
        """`lines` has the five arrays, in the order of the fields."""
        values, reached, masses, ties, ranks = lines
        return cls(level, values, reached, masses, ties, ranks, share)

    @property
    def place(self) -> int:
        """That of the quantile among the values."""
        return int(np.searchsorted(self.reached, 0))

    @property
    def quantile(self) -> float:
        return float(self.values[self.place])

    @property
    def count(self) -> int:
        return int(self.ranks[-1])

    @property
    def margin(self) -> float:
        """How far from the level a 95% interval reads the curve, for independent rows."""
        return _Z * math.sqrt(self.level * (1 - self.level) / self.count)

    def at(self, offsets: ArrayLike) -> Floats:
        """The quantiles at these distances from the level, and the extremes beyond 0 and 1."""
        places = np.searchsorted(self.reached, offsets)
        return np.asarray(self.values[np.minimum(places, len(self.values) - 1)])

    def slope(self, reach: float) -> float:
        """1 over the density, from the rise within `reach` of the level (Woodruff, 1952)."""
        low, high = max(-reach, -self.level), min(reach, 1 - self.level)
        return float(np.diff(self.at([low, high]))[0] / (high - low))


class Cap(NamedTuple):
    """What `cap(expression, ...)` came to, in all the arms together. An open end is None."""

    expression: str
    upper: float | None
    lower: float | None
    units: int
    held_down: int
    held_up: int


def step_of(reached: Floats, count: float, level: float) -> Floats:
    z = reached * math.sqrt(count / (level * (1 - level)))
    steps = np.floor(STEPS * np.log(1 + np.abs(z)))
    return np.where(z < 0, -1 - steps, steps)
