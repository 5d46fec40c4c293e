"""Constraints with no usable structure: search for a root at each point."""

from __future__ import annotations

import math
from collections.abc import Sequence

import sympy as sp

from optvr.compiler.algebra import seldom_zero
from optvr.compiler.constraint import Constraint, is_free, quote
from optvr.compiler.domain import holds_at
from optvr.compiler.intervals import enclose
from optvr.compiler.sampling import Sample
from optvr.compiler.shapes import Shape
from optvr.compiler.verdicts import Feasibility
from optvr.spec.symbols import MU_G

_CLOSE_LOOKS = 4
_TAME = 1e3


class Searched:
    """Floats can miss a root that lies too far out, so a miss is checked by the exact range."""

    rigorous = False

    def __init__(self, constraint: Constraint) -> None:
        from optvr.compiler.linearize import Linearizer

        self.constraint = constraint
        self._linearizer = Linearizer(constraint.derivation, Feasibility("undecided", ""))
        self._looks: list[bool] = []

    def has_root(self, point: Sample) -> bool | None:
        level = enclose(self.constraint.rhs, point)
        if not level.sign or not 1e-100 < abs(level.middle) < 1e100:
            return None
        means = [point[symbol] for symbol in self.constraint.derivation.means]
        if self._linearizer.search(means, float(level.middle)) is not None:
            return True
        if not all(holds_at(g, point) for g in self.constraint.guards if is_free(g.expr)):
            return False
        if len(self._looks) >= _CLOSE_LOOKS:
            return None if any(self._looks) or not _is_tame(point) else False
        if not _is_tame(point) and self._has_variable_exponent():
            return None
        self._looks.append(self._shape_at(point).takes(level.middle))
        return self._looks[-1]

    def _has_variable_exponent(self) -> bool:
        return any(power.exp.free_symbols for power in self.constraint.v_g.atoms(sp.Pow))

    def _shape_at(self, point: Sample) -> Shape:
        exact = {symbol: sp.Rational(repr(value)) for symbol, value in point.items()}
        guards = [g.xreplace(exact) for g in self.constraint.guards if not is_free(g.expr)]
        return Shape(self.constraint.v_g.xreplace(exact), tuple(guards))

    def proves(self, answer: bool) -> bool:
        constraint = self.constraint
        if answer:
            return self._has_odd_degree() and seldom_zero(constraint.rhs, constraint.domain)
        joint = constraint.domain.extended([MU_G], constraint.guards)
        gap = constraint.v_g * MU_G - constraint.rhs
        return all(cell.bounds(gap).sign for cell in joint.cells([gap]))

    def _has_odd_degree(self) -> bool:
        left, domain = self.constraint.v_g * MU_G, self.constraint.domain
        if self.constraint.guards or not left.is_polynomial(MU_G):
            return False
        polynomial = sp.Poly(left, MU_G)
        return polynomial.degree() % 2 == 1 and seldom_zero(polynomial.LC(), domain)

    def margin(self, point: Sample, answer: bool) -> float:
        return math.inf

    def root(self) -> sp.Expr | None:
        return None

    def condition(self) -> str:
        return f"a real solution of {self._equation}"

    def reason(self, answer: bool) -> str:
        return f"The constraint {self._equation} has {'a' if answer else 'no'} real solution."

    @property
    def _equation(self) -> str:
        left = quote(self.constraint.v_g * MU_G, "v_g * mu_g")
        return f"{left} = {quote(self.constraint.rhs, 'the right side')}"

    def landmarks(self) -> Sequence[float]:
        return ()


def _is_tame(point: Sample) -> bool:
    return all(1 / _TAME < abs(value) < _TAME for value in point.values())
