"""Verifying that h(a, b, c, c) = f(a, b) wherever both are defined."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Literal, cast

import sympy as sp

from optvr.compiler.smoothness import completed, h_has_no_value
from optvr.compiler.symbolic.algebra import vanishes
from optvr.compiler.symbolic.budget import attempt
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.intervals import MP, enclose, value_at
from optvr.compiler.symbolic.sampling import PLAIN, Point, Sample, constants_in, describe, sample
from optvr.spec.builder import real_form

_POINTS = 400
_ROUNDING = 1e-14  # the relative error allowed in a constant that was written as a float


@dataclass(frozen=True)
class Cancellation:
    """Whether h(a, b, c, c) = f(a, b). A refuted one has the `point` that shows it."""

    status: Literal["proved", "tested", "undecided", "refuted"]
    evidence: str
    point: Point | None = None
    proved: bool = False


_PROVED = Cancellation("proved", "h(a, b, c, c) - f(a, b) reduces to 0.", proved=True)
UNFINISHED = Cancellation(
    "undecided", "No proof was found, and the search for a failure did not finish."
)


def verify(derivation: Derivation, time_limit: float) -> Cancellation:
    check = _Check(derivation)
    is_searched, unfinished = True, cast(Cancellation | None, UNFINISHED)
    for step, is_search in (
        (check.by_domain, True),
        (lambda: check.refute(sample(derivation.diagonal_domain, PLAIN)), True),
        (lambda: check.by_algebra(thorough=False), False),
        (check.at_all_points, True),
        (lambda: check.by_algebra(thorough=True), False),
    ):
        verdict = attempt(time_limit / (1 if is_search else 4), step, unfinished)
        if verdict is UNFINISHED:
            is_searched &= not is_search
        elif verdict:
            return verdict
    # The algebra is only a try at a proof, but each search for a failure must have run to its end.
    if not (is_searched and check.tried):
        return UNFINISHED
    evidence = f"No proof was found, and no failure at {check.tried} points in interval arithmetic."
    return Cancellation("tested", evidence)


class _Check:
    def __init__(self, derivation: Derivation) -> None:
        assert derivation.f and derivation.h
        self.derivation, self.f, self.h = derivation, derivation.f, derivation.h
        self.gap = real_form(self.h.expr.xreplace(derivation.g1_as_g0)) - self.f.expr
        self.tried = 0

    def by_domain(self) -> Cancellation | None:
        if set(self.h.guards) - set(self.f.guards):
            undefined = h_has_no_value(self.derivation) or self.gap.has(sp.nan, sp.zoo)
            if undefined or self.derivation.diagonal_domain.is_empty():
                free = self.derivation.domain.extended(self.derivation.definition.g0, ())
                point = self._named(next(sample(free, PLAIN), {}))
                evidence = f"h has no value when g1 = g0, as at {describe(point)}."
                return Cancellation("refuted", evidence, point, proved=True)
        return _PROVED if self.gap == 0 else None

    def at_all_points(self) -> Cancellation | None:
        landmarks = constants_in([self.gap])
        return self.refute(
            islice(sample(self.derivation.diagonal_domain, _POINTS, landmarks), PLAIN, None)
        )

    def by_algebra(self, thorough: bool) -> Cancellation | None:
        return _PROVED if vanishes(self.gap, self.derivation.diagonal_domain, thorough) else None

    def refute(self, points: Iterable[Sample]) -> Cancellation | None:
        digits = max(
            (max(n.p.bit_length(), n.q.bit_length()) for n in self.gap.atoms(sp.Rational)),
            default=0,
        )
        bits = 400 * (1 + min(digits, 4000) // 200)
        for point in points:
            self.tried += 1
            gap = enclose(self.gap, point, bits)
            if gap.sign and min(map(abs, gap)) > self._tolerance(point):
                named = self._named(point)
                f = MP.nstr(value_at(self.f.expr, point), 6)
                evidence = f"At {describe(named)}, f = {f} and h - f = {MP.nstr(gap.middle, 6)}."
                return Cancellation("refuted", evidence, named, proved=True)
        return None

    def _tolerance(self, point: Sample) -> float:
        """How far the last digit of each inexact constant could move the gap."""
        if not (self.f.rounded or self.h.rounded):
            return 0.0
        total, place = MP.zero, completed(point, self.derivation.g1_as_g0)
        for formula in (self.f.expr, self.h.expr):
            base = value_at(formula, place)
            for number in formula.atoms(sp.Rational):
                if number.q > 10**6:
                    nudged = formula.xreplace({number: number * (1 + sp.Rational(_ROUNDING))})
                    total += abs(value_at(nudged, place) - base)
        return total

    def _named(self, point: Sample) -> dict[str, float]:
        means = {s.name: point[s] for s in self.derivation.means if s in point}
        pairs = self.derivation.g1_as_g0.items()
        return means | {s.name: point[d] for c, d in pairs if d in point for s in (c, d)}
