"""What the passes established about an accepted metric, and tidy forms of its formulas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import sympy as sp

from optvr.compiler.cancellation import Cancellation
from optvr.compiler.feasibility.constraint import Constraint, is_free, mixture
from optvr.compiler.feasibility.verdict import Feasibility
from optvr.compiler.symbolic.algebra import tidy
from optvr.compiler.symbolic.budget import attempt
from optvr.compiler.symbolic.derivation import Derivation, without_caches
from optvr.core.errors import Diagnostic

if TYPE_CHECKING:
    from optvr.compiler.linearize import Linearizer

TIDYING_SECONDS = 3.0
_FACTORED_SYMBOLS = 4


@dataclass(frozen=True, eq=False)
class Proof:
    """The verdicts do not depend on column names, so the copies that `bind` makes share them."""

    derivation: Derivation
    cancellation: Cancellation
    feasibility: Feasibility
    null_value: float | None
    diagnostics: tuple[Diagnostic, ...] = ()
    reduction: str | None = None  # how a vector g became a scalar

    __getstate__ = without_caches

    @cached_property
    def mu_g(self) -> sp.Expr | None:
        """The closed form of mu_g at its tidiest."""
        root, derivation = self.feasibility.root, self.derivation
        if root is None or not root.free_symbols:
            return root

        def tidied() -> sp.Expr:
            constraint = Constraint(derivation)
            if is_free(constraint.v_g) and not constraint.guards:
                return mixture(*(_tidiest(e / constraint.v_g, derivation) for e in constraint.ends))
            return min([root, tidy(root)], key=sp.count_ops)

        return attempt(TIDYING_SECONDS, tidied, root)

    @cached_property
    def ratio_factor(self) -> float | None:
        from optvr.compiler.ratios import ratio_factor

        return None if self.null_value is None else ratio_factor(self.derivation)

    @property
    def is_lift(self) -> bool:
        """Whether f is a relative change, which is shown as a percentage."""
        return self.null_value == 0 and self.ratio_factor in (1, -1)

    @cached_property
    def linearizer(self) -> Linearizer:
        from optvr.compiler.linearize import Linearizer

        return Linearizer(self.derivation, self.feasibility)


def readable(expr: sp.Expr | None, derivation: Derivation) -> sp.Expr | None:
    if expr is None:
        return None
    return attempt(TIDYING_SECONDS, lambda: _tidiest(expr, derivation), expr)


def _tidiest(expr: sp.Expr, derivation: Derivation) -> sp.Expr:
    forms = [tidy(expr)]
    if forms[0].is_Mul and len(expr.free_symbols) <= _FACTORED_SYMBOLS:
        forms.append(sp.factor(forms[0]))
    return min((_signed_as_written(form, derivation) for form in forms), key=sp.count_ops)


def _signed_as_written(expr: sp.Expr, derivation: Derivation) -> sp.Expr:
    """Factoring turns 1 - mu into -(mu - 1). This turns back the sums that f has the other way."""
    written = derivation.f.expr.atoms(sp.Add) if derivation.f else set()

    def turned(factor: sp.Expr) -> list[sp.Expr]:
        base, power = factor.as_base_exp()
        is_turned = power.is_Integer and -base in written and base not in written
        return [(-1) ** power, (-base) ** power] if is_turned else [factor]

    def product(term: sp.Expr) -> sp.Expr:
        return sp.Mul(*(part for factor in sp.Mul.make_args(term) for part in turned(factor)))

    return sp.Add(*map(product, sp.Add.make_args(expr)))
