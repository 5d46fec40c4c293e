"""Derivatives over the reals.

Sympy's `diff` treats a value as complex unless it can show otherwise, and walks a whole sum
once for each symbol. This takes each function's own rule from sympy and avoids both.
"""

import random
from collections.abc import Iterable, Mapping, Sequence

import sympy as sp

from optvr.compiler.symbolic.lowering import NO_VALUE, Precision, Program, Real
from optvr.spec.builder import real_form

Partials = dict[sp.Symbol, sp.Expr]

FINE = Precision(200)
_STEP = FINE.real(10) ** -80


def gradient(expr: sp.Expr, symbols: Sequence[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """The partial derivatives. At a corner, each is the mean of the slopes on its two sides."""
    partials = _partials(expr, frozenset(symbols), {})
    return tuple(real_form(partials.get(symbol, sp.S.Zero)) for symbol in symbols)


def derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return gradient(expr, [symbol])[0]


def right_side(v: Sequence[Real], means: Sequence[Real], gamma: float) -> float:
    """(1 - gamma) v_a . mu1 - gamma v_b . mu0, or 0 if it is no more than rounding error."""
    terms, half = [slope * mean for slope, mean in zip(v, means, strict=True)], len(v) // 2
    rhs = (1 - gamma) * sum(terms[:half]) - gamma * sum(terms[half:])
    noise = (1e-14 if isinstance(rhs, float) else 1e-45) * sum(map(abs, terms))
    return 0.0 if abs(rhs) <= noise else float(rhs)


def _partials(
    expr: sp.Expr, wanted: frozenset[sp.Symbol], seen: dict[sp.Expr, Partials]
) -> Partials:
    if not expr.args:
        return {expr: sp.S.One} if expr in wanted else {}
    if expr not in seen:
        terms: dict[sp.Symbol, list[sp.Expr]] = {}
        for index, arg in enumerate(expr.args):
            inner = _partials(arg, wanted, seen)
            outer = _slope(expr, index) if inner else sp.S.Zero
            for symbol, partial in inner.items():
                terms.setdefault(symbol, []).append(outer * partial)
        seen[expr] = {symbol: sp.Add(*parts) for symbol, parts in terms.items()}
    return seen[expr]


def _slope(expr: sp.Expr, index: int) -> sp.Expr:
    """The derivative of the outermost operation by its argument number `index`."""
    if expr.is_Add:
        return sp.S.One
    arg, others = expr.args[index], expr.args[:index] + expr.args[index + 1 :]
    if expr.is_Mul:
        return sp.Mul(*others)
    if expr.is_Pow:
        return expr * sp.log(expr.base) if index else expr.exp * expr.base ** (expr.exp - 1)
    if isinstance(expr, sp.sign):
        return sp.S.Zero
    if isinstance(expr, sp.Max | sp.Min):
        lead = arg - expr.func(*others)
        return (1 + sp.sign(lead if isinstance(expr, sp.Max) else -lead)) / 2
    if isinstance(expr, sp.tanh):  # 1 - tanh**2 rounds to 0 in the tails
        return sp.cosh(arg) ** -2
    return expr.fdiff(index + 1)


def is_differentiable(
    expr: sp.Expr, symbols: Sequence[sp.Symbol], places: Iterable[Mapping[sp.Symbol, Real]]
) -> bool:
    """Whether the slopes to both sides, in a random direction, are what the gradient says."""
    value, slopes = Program([expr], symbols), Program(gradient(expr, symbols), symbols)
    generator = random.Random(0)
    for place in places:
        centre = [FINE.real(place[symbol]) for symbol in symbols]
        direction = [generator.uniform(-1, 1) for _ in symbols]
        try:
            expected = FINE.context.fdot(slopes(centre, FINE.backend), direction)
            middle = value(centre, FINE.backend)[0]
            for step in (_STEP, -_STEP):
                moved = [x + step * d for x, d in zip(centre, direction, strict=True)]
                slope = (value(moved, FINE.backend)[0] - middle) / step
                if abs(slope - expected) > 1e-18 * (1 + abs(expected)):
                    return False
        except NO_VALUE:
            return False
    return True
