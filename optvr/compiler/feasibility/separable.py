"""Constraints that can be written as left(mu_g) = level(means, gamma).

A root exists exactly where the level lies in the range of the left side, so the verdict comes from
comparing two ranges. The left side has one variable, so its range can be found exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from optvr.compiler.feasibility.constraint import Constraint, Method, is_free, mixture, quote
from optvr.compiler.feasibility.left_side import LeftSide
from optvr.compiler.symbolic.algebra import almost_never_zero, tidy, vanishes
from optvr.compiler.symbolic.calculus import gradient
from optvr.compiler.symbolic.domain import Cell, holds_at
from optvr.compiler.symbolic.intervals import enclose, float_at
from optvr.compiler.symbolic.sampling import Sample
from optvr.compiler.symbolic.zeros import Number
from optvr.spec.builder import Guard
from optvr.spec.symbols import MU_G


@dataclass(frozen=True)
class Split:
    """An expression as a factor that is free of mu_g times a factor in mu_g alone."""

    outer: sp.Expr
    inner: sp.Expr


def by_separation(constraint: Constraint) -> Separable | None:
    for unit in _units(constraint):
        exprs = [constraint.v_g, *(guard.expr for guard in constraint.guards)]
        splits = [_split(expr.xreplace({MU_G: unit * MU_G})) for expr in exprs]
        if all(splits):
            v_g, *guards = filter(None, splits)
            return Separable(constraint, unit, v_g, guards)
    return None


def _units(constraint: Constraint) -> Iterator[sp.Expr]:
    """Scales that may separate mu_g: with mu_g = mu1 * u, mu_g / (mu1 + mu_g) is free of mu1."""
    yield sp.S.One
    seen: set[sp.Expr] = set()
    for expr in (constraint.v_g, *(guard.expr for guard in constraint.guards)):
        for node in sp.preorder_traversal(expr):
            if node.has(MU_G) and len(node.free_symbols) > 1 and (node.is_Add or node.is_Mul):
                offset, rest = node.as_independent(MU_G, as_Add=True)
                factor, variable = rest.as_independent(MU_G, as_Add=False)
                unit = (offset or 1) / factor
                if variable == MU_G and unit.free_symbols and unit not in seen and len(seen) < 4:
                    seen.add(unit)
                    yield unit


def _split(expr: sp.Expr) -> Split | None:
    for rewrite in (lambda e: e, sp.factor_terms, lambda e: sp.factor(sp.expand_power_exp(e))):
        outer, inner = rewrite(expr).as_independent(MU_G, as_Add=False)
        if inner.free_symbols <= {MU_G}:
            number, outer = outer.as_independent(*outer.free_symbols, as_Add=False)
            if outer.free_symbols:
                return Split(outer, number * inner)
            return Split(sp.S.One, number * outer * inner)
    return None


_shared_left_side = lru_cache(maxsize=256)(LeftSide)


class Separable(Method):
    def __init__(
        self, constraint: Constraint, unit: sp.Expr, v_g: Split, guards: Sequence[Split]
    ) -> None:
        self.constraint, self.domain, self.unit, self.v_g = constraint, constraint.domain, unit, v_g
        self.divisor = v_g.outer * unit
        self.ends = [constraint.simplest(end / self.divisor) for end in constraint.ends]
        self.level = mixture(*self.ends)
        pairs = list(zip(constraint.guards, guards, strict=True))
        # The sign of an outer factor decides which side of its inner factor h is defined on.
        self._order = [(g.kind, s) for g, s in pairs if not is_free(s.inner)]
        self.needs = [Guard(s.outer * s.inner, g.kind) for g, s in pairs if is_free(s.inner)]
        self.needs += [Guard(s.outer, "nonzero") for _, s in pairs if not is_free(s.inner)]
        self.needs.append(Guard(self.divisor, "nonzero"))
        self.left_sides: dict[tuple[int, ...], LeftSide] = {}

    @property
    def rigorous(self) -> bool:
        return all(left.certain for left in self.left_sides.values())

    def _left_side_for(self, sign_of: Callable[[sp.Expr], int]) -> LeftSide | None:
        signs = tuple(sign_of(s.outer) if kind == "positive" else 1 for kind, s in self._order)
        if 0 in signs:
            return None
        if signs not in self.left_sides:
            guards = (Guard(n * s.inner, k) for n, (k, s) in zip(signs, self._order, strict=True))
            self.left_sides[signs] = _shared_left_side(self.v_g.inner, tuple(dict.fromkeys(guards)))
        return self.left_sides[signs]

    def _left_side_at(self, point: Sample) -> LeftSide | None:
        return self._left_side_for(lambda outer: enclose(outer, point).sign)

    def has_root(self, point: Sample) -> bool | None:
        for need in self.needs:
            if not holds_at(need, point):
                bounds = enclose(need.expr, point, 800)
                return False if bounds.high <= 0 else None
        left, level = self._left_side_at(point), enclose(self.level, point, 400)
        if left is None or not level.high - level.low <= 1e-60 * max(1, abs(level.low)):
            return None
        value = level.middle if level.sign else 0
        if left.is_special(value) and any(enclose(d, point).sign for d in self._level_slopes):
            return None  # it may only be near an edge of the range, as tanh(1e9) is near 1
        return left.takes(value)

    @cached_property
    def _level_slopes(self) -> tuple[sp.Expr, ...]:
        return gradient(self.level, sorted(self.level.free_symbols, key=str))

    def proves(self, answer: bool) -> bool:
        if answer and not all(almost_never_zero(need.expr, self.domain) for need in self.needs):
            return False
        signed = [need.expr for need in self.needs if need.kind == "positive"]
        switches = [split.outer for kind, split in self._order if kind == "positive"]
        for cell in self.domain.cells([*signed, *switches, *self.ends]):
            signs = [cell.sign(expr) for expr in signed]
            if -1 in signs and not answer:
                continue
            left = self._left_side_for(cell.sign)
            if left is None or (answer and any(sign <= 0 for sign in signs)):
                return False
            if not self._proved_in(cell, left, answer):
                return False
        return True

    def _proved_in(self, cell: Cell, left: LeftSide, answer: bool) -> bool:
        if not self.level.free_symbols:
            return self._proved_for_constant(left, answer)
        if not left.certain:
            return False
        avoided = left.gaps if answer else left.spans
        if not all(self._avoids(cell, low, high) for low, high in avoided):
            return False
        return not left.exceptions(answer) or self._level_varies

    def _proved_for_constant(self, left: LeftSide, answer: bool) -> bool:
        """A constant level that ties with an edge of the range must be shown to equal it."""
        level = Number.of(self.level).value
        if left.takes(level) != answer:
            return False
        if answer and left.crosses(level):
            return True
        ties = [height for height in left.heights if height.ties(level)]
        exact = (h.exact is not None and vanishes(h.exact - self.level, self.domain) for h in ties)
        return left.certain and all(exact)

    def _avoids(self, cell: Cell, low: Number, high: Number) -> bool:
        """Whether the level, which lies between its two ends, stays out of (low, high)."""
        return any(
            all(_beyond(cell, end, edge, side) for end in self.ends)
            for edge, side in ((low, -1), (high, 1))
            if math.isfinite(edge.value)
        )

    @cached_property
    def _level_varies(self) -> bool:
        first, last = self.ends
        slopes = gradient(first, sorted(first.free_symbols, key=str)[:3])
        return any(almost_never_zero(expr, self.domain) for expr in (*slopes, last - first))

    def margin(self, point: Sample, answer: bool) -> float:
        left, level = self._left_side_at(point), float_at(self.level, point)
        if left is None or not math.isfinite(level) or self.level.is_number:
            return math.inf
        others = left.gaps if answer else left.spans
        distances = (max(float(a.value) - level, level - float(b.value)) for a, b in others)
        return min(distances, default=math.inf)

    def root(self) -> sp.Expr | None:
        roots = {left.root(self.level) for left in self.left_sides.values()}
        root = roots.pop() if len(roots) == 1 else None
        if root is None or self.unit == 1:
            return root
        left = next(iter(self.left_sides.values()))
        return self.unit * root if left.is_one_to_one else None

    def condition(self) -> str:
        whole = self.domain.whole()
        needs = [n for n in self.needs if n.kind == "positive" and whole.sign(n.expr) <= 0]
        parts = [f"{quote(need.expr, 'a term of h')} > 0" for need in needs]
        level = quote(self.level, "the right side")
        usable = [left for left in self.left_sides.values() if left.arcs]
        if len(usable) < len(self.left_sides):
            parts.append("means at which h is defined for some mu_g")
        if self.level.free_symbols and any(left.gaps for left in usable):
            parts.append(" or ".join(dict.fromkeys(left.condition(level) for left in usable)))
        unproved = (n for n in self.needs if not almost_never_zero(n.expr, self.domain))
        parts = parts or [f"{quote(need.expr, 'v_g')} != 0" for need in unproved]
        return " and ".join(parts) or f"{level} to be a value that {self._left} takes"

    @property
    def _left(self) -> str:
        return quote(tidy(self.v_g.inner * MU_G), "v_g * mu_g")

    def reason(self, answer: bool) -> str:
        units = "" if self.unit == 1 else f", with mu_g in units of {quote(self.unit, 'a mean')}"
        start = f"The constraint is {self._left} = {quote(self.level, 'the right side')}{units}."
        ranges = " or ".join(dict.fromkeys(left.describe() for left in self.left_sides.values()))
        is_constant = all(left.is_constant for left in self.left_sides.values())
        if answer and is_constant:
            return f"{start} It holds for every mu_g at which h is defined."
        if answer:
            return f"{start} The left side {ranges}, and that includes the right side."
        tail = ""
        if self.level.free_symbols:
            tail = ", which the right side " + (
                "is only by coincidence" if is_constant else "avoids"
            )
        return f"{start} Where h is defined and v_g is not 0, the left side {ranges}{tail}."

    def landmarks(self) -> Sequence[float]:
        places = {p for left in self.left_sides.values() for p in left.places}
        return sorted(places, key=abs)[:20] if self.unit == 1 else ()


def _beyond(cell: Cell, expr: sp.Expr, edge: Number, side: int) -> bool:
    """Whether `expr` is at or above the edge (side +1), or at or below it (-1)."""
    if edge.exact is not None and (expr == edge.exact or cell.sign(expr - edge.exact) == side):
        return True
    bounds = cell.bounds(expr)
    nearest = bounds.low if side > 0 else bounds.high
    return bool(side * (nearest - edge.value) > 0) and not edge.ties(nearest)
