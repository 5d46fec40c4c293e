"""The verdict on whether a mu_g exists, with its grounds."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Literal

import sympy as sp

from optvr.compiler.symbolic.sampling import Point, Sample


@dataclass(frozen=True)
class Feasibility:
    """Whether a mu_g exists. `proved` is False where the evidence is numerical.

    `root` is mu_g in closed form, `condition` says where a conditional metric has a root, and
    `point` is a place where there is none. `landmarks` are values of mu_g at which the left side
    of the constraint turns or breaks.
    """

    status: Literal["feasible", "conditional", "infeasible", "undecided"]
    evidence: str
    proved: bool = False
    root: sp.Expr | None = None
    condition: str | None = None
    point: Point | None = None
    landmarks: tuple[float, ...] = field(default=(), repr=False)


NO_POINTS = Feasibility("undecided", "No point of the domain could be examined.")


class Witnesses:
    """The points examined so far, sorted by whether the constraint has a root there."""

    def __init__(self, has_root: Callable[[Sample], bool | None]) -> None:
        self.has_root = has_root
        self.points: dict[bool, list[Sample]] = {}

    @property
    def is_mixed(self) -> bool:
        return len(self.points) == 2

    @property
    def answer(self) -> bool | None:
        """The answer on which all points agree."""
        return next(iter(self.points)) if len(self.points) == 1 else None

    def examine(self, points: Iterable[Sample]) -> None:
        """Add these points, as far as the first that shows both answers."""
        for point in () if self.is_mixed else points:
            if (answer := self.has_root(point)) is not None:
                self.points.setdefault(answer, []).append(point)
            if self.is_mixed:
                break

    def first(self, answer: bool) -> Point:
        return {symbol.name: value for symbol, value in self.points[answer][0].items()}
