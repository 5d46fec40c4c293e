"""Identities on a domain, over the reals.

log(x y) = log x + log y is false for negative x and y, so sympy either refuses it or, when
forced, proves too much. Here each log, root and abs is rewritten through the magnitudes of its
argument's factors, which is valid wherever the expression is defined at all.
"""

from collections.abc import Callable
from functools import cache

import sympy as sp

from optvr.compiler.symbolic.curves import CORNERS
from optvr.compiler.symbolic.domain import Cell, Domain, independent_parts
from optvr.compiler.symbolic.intervals import enclose
from optvr.compiler.symbolic.sampling import PLAIN, sample

_TIDY_OPERATIONS = 400
_HYPERBOLIC = (sp.sinh, sp.cosh, sp.tanh)
_BRANCHING = (sp.log, sp.asin, sp.acos, sp.atan, sp.asinh, sp.acosh, sp.atanh)


def vanishes(expr: sp.Expr, domain: Domain, thorough: bool = False) -> bool:
    """Whether `expr` is proved to be 0 on the domain. `thorough` adds sympy's slow `simplify`."""
    if expr == 0 or _is_zero(_Rewriter(domain.whole()).rewrite(expr)):
        return True
    forms = (_Rewriter(cell).rewrite(expr) for cell in domain.cells([expr]))
    return all(_is_zero(form) or (thorough and sp.simplify(form) == 0) for form in forms)


def _is_zero(expr: sp.Expr) -> bool:
    parts = independent_parts(expr)
    if len(parts) > 1 and all(map(_is_zero, parts)):
        return True
    return bool(expr == 0 or sp.expand(sp.together(expr).as_numer_denom()[0]) == 0)


def looks_zero(expr: sp.Expr, domain: Domain, count: int = PLAIN) -> bool:
    """Whether `expr` cannot be told from 0 at the sample points, of which there must be one."""
    seen = False
    for point in sample(domain, count):
        bounds = enclose(expr, point)
        if bounds.sign:
            return False
        seen |= bool(bounds.high - bounds.low < 1e-20)
    return seen


def as_constant(expr: sp.Expr, domain: Domain) -> sp.Expr | None:
    """The number that `expr` is proved to equal throughout the domain."""
    if not expr.free_symbols:
        return expr
    values = [enclose(expr, point) for point in sample(domain, 3)]
    if not values or max(v.high for v in values) - min(v.low for v in values) > 1e-30:
        return None
    guess = sp.Rational(float(values[0].middle)).limit_denominator(10**6)
    if not enclose(expr - guess, next(sample(domain, 3))).sign:
        return guess if vanishes(expr - guess, domain, thorough=True) else None
    simple = tidy(expr)
    return None if simple.free_symbols else simple


def almost_never_zero(expr: sp.Expr, domain: Domain) -> bool:
    """Whether `expr` is proved to be 0 on no more than a set of measure zero.

    An analytic function on a connected set has that property once it is non-zero at one point.
    """
    if not expr.free_symbols:
        return bool(enclose(expr, {}, 2000).sign)
    if expr.is_Mul:
        return all(almost_never_zero(factor, domain) for factor in expr.args)
    if expr.is_Pow or isinstance(expr, sp.Abs | sp.sign):
        return almost_never_zero(expr.args[0], domain)
    if isinstance(expr, sp.exp | sp.log):
        return isinstance(expr, sp.exp) or almost_never_zero(expr.args[0] - 1, domain)
    if _is_meromorphic(expr):
        return any(enclose(expr, point).sign for point in sample(domain, PLAIN))
    parts = [part for part in independent_parts(expr) if part.free_symbols]
    if len(parts) > 1 and any(_is_never_flat(part, domain) for part in parts[:2]):
        return True
    return all(_nonzero_in(expr, cell) for cell in domain.cells([expr]))


def _is_never_flat(expr: sp.Expr, domain: Domain) -> bool:
    return not expr.has(*CORNERS) and any(
        almost_never_zero(expr.diff(symbol), domain)
        for symbol in sorted(expr.free_symbols, key=str)[:2]
    )


def _is_meromorphic(expr: sp.Expr) -> bool:
    bases = [power.base for power in expr.atoms(sp.Pow) if not power.exp.is_Integer]
    return not any(part.free_symbols for part in [*bases, *expr.atoms(*_BRANCHING, *CORNERS)])


def _nonzero_in(expr: sp.Expr, cell: Cell) -> bool:
    if cell.bounds(expr).sign:
        return True
    smooth = _Rewriter(cell).resolve_corners(expr)
    analytic = not smooth.has(*CORNERS) and not cell.domain.joint
    if not analytic or not smooth.free_symbols <= set(cell.sides):
        return False
    point = {s: side.inner for s, side in cell.sides.items()}
    # Give the symbols different values, since expressions such as mu1 - mu0 are 0 at equal ones.
    for index, (symbol, side) in enumerate(cell.sides.items()):
        nudged = point[symbol] * (1 + 1 / (97 + index))
        point[symbol] = nudged if nudged in side else point[symbol]
    return bool(enclose(smooth, point).sign)


def tidy(expr: sp.Expr) -> sp.Expr:
    """The shortest of a few equal forms, found part by part."""
    return sp.Add(*map(_shortest, independent_parts(expr)))


def _shortest(expr: sp.Expr) -> sp.Expr:
    if expr.is_Atom or sp.count_ops(expr) > _TIDY_OPERATIONS or len(expr.free_symbols) > 12:
        return expr
    return min([expr, sp.factor_terms(expr), sp.factor(expr)], key=sp.count_ops)


class _Rewriter:
    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        self.rewrite = cache(self._rewrite)

    def resolve_corners(self, expr: sp.Expr) -> sp.Expr:
        return expr.replace(lambda e: isinstance(e, CORNERS), self._corner)

    def _rewrite(self, expr: sp.Expr) -> sp.Expr:
        if not expr.args:
            return expr
        if isinstance(expr, sp.log):
            factors = self._factors(expr.args[0])
            return sp.Add(*(power * sp.log(self._magnitude(base)) for base, power in factors))
        if expr.is_Pow and not expr.exp.is_Integer:
            if not expr.exp.is_Rational:
                return self.rewrite(sp.exp(expr.exp * sp.log(expr.base), evaluate=False))
            factors = self._factors(expr.base)
            return sp.Mul(*(self._size(base, power * expr.exp) for base, power in factors))
        if isinstance(expr, CORNERS):
            return self._corner(expr, self.rewrite)
        args = [self.rewrite(arg) for arg in expr.args]
        if isinstance(expr, _HYPERBOLIC):
            up, down = _exp(args[0]), _exp(-args[0])
            forms = {sp.sinh: (up - down) / 2, sp.cosh: (up + down) / 2}
            return forms.get(type(expr), (up - down) / (up + down))
        return _exp(args[0]) if isinstance(expr, sp.exp) else expr.func(*args)

    def _corner(self, expr: sp.Expr, inner: Callable[[sp.Expr], sp.Expr] | None = None) -> sp.Expr:
        if isinstance(expr, sp.Min | sp.Max):
            first, rest = expr.args[0], expr.func(*expr.args[1:])
            side = 1 if isinstance(expr, sp.Max) else -1
            spread = self._corner(sp.Abs(first - rest, evaluate=False), inner)
            middle = first + rest if inner is None else inner(first + rest)
            return (middle + side * spread) / 2
        arg = expr.args[0]
        if sign := self.cell.sign(arg):
            if isinstance(expr, sp.sign):
                return sp.S(sign) if _is_meromorphic(arg) else expr
            return sign * (arg if inner is None else inner(arg))
        if inner is None or isinstance(expr, sp.sign):
            return expr
        return sp.Mul(*(self._size(base, power) for base, power in self._factors(arg)))

    def _factors(self, expr: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """Bases and powers whose magnitudes multiply to that of `expr`."""
        factors = []
        for factor in sp.Mul.make_args(expr):
            base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
            if isinstance(base, sp.Abs) or base.is_Mul:
                inner = self._factors(base.args[0] if isinstance(base, sp.Abs) else base)
            else:
                inner = _irreducible(self.rewrite(base))
            factors += [(part, times * self.rewrite(power)) for part, times in inner]
        return factors

    def _size(self, base: sp.Expr, power: sp.Expr) -> sp.Expr:
        """|base| ** power."""
        if base is sp.E:
            return _exp(power)
        if power.is_even:
            return base**power
        return self._magnitude(base) ** power

    def _magnitude(self, base: sp.Expr) -> sp.Expr:
        if base.is_number or isinstance(base, Magnitude):
            return base if isinstance(base, Magnitude) else abs(base)
        if base.has(Magnitude):
            return Magnitude(base)
        sign = self.cell.sign(base)
        return sign * base if sign else Magnitude(base)


class Magnitude(sp.Function):
    """abs(x) for a real x, which sympy is not to rewrite in complex terms."""

    is_nonnegative = True


def _exp(exponent: sp.Expr) -> sp.Expr:
    return sp.Mul(*map(sp.exp, sp.Add.make_args(sp.expand_mul(exponent))))


def _irreducible(expr: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    factors = []
    for factor in sp.Mul.make_args(expr if expr.is_Atom else sp.factor(expr)):
        base, power = factor.as_base_exp()
        if base.is_Rational and max(abs(base.p), base.q) < 10**12:
            primes = sp.factorrat(abs(base))
            factors += [(sp.S(prime), times * power) for prime, times in primes.items()]
        else:
            factors.append((base, power))
    return factors
