"""Deciding whether a mu_g exists.

The constraint's structure picks a method that answers for one point of the domain. Points with
both answers prove `conditional`. If all points agree, the method tries to prove that answer
everywhere; failing that, a wider search looks for the other answer, and the verdict is marked
as numerical.
"""

import math
from collections.abc import Iterable
from functools import partial
from itertools import islice

import sympy as sp

from optvr.compiler.feasibility.closed_form import ClosedForm, by_division, by_polynomial
from optvr.compiler.feasibility.constraint import Constraint, Method, mixture
from optvr.compiler.feasibility.root_search import RootSearch
from optvr.compiler.feasibility.separable import by_separation
from optvr.compiler.feasibility.verdict import NO_POINTS, Feasibility, Witnesses
from optvr.compiler.symbolic.algebra import looks_zero, vanishes
from optvr.compiler.symbolic.budget import BEYOND_REACH, OverBudget, attempt, within
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.domain import Domain
from optvr.compiler.symbolic.sampling import PLAIN, Sample, constants_in, descend, describe, sample
from optvr.spec.symbols import MU_G

_POINTS = 400
_SEARCHED_POINTS = 120
_DESCENTS = 4
_CONSTANT = "v_g = {} whatever mu_g is, so mu_g is the right side over v_g."


def decide(derivation: Derivation, time_limit: float) -> Feasibility:
    """For a scalar g, and an h that cancels and is differentiable."""
    try:
        if derivation.definition.is_symbolic:
            return within(time_limit, lambda: _decide(derivation, time_limit))
        return _decide_opaque(derivation)
    except OverBudget:
        return Feasibility(
            "undecided", f"No verdict was reached within a time limit of {time_limit:g}."
        )
    except BEYOND_REACH:
        return Feasibility("undecided", "The constraint is beyond the compiler's methods.")


def _decide_opaque(derivation: Derivation) -> Feasibility:
    """The search is of a fixed number of points, and needs no budget."""
    if derivation.constant_v_g:
        return Feasibility("feasible", _CONSTANT.format(derivation.v_g), True)
    from optvr.compiler.feasibility.opaque import search_feasibility

    return search_feasibility(derivation)


def _decide(derivation: Derivation, time_limit: float) -> Feasibility:
    constraint = Constraint(derivation)
    v_g = constraint.v_g
    if v_g.is_Rational and v_g != 0 and not constraint.guards:
        return Feasibility(
            "feasible", _CONSTANT.format(v_g), True, mixture(*constraint.raw_ends) / v_g
        )
    joint = derivation.domain.extended([MU_G], constraint.guards)
    if v_g == 0 or looks_zero(v_g, joint, _POINTS // 4):
        proved = attempt(time_limit / 3, lambda: vanishes(v_g, joint, thorough=True), False)
        evidence = "v_g is 0 for every mu_g: to first order, h does not respond to g."
        return Feasibility("infeasible", evidence, proved)
    return _judge(_method(constraint), constraint, time_limit)


def _method(constraint: Constraint) -> Method:
    if constraint.rhs == 0:  # v_g must not be 0, so the only possible root is mu_g = 0
        return ClosedForm(constraint, [sp.S.Zero])
    return (
        by_division(constraint)
        or by_separation(constraint)
        or by_polynomial(constraint)
        or RootSearch(constraint)
    )


def _judge(method: Method, constraint: Constraint, time_limit: float) -> Feasibility:
    domain = constraint.domain
    exprs = [constraint.v_g, *constraint.raw_ends, *(guard.expr for guard in constraint.guards)]
    count = _SEARCHED_POINTS if isinstance(method, RootSearch) else _POINTS
    points = sample(domain, count, constants_in(exprs))
    seen = Witnesses(method.has_root)
    seen.examine(islice(points, 2))
    answer = seen.answer
    proved = answer is not None and attempt(time_limit / 3, lambda: method.proves(answer), False)
    if not proved:
        seen.examine(points)
    if not proved and seen.answer is not None:
        seen.examine(_local_searches(method, domain, seen.points[seen.answer], seen.answer))
    return _verdict(method, seen, proved)


def _local_searches(
    method: Method, domain: Domain, points: list[Sample], answer: bool
) -> Iterable[Sample]:
    """Search for the other answer, from the points nearest to it and from some plain ones."""
    margin = partial(method.margin, answer=answer)
    for start in [*sorted(points, key=margin)[:_DESCENTS], *points[: PLAIN // 2]]:
        if math.isfinite(margin(start)):
            yield descend(domain, start, margin)


def _verdict(method: Method, seen: Witnesses, proved: bool) -> Feasibility:
    landmarks = tuple(method.landmarks())
    if seen.is_mixed:
        miss, condition = seen.first(False), method.condition()
        evidence = f"There is a root at {describe(seen.first(True))}, and none at {describe(miss)}."
        root = method.root()
        return Feasibility(
            "conditional", evidence, method.rigorous, root, condition, miss, landmarks
        )
    if seen.answer is None:
        return NO_POINTS
    evidence = method.reason(seen.answer)
    if not proved:
        count = len(seen.points[seen.answer])
        evidence += f" This is not proved, but held at all {count} points tried."
    if seen.answer:
        return Feasibility("feasible", evidence, proved, method.root(), landmarks=landmarks)
    return Feasibility("infeasible", evidence, proved, point=seen.first(False))
