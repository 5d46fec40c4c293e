"""Interval arithmetic: bounds that rounding cannot invalidate.

A result encloses the expression's values at those points of the input where it is defined.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial, reduce
from typing import NamedTuple

import mpmath
import sympy as sp
from mpmath import libmp

from optvr.compiler.symbolic.lowering import NO_VALUE, Backend, Precision, Program, Real

_PRECISE = Precision(60)
MP = _PRECISE.context
INF = MP.inf
_HUGE = MP.mpf(10) ** 30  # beyond this, exp is bounded by 0 or infinity and sin by 1
_Raw = Sequence[tuple[int, int, int, int]]  # an interval's ends, as mpmath's `libmp` takes them


class Interval(NamedTuple):
    low: Real
    high: Real

    @classmethod
    def at(cls, value: Real) -> Interval:
        return cls(MP.mpf(value), MP.mpf(value))

    @property
    def sign(self) -> int:
        """+1 or -1 if every value has that sign, else 0."""
        return 1 if self.low > 0 else -1 if self.high < 0 else 0

    @property
    def middle(self) -> Real:
        return (self.low + self.high) / 2


EVERYTHING = Interval(-INF, INF)
_FROM_ZERO, _FROM_ONE = Interval(MP.zero, INF), Interval(MP.one, INF)
_WITHIN_ONE = Interval(-MP.one, MP.one)


@lru_cache(maxsize=4096)
def _program(expr: sp.Expr) -> tuple[Program, tuple[sp.Symbol, ...]]:
    inputs = tuple(expr.free_symbols)
    return Program([expr], inputs), inputs


def enclose(expr: sp.Expr, box: Mapping[sp.Symbol, Interval | Real], bits: int = 200) -> Interval:
    """Bounds on `expr` over `box`, whose entries are intervals or numbers."""
    program, inputs = _program(expr)
    values = [x if isinstance(x := box[symbol], Interval) else Interval.at(x) for symbol in inputs]
    try:
        return program(values, _backend(bits))[0]
    except NO_VALUE:
        return EVERYTHING


def value_at(expr: sp.Expr, point: Mapping[sp.Symbol, Real]) -> Real:
    """The value to 60 digits, or NaN."""
    program, inputs = _program(expr)
    return MP.mpf(program.or_nan((MP.mpf(point[s]) for s in inputs), _PRECISE.backend)[0])


def float_at(expr: sp.Expr, point: Mapping[sp.Symbol, float]) -> float:
    program, inputs = _program(expr)
    return float(program.or_nan((point[s] for s in inputs), "float")[0])


@cache
def _backend(bits: int) -> Backend:
    wide = mpmath.MPContext()
    wide.prec = bits + 40

    def native(operation: Callable[..., _Raw]) -> Callable[..., Interval]:
        return lambda *xs: _wrap(operation(*map(_unwrap, xs), bits))

    def periodic(operation: Callable[..., _Raw], limits: Interval) -> Callable[..., Interval]:
        return lambda x: native(operation)(x) if max(map(abs, x)) < _HUGE else limits

    def number(p: int, q: int) -> Interval:
        return _wrap([libmp.from_rational(p, q, bits, rounding) for rounding in "fc"])

    def integer_power(base: Interval, exponent: int) -> Interval:
        if exponent < 0 and base.low == base.high == 0:
            raise ZeroDivisionError
        return _wrap(libmp.mpi_pow_int(_unwrap(base), exponent, bits))

    increasing = partial(_increasing, wide, bits)
    add, mul, size = map(native, (libmp.mpi_add, libmp.mpi_mul, libmp.libmpi.mpi_abs))
    pi = _wrap([libmp.mpf_pi(bits, rounding) for rounding in "fc"])
    log, exp = increasing(wide.log, _FROM_ZERO), increasing(wide.exp, limits=_FROM_ZERO)
    asin, cosh = increasing(wide.asin, _WITHIN_ONE), increasing(wide.cosh, limits=_FROM_ONE)
    return {
        "number": number,
        "pi": lambda: pi,
        "add": lambda *terms: reduce(add, terms),
        "mul": lambda *factors: reduce(mul, factors),
        "integer_power": integer_power,
        "power": lambda base, exponent: exp(mul(log(base), exponent)),
        "sqrt": increasing(wide.sqrt, _FROM_ZERO),
        "exp": exp,
        "log": log,
        "sin": periodic(libmp.mpi_sin, _WITHIN_ONE),
        "cos": periodic(libmp.mpi_cos, _WITHIN_ONE),
        "tan": periodic(libmp.mpi_tan, EVERYTHING),
        "asin": asin,
        "acos": lambda x: add(mul(pi, number(1, 2)), mul(asin(x), number(-1, 1))),
        "atan": increasing(wide.atan),
        "sinh": increasing(wide.sinh, limits=EVERYTHING),
        "cosh": lambda x: cosh(size(x)),
        "tanh": increasing(wide.tanh, limits=_WITHIN_ONE),
        "erf": increasing(wide.erf, limits=_WITHIN_ONE),
        "asinh": increasing(wide.asinh),
        "acosh": increasing(wide.acosh, _FROM_ONE),
        "atanh": increasing(wide.atanh, _WITHIN_ONE),
        "abs": size,
        "sign": lambda x: Interval(MP.sign(x.low), MP.sign(x.high)),
        "min": lambda *xs: Interval(min(x.low for x in xs), min(x.high for x in xs)),
        "max": lambda *xs: Interval(max(x.low for x in xs), max(x.high for x in xs)),
    }


def _increasing(
    wide: mpmath.MPContext,
    bits: int,
    function: Callable[[Real], Real],
    domain: Interval = EVERYTHING,
    limits: Interval | None = None,
) -> Callable[[Interval], Interval]:
    """An increasing function. `limits` bound it where a huge argument is too costly."""

    def bound(x: Real, side: int) -> Real:
        if limits and abs(x) > _HUGE:
            if x * side > 0:
                return limits[side > 0]
            x = -side * _HUGE
        value = function(wide.convert(x))
        if wide.isfinite(value):
            value += side * wide.ldexp(abs(value), -bits)
        value = MP.make_mpf(value._mpf_)
        return min(max(value, limits.low), limits.high) if limits else value

    def apply(x: Interval) -> Interval:
        low, high = max(x.low, domain.low), min(x.high, domain.high)
        if low > high:
            raise ValueError("outside the domain")
        result = Interval(bound(low, -1), bound(high, 1))
        if result.low == INF or result.high == -INF:
            raise ValueError("at a pole")
        return result

    return apply


def _unwrap(x: Interval) -> _Raw:
    return x.low._mpf_, x.high._mpf_


def _wrap(raw: _Raw) -> Interval:
    if libmp.fnan in raw:
        return EVERYTHING
    return Interval(MP.make_mpf(raw[0]), MP.make_mpf(raw[1]))
