"""Differentiability where the delta method needs it: h at g1 = g0, and f at no effect.

A formula is smooth wherever its guards hold. So only a guard that is 0 on the whole of such a
set is suspect, and then the slopes on its two sides settle the matter.
"""

from __future__ import annotations

import random
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import mpmath
import sympy as sp

from optvr.compiler.algebra import as_constant, is_plainly_zero, looks_zero
from optvr.compiler.calculus import gradient
from optvr.compiler.derivation import Derivation
from optvr.compiler.domain import GAMMA_GUARDS, Domain, sign_guards
from optvr.compiler.intervals import enclose
from optvr.compiler.lower import NO_VALUE, Program, mpmath_backend
from optvr.compiler.sampling import PLAIN, constants_in, sample
from optvr.spec.builder import Formula, Guard, real_form
from optvr.spec.symbols import GAMMA

_FINE = mpmath.MPContext()
_FINE.dps = 200
_FINE_BACKEND = mpmath_backend(_FINE)
_STEP = _FINE.mpf(10) ** -80


@dataclass(frozen=True)
class AtNoEffect:
    """How f behaves where the two arms have the same means."""

    value: float | None = None  # f(a, a), if that is constant
    is_rough: bool = False
    is_flat: bool = False


def has_slope(derivation: Derivation) -> bool | None:
    """Whether the gradient of f is not 0 at some point. None if f's domain gave no point."""
    slopes, answer = [slope for slope in derivation.v or () if slope != 0], None
    for point in sample(derivation.domain, 100, constants_in(slopes[:4])):
        if answer := any(enclose(slope, point, 800).sign for slope in slopes):
            break
    return answer


def h_uses_g(derivation: Derivation) -> bool:
    written = derivation.definition.h
    assert derivation.h is not None and isinstance(written, Formula)
    g = [*derivation.definition.g1, *derivation.definition.g0]
    slopes = gradient(written.expr, g)
    if any(slope.is_number and slope != 0 for slope in slopes):
        return True
    domain = derivation.domain.extended(g, derivation.h.guards)
    return not all(s == 0 or looks_zero(s, domain, 100) for s in gradient(derivation.h.expr, g))


def at_no_effect(derivation: Derivation) -> AtNoEffect:
    definition, f = derivation.definition, derivation.f
    assert f is not None
    same = dict(zip(definition.mu1, definition.mu0, strict=True))
    signs = [guard.xreplace(same) for guard in sign_guards(derivation.mean_signs)]
    guards = [guard.xreplace(same) for guard in f.guards]
    suspect = [g for g, own in zip(guards, f.guards, strict=True) if _collapses(own, g, same)]
    domain = Domain(definition.mu0, [*signs, *(g for g in guards if g not in suspect)])
    value = real_form(f.expr.xreplace(same))
    points = list(islice(sample(domain, PLAIN), 3))
    if not points or any(
        _leaves_no_value(guard) for guard in guards if guard in suspect or guard.expr.is_number
    ):
        return AtNoEffect()
    places = [{**point, **{a: point[b] for a, b in same.items()}} for point in points]
    if suspect and not _is_smooth(f.expr, derivation.means, places):
        return AtNoEffect(is_rough=True)
    constant = as_constant(value, domain)
    is_flat = not any(enclose(v, place).sign for place in places for v in derivation.v or ())
    return AtNoEffect(None if constant is None else float(constant), is_flat=is_flat)


def _collapses(before: Guard, after: Guard, same: Mapping[sp.Expr, sp.Expr]) -> bool:
    """Whether setting the symbols in `same` equal makes a guard 0 everywhere."""
    symbols = before.expr.free_symbols
    if not symbols & set(same) or not symbols & set(same.values()):
        return False
    return is_plainly_zero(after.expr)


def _leaves_no_value(guard: Guard) -> bool:
    """For a guard that has become a constant."""
    if guard.expr.is_number and guard.expr != 0:
        sign = enclose(guard.expr, {}).sign
        return sign == 0 or (sign < 0 and guard.kind == "positive")
    return guard.kind == "nonzero" or "log" in guard.action


def diagonal_guards(derivation: Derivation) -> tuple[list[Guard], list[Guard]]:
    """h's guards at g1 = g0, in g0: those that restrict the symbols, and those that are 0."""
    definition, h = derivation.definition, derivation.h
    assert h is not None
    same = dict(zip(definition.g1, definition.g0, strict=True))
    ordinary, suspect = derivation.g_guards, list[Guard]()
    for guard in h.guards:
        moved = guard.xreplace(same) if guard.expr.has(*same) else guard
        (suspect if _collapses(guard, moved, same) else ordinary).append(moved)
    return ordinary, suspect


def h_has_no_value(derivation: Derivation) -> Guard | None:
    """A guard that fails whenever g1 = g0."""
    ordinary, suspect = diagonal_guards(derivation)
    constants = [guard for guard in ordinary if guard.expr.is_number]
    return next(filter(_leaves_no_value, [*suspect, *constants]), None)


def h_is_smooth(derivation: Derivation) -> bool:
    definition = derivation.definition
    ordinary, suspect = diagonal_guards(derivation)
    if not suspect:
        return True
    assert derivation.h is not None
    points = sample(derivation.domain.extended(definition.g0, ordinary), PLAIN)
    pairs = list(zip(definition.g1, definition.g0, strict=True))
    places = [{**point, **{c: point[d] for c, d in pairs}} for point in points]
    return _is_smooth(
        derivation.h.expr, [*derivation.means, *definition.g1, *definition.g0], places
    )


def h_is_smooth_at(derivation: Derivation, root: sp.Expr) -> bool:
    """Whether h is differentiable at g1 = g0 = root, although its formula has a corner there."""
    assert derivation.h is not None
    inputs = [*derivation.means, GAMMA]
    program, places = Program([root], inputs), []
    for point in sample(derivation.domain.extended([GAMMA], GAMMA_GUARDS), 3):
        mu_g = program([_FINE.mpf(point[symbol]) for symbol in inputs], _FINE_BACKEND)[0]
        places.append({**point, derivation.g1: mu_g, derivation.g0: mu_g})
    return _is_smooth(derivation.h.expr, [*derivation.means, derivation.g1, derivation.g0], places)


def _is_smooth(
    expr: sp.Expr, symbols: Sequence[sp.Symbol], places: Iterable[Mapping[sp.Symbol, Any]]
) -> bool:
    """Whether the slopes to both sides, in a random direction, are what the gradient says."""
    value, slopes = Program([expr], symbols), Program(gradient(expr, symbols), symbols)
    generator = random.Random(0)
    for place in places:
        centre = [_FINE.mpf(place[symbol]) for symbol in symbols]
        direction = [generator.uniform(-1, 1) for _ in symbols]
        try:
            expected = _FINE.fdot(slopes(centre, _FINE_BACKEND), direction)
            middle = value(centre, _FINE_BACKEND)[0]
            for step in (_STEP, -_STEP):
                moved = [x + step * d for x, d in zip(centre, direction, strict=True)]
                slope = (value(moved, _FINE_BACKEND)[0] - middle) / step
                if abs(slope - expected) > 1e-18 * (1 + abs(expected)):
                    return False
        except NO_VALUE:
            return False
    return True
