"""From a definition with a scalar g to the paper's v_a, v_b and v_g."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from optvr.compiler.calculus import derivative, gradient
from optvr.compiler.lower import Program
from optvr.spec.builder import Formula, Guard, real_form
from optvr.spec.definition import Definition, Opaque
from optvr.spec.symbols import MU_G, F


@dataclass(frozen=True, eq=False)
class Derivation:
    """Everything here is independent of column names, so `bind` shares it."""

    definition: Definition

    @property
    def means(self) -> tuple[sp.Symbol, ...]:
        return self.definition.mu1 + self.definition.mu0

    @property
    def g1(self) -> sp.Symbol:
        return self.definition.g1[0]

    @property
    def g0(self) -> sp.Symbol:
        return self.definition.g0[0]

    @property
    def f(self) -> Formula | None:
        return self.definition.f if isinstance(self.definition.f, Formula) else None

    @cached_property
    def h(self) -> Formula | None:
        """h with f written out."""
        h = self.definition.h
        if isinstance(h, Opaque) or (self.f is None and _mentions_f(h)):
            return None
        return h.xreplace({F: self.f.expr}) if self.f else h

    @cached_property
    def v(self) -> tuple[sp.Expr, ...] | None:
        """v_a followed by v_b."""
        return gradient(self.f.expr, self.means) if self.f else None

    @cached_property
    def v_g(self) -> sp.Expr | None:
        h = self.definition.h
        if isinstance(h, Opaque):
            return None
        v_g = derivative(h.expr, self.g0).xreplace(self._diagonal)
        if self.f is None:
            return None if v_g.has(F) else v_g
        return real_form(v_g.xreplace({F: self.f.expr}))

    @cached_property
    def signs(self) -> dict[sp.Symbol, int]:
        """+1 or -1 for each symbol, mu_g among them, that is declared or assumed to have a sign."""
        definition = self.definition
        signs = {s: sign for s in self.means if (sign := _assumed_sign(s))}
        for name, a, b in zip(definition.responses, definition.mu1, definition.mu0, strict=True):
            signs.update({a: 1, b: 1} if name in definition.positive else {})
        if sign := _assumed_sign(self.g1) or _assumed_sign(self.g0):
            signs[MU_G] = sign
        return signs

    @cached_property
    def h_guards(self) -> tuple[Guard, ...]:
        """What h needs at g1 = g0 = mu_g, beyond what f needs."""
        own = set(self.f.guards) if self.f else set()
        guards = [g.xreplace(self._diagonal) for g in (self.h.guards if self.h else ())]
        if MU_G in self.signs:
            guards.append(Guard(self.signs[MU_G] * MU_G, "positive", "assumes that it is above 0"))
        return tuple(guard for guard in dict.fromkeys(guards) if guard not in own)

    @property
    def _diagonal(self) -> dict[sp.Expr, sp.Expr]:
        return {self.g1: MU_G, self.g0: MU_G}

    @cached_property
    def f_function(self) -> Callable[..., Any]:
        f = self.definition.f
        if isinstance(f, Opaque):
            return f.function
        program = Program([f.expr], self.means)
        return lambda a, b: program([*a, *b], "jax")[0]

    @cached_property
    def h_function(self) -> Callable[..., Any]:
        import jax.numpy as jnp

        h = self.definition.h
        if isinstance(h, Opaque):
            return lambda a, b, c, d: h.function(a, b, jnp.reshape(c, 1), jnp.reshape(d, 1))
        program = Program([h.expr], [*self.means, self.g1, self.g0, F])
        return lambda a, b, c, d: program([*a, *b, c, d, self.f_function(a, b)], "jax")[0]


def _mentions_f(h: Formula) -> bool:
    return h.expr.has(F) or any(guard.expr.has(F) for guard in h.guards)


def _assumed_sign(symbol: sp.Symbol) -> int:
    return 1 if symbol.is_nonnegative else -1 if symbol.is_nonpositive else 0
