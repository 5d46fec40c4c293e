"""What the compiler concluded about a metric, and on what grounds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import sympy as sp

Point = Mapping[str, float]  # a symbol's name to its value


@dataclass(frozen=True)
class Cancellation:
    """Whether h(a, b, c, c) = f(a, b). A refuted one has the `point` that shows it."""

    status: Literal["proved", "tested", "refuted"]
    evidence: str
    point: Point | None = None
    proved: bool = False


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


def describe(point: Point, most: int = 8) -> str:
    parts = [f"{name} = {value:.10g}" for name, value in point.items()]
    return ", ".join(parts if len(parts) <= most else [*parts[: most - 1], "...", parts[-1]])
