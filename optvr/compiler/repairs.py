"""Changes that make a metric pass. Each is read back from its text and verified before it is offered."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import sympy as sp

from optvr.errors import SpecError
from optvr.spec.builder import Formula
from optvr.spec.definition import Definition
from optvr.spec.formula_text import read_formula, spec_text
from optvr.spec.front_end import ADDITIVE_H
from optvr.spec.located import locate
from optvr.spec.symbols import F, Scope
from optvr.spec.syntax import parse

# Says whether a definition passes without a warning, within a time limit.
Judge = Callable[[Definition, float], bool]

_SHIFTS = (1, -1, 2, -2, 10, -10)


class Repairs:
    def __init__(self, definition: Definition, passes: Judge, time_limit: float) -> None:
        self.definition, self.passes, self.time_limit = definition, passes, time_limit

    def additive(self) -> str | None:
        return ADDITIVE_H if self._h_passes(ADDITIVE_H, self.time_limit) else None

    def shifted(self) -> str | None:
        """h with a constant added to g, which leaves the variance as it is (the paper's Lemma 1)."""
        stop = time.monotonic() + self.time_limit
        for text in self._shifts():
            if (left := stop - time.monotonic()) > 0 and self._h_passes(text, left):
                return text
        return None

    def positive(self) -> tuple[str, ...] | None:
        """Responses that, if declared positive, make the metric pass as it is."""
        definition = self.definition
        rest = tuple(name for name in definition.responses if name not in definition.positive)
        singles = [(name,) for name in rest] if 1 < len(rest) <= 3 else []
        for names in [*singles, rest] if rest else ():
            declared = (*definition.positive, *names)
            if self.passes(replace(definition, positive=declared), self.time_limit / 4):
                return declared
        return None

    def _shifts(self) -> Iterator[str]:
        definition, h = self.definition, self.definition.h
        if not isinstance(h, Formula):
            return
        expr = _in_terms_of_f(h.expr, definition)
        for shift in _SHIFTS:
            moved = expr.xreplace({g: g + shift for g in (*definition.g1, *definition.g0)})
            if moved != expr:
                yield spec_text(moved)

    def _h_passes(self, text: str, time_limit: float) -> bool:
        definition = self.definition
        scope = Scope(list(definition.responses), [*definition.mu1, *definition.mu0])
        try:
            h = read_formula(parse(locate(text)), scope, "h")
        except SpecError:
            return False
        repaired = replace(definition, h=h, g1=scope.g_means("g1"), g0=scope.g_means("g0"))
        return self.passes(repaired, time_limit)


def _in_terms_of_f(h: sp.Expr, definition: Definition) -> sp.Expr:
    """h with f named, where it was written out."""
    if not isinstance(definition.f, Formula) or h.has(F):
        return h
    f = definition.f.expr
    return min([h, F + (h - f), F * (h / f)], key=sp.count_ops)
