"""The verdict on whether a mu_g exists, with its grounds."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

import sympy as sp

from optvr.compiler.symbolic.sampling import Point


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
