"""Constraints with no usable structure: search for a root at each point."""

import sympy as sp

from optvr.compiler.feasibility.constraint import Constraint, Method, is_free
from optvr.compiler.feasibility.left_side import LeftSide
from optvr.compiler.symbolic.algebra import almost_never_zero
from optvr.compiler.symbolic.domain import holds_at
from optvr.compiler.symbolic.intervals import enclose
from optvr.compiler.symbolic.sampling import Sample
from optvr.spec.symbols import MU_G

_EXACT_CHECKS = 4
_WELL_SCALED = 1e3


class RootSearch(Method):
    """A search in floats can miss a distant root, so the first misses are checked exactly."""

    rigorous = False

    def __init__(self, constraint: Constraint) -> None:
        from optvr.compiler.feasibility.solver import Solver

        self.constraint = constraint
        self._solver = Solver(constraint.derivation)
        self._exact_answers: list[bool] = []

    def has_root(self, point: Sample) -> bool | None:
        level = enclose(self.constraint.rhs, point)
        if not level.sign or not 1e-100 < abs(level.middle) < 1e100:
            return None
        means = [point[symbol] for symbol in self.constraint.derivation.means]
        if self._solver.search(means, float(level.middle)) is not None:
            return True
        if not all(holds_at(g, point) for g in self.constraint.guards if is_free(g.expr)):
            return False
        if len(self._exact_answers) >= _EXACT_CHECKS:
            return None if any(self._exact_answers) or not _is_well_scaled(point) else False
        if not _is_well_scaled(point) and self._has_variable_exponent():
            return None
        self._exact_answers.append(self._left_side_at(point).takes(level.middle))
        return self._exact_answers[-1]

    def _has_variable_exponent(self) -> bool:
        return any(power.exp.free_symbols for power in self.constraint.v_g.atoms(sp.Pow))

    def _left_side_at(self, point: Sample) -> LeftSide:
        exact = {symbol: sp.Rational(repr(value)) for symbol, value in point.items()}
        guards = [g.xreplace(exact) for g in self.constraint.guards if not is_free(g.expr)]
        return LeftSide(self.constraint.v_g.xreplace(exact), tuple(guards))

    def proves(self, answer: bool) -> bool:
        constraint = self.constraint
        if answer:
            return self._has_odd_degree() and almost_never_zero(constraint.rhs, constraint.domain)
        joint = constraint.domain.extended([MU_G], constraint.guards)
        return joint.excludes_zero(constraint.left - constraint.rhs)

    def _has_odd_degree(self) -> bool:
        left, domain = self.constraint.left, self.constraint.domain
        if self.constraint.guards or not left.is_polynomial(MU_G):
            return False
        polynomial = sp.Poly(left, MU_G)
        return polynomial.degree() % 2 == 1 and almost_never_zero(polynomial.LC(), domain)

    def condition(self) -> str:
        return f"a real solution of {self.constraint.equation(self.constraint.left)}"

    def reason(self, answer: bool) -> str:
        equation = self.constraint.equation(self.constraint.left)
        return f"The constraint {equation} has {'a' if answer else 'no'} real solution."


def _is_well_scaled(point: Sample) -> bool:
    return all(1 / _WELL_SCALED < abs(value) < _WELL_SCALED for value in point.values())
