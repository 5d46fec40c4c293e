"""Constraints with no usable structure: search for a root at each point."""

from __future__ import annotations

import sympy as sp

from optvr.compiler.feasibility.constraint import Constraint, Method, is_free
from optvr.compiler.feasibility.left_side import Shape
from optvr.compiler.symbolic.algebra import seldom_zero
from optvr.compiler.symbolic.domain import holds_at
from optvr.compiler.symbolic.intervals import enclose
from optvr.compiler.symbolic.sampling import Sample
from optvr.spec.symbols import MU_G

_CLOSE_LOOKS = 4
_TAME = 1e3


class Searched(Method):
    """Floats can miss a root that lies too far out, so a miss is checked by the exact range."""

    rigorous = False

    def __init__(self, constraint: Constraint) -> None:
        from optvr.compiler.feasibility.solver import Solver

        self.constraint = constraint
        self._solver = Solver(constraint.derivation)
        self._looks: list[bool] = []

    def has_root(self, point: Sample) -> bool | None:
        level = enclose(self.constraint.rhs, point)
        if not level.sign or not 1e-100 < abs(level.middle) < 1e100:
            return None
        means = [point[symbol] for symbol in self.constraint.derivation.means]
        if self._solver.search(means, float(level.middle)) is not None:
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
        return joint.excludes_zero(constraint.v_g * MU_G - constraint.rhs)

    def _has_odd_degree(self) -> bool:
        left, domain = self.constraint.v_g * MU_G, self.constraint.domain
        if self.constraint.guards or not left.is_polynomial(MU_G):
            return False
        polynomial = sp.Poly(left, MU_G)
        return polynomial.degree() % 2 == 1 and seldom_zero(polynomial.LC(), domain)

    def condition(self) -> str:
        return f"a real solution of {self._equation}"

    def reason(self, answer: bool) -> str:
        return f"The constraint {self._equation} has {'a' if answer else 'no'} real solution."

    @property
    def _equation(self) -> str:
        return self.constraint.equation(self.constraint.v_g * MU_G)


def _is_tame(point: Sample) -> bool:
    return all(1 / _TAME < abs(value) < _TAME for value in point.values())
