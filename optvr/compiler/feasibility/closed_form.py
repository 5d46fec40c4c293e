"""Constraints whose roots have a closed form. What is left is whether h is defined at one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from optvr.compiler.feasibility.constraint import Constraint, Method, is_free, quote
from optvr.compiler.symbolic.algebra import almost_never_zero, looks_zero, tidy, vanishes
from optvr.compiler.symbolic.calculus import FINE, is_differentiable
from optvr.compiler.symbolic.domain import Cell
from optvr.compiler.symbolic.intervals import Interval, enclose, float_at
from optvr.compiler.symbolic.lowering import Program
from optvr.compiler.symbolic.sampling import Sample, sample
from optvr.spec.builder import NOT_FINITE, Guard
from optvr.spec.symbols import MU_G


@dataclass(frozen=True)
class Branch:
    """A candidate for mu_g, and what it needs in order to be a root."""

    root: sp.Expr
    needs: tuple[Guard, ...]
    obstacle: str | None = None  # why it is a root nowhere

    @property
    def positive(self) -> list[Guard]:
        return [need for need in self.needs if need.kind == "positive"]

    def signs(self, cell: Cell) -> set[int]:
        return {cell.sign(need.expr) for need in self.positive}


class ClosedForm(Method):
    rigorous = True

    def __init__(
        self, constraint: Constraint, roots: Sequence[sp.Expr], needs: Sequence[Guard] = ()
    ) -> None:
        """`roots` are all the solutions that can exist, wherever `needs` hold."""
        self.constraint, self.domain = constraint, constraint.domain
        self.branches = [self._branch(root, needs) for root in roots]
        self._open = [branch for branch in self.branches if branch.obstacle is None]

    def _branch(self, root: sp.Expr, shared: Sequence[Guard]) -> Branch:
        needs = list(shared)
        slope = Guard(self.constraint.v_g, "nonzero")
        for guard in (*self.constraint.guards, slope):
            need = guard.xreplace({MU_G: root})
            if need.expr.has(*NOT_FINITE) or self._always_zero(need.expr):
                if guard.kind == "corner" and self._h_is_smooth_at(root):
                    continue
                return Branch(root, (), _obstacle(guard, slope))
            if not need.expr.is_number:
                needs.append(Guard(need.expr if guard is slope else tidy(need.expr), need.kind))
            elif not _verdict(need, {}):
                return Branch(root, (), _obstacle(guard, slope))
        return Branch(root, tuple(dict.fromkeys(needs)))

    def _h_is_smooth_at(self, root: sp.Expr) -> bool:
        """Whether h is differentiable at g1 = g0 = root, though its formula has a corner there."""
        derivation, inputs = self.constraint.derivation, self.domain.symbols
        assert derivation.h is not None
        program, places = Program([root], inputs), []
        for point in sample(self.domain, 3):
            (mu_g,) = program([FINE.real(point[symbol]) for symbol in inputs], FINE.backend)
            places.append({**point, derivation.g1: mu_g, derivation.g0: mu_g})
        return is_differentiable(derivation.h.expr, derivation.h_inputs, places)

    def _always_zero(self, expr: sp.Expr) -> bool:
        return expr == 0 or (looks_zero(expr, self.domain) and vanishes(expr, self.domain))

    def has_root(self, point: Sample) -> bool | None:
        answers = [_all_hold(branch.needs, point) for branch in self._open]
        return True if True in answers else None if None in answers else False

    def proves(self, answer: bool) -> bool:
        signed = [n.expr for branch in self._open for n in branch.positive]
        cells = self.domain.cells(signed) if signed else [self.domain.whole()]
        if not answer:
            return all(-1 in b.signs(cell) for cell in cells for b in self._open)
        usable = [
            b for b in self._open if all(almost_never_zero(n.expr, self.domain) for n in b.needs)
        ]
        return all(any(b.signs(cell) <= {1} for b in usable) for cell in cells)

    def margin(self, point: Sample, answer: bool) -> float:
        slacks = [
            min((_slack(n, point) for n in branch.positive), default=math.inf)
            for branch in self._open
        ]
        best = max(slacks, default=-math.inf)
        return best if answer else -best

    def root(self) -> sp.Expr | None:
        return self._open[0].root if len(self._open) == 1 else None

    def condition(self) -> str:
        whole = self.domain.whole()
        options = []
        for branch in self._open:
            open_needs = [n for n in branch.positive if whole.sign(n.expr) <= 0]
            open_needs = open_needs or [
                n for n in branch.needs if not almost_never_zero(n.expr, self.domain)
            ]
            options.append(" and ".join(map(_state, open_needs)))
        return ", or ".join(dict.fromkeys(filter(None, options))) or "h to be defined at the root"

    def reason(self, answer: bool) -> str:
        start = f"The constraint is {self.constraint.equation(tidy(self.constraint.left))}."
        if answer:
            return f"{start} It has a root in closed form, at which h is defined and v_g is not 0."
        if not self.branches:
            return f"{start} The two sides are never equal."
        roots = " or ".join(quote(branch.root, "one value") for branch in self.branches)
        cause = self.branches[0].obstacle or f"that needs {self.condition()}, which never holds"
        return f"{start} Only mu_g = {roots} could solve it, and {cause}."


def by_polynomial(constraint: Constraint) -> ClosedForm | None:
    """The method for a constraint that is of degree 1 or 2 in mu_g once fractions are cleared."""
    if not constraint.left.is_rational_function(MU_G):
        return None
    rhs = sp.Dummy("rhs")
    polynomial = sp.Poly(sp.cancel(constraint.left - rhs).as_numer_denom()[0], MU_G)
    coefficients = [tidy(c.xreplace({rhs: constraint.rhs})) for c in polynomial.all_coeffs()]
    while coefficients and vanishes(coefficients[0], constraint.domain):
        coefficients.pop(0)
    if not 1 <= len(coefficients) <= 3 or not almost_never_zero(coefficients[0], constraint.domain):
        return None
    if len(coefficients) < 3:
        return ClosedForm(constraint, [tidy(-c / coefficients[0]) for c in coefficients[1:]])
    a, b, c = coefficients
    discriminant = tidy(b**2 - 4 * a * c)
    if vanishes(discriminant, constraint.domain):
        return ClosedForm(constraint, [tidy(-b / (2 * a))])
    roots = [(-b + side * sp.sqrt(discriminant)) / (2 * a) for side in (1, -1)]
    return ClosedForm(constraint, roots, [Guard(discriminant, "positive")])


def by_division(constraint: Constraint) -> ClosedForm | None:
    """The method where v_g does not depend on mu_g, and h allows every mu_g."""
    if not is_free(constraint.v_g) or not all(is_free(g.expr) for g in constraint.guards):
        return None
    return ClosedForm(constraint, [constraint.rhs / constraint.v_g])


def _obstacle(guard: Guard, slope: Guard) -> str:
    if guard is slope:
        return "v_g is 0 or has no value there"
    state = "not positive" if guard.kind == "positive" else "0"
    return f"there `{quote(guard.expr, 'a term')}` is {state} while h {guard.action}"


def _verdict(need: Guard, point: Sample) -> bool | None:
    bounds = enclose(need.expr, point, 400)
    if bounds == Interval.at(0):
        return False
    return need.allows(bounds.sign) if bounds.sign else None


def _all_hold(needs: Sequence[Guard], point: Sample) -> bool | None:
    verdicts = [_verdict(need, point) for need in needs]
    return False if False in verdicts else None if None in verdicts else True


def _slack(need: Guard, point: Sample) -> float:
    """The value of a need as a share of its terms' sizes, so that shrinking them gains nothing."""
    size = sum(abs(float_at(term, point)) for term in sp.Add.make_args(need.expr))
    slack = float_at(need.expr, point) / size if size else math.nan
    return -1.0 if math.isnan(slack) else slack


def _state(need: Guard) -> str:
    return f"{quote(need.expr, 'a term of h')} {'> 0' if need.kind == 'positive' else '!= 0'}"
