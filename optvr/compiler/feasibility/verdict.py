"""The verdict on whether a mu_g exists, with its grounds."""

from __future__ import annotations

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


@dataclass(frozen=True)
class Witnesses:
    """The points examined so far, each with whether the constraint has a root there."""

    found: tuple[tuple[bool, Sample], ...] = ()

    @property
    def is_mixed(self) -> bool:
        return len({answer for answer, _ in self.found}) == 2

    @property
    def answer(self) -> bool | None:
        """The answer on which all points agree."""
        return self.found[0][0] if self.found and not self.is_mixed else None

    def examined(
        self, has_root: Callable[[Sample], bool | None], points: Iterable[Sample]
    ) -> Witnesses:
        """With these points too, as far as the first that shows both answers."""
        seen = self
        for point in () if seen.is_mixed else points:
            if (answer := has_root(point)) is not None:
                seen = Witnesses((*seen.found, (answer, point)))
            if seen.is_mixed:
                break
        return seen

    def points(self, answer: bool) -> list[Sample]:
        return [point for found, point in self.found if found == answer]

    def first(self, answer: bool) -> Point:
        return {symbol.name: value for symbol, value in self.points(answer)[0].items()}
