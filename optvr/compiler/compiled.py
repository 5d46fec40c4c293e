"""A metric that has passed the compiler."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Self

import sympy as sp

from optvr.compiler.cancellation import Cancellation
from optvr.compiler.explanation import Explanation, explain
from optvr.compiler.feasibility.verdict import Feasibility
from optvr.compiler.proof import Proof
from optvr.core.errors import DataError, UndefinedError
from optvr.core.rows import RowExpr, columns_of, render
from optvr.spec.binding import rebind
from optvr.spec.definition import Definition, JaxFunction

if TYPE_CHECKING:
    from optvr.compiler.linearize import Linearization


@dataclass(frozen=True, eq=False, repr=False)
class CompiledMetric:
    """A verified metric: its formulas, their derivatives and the verdicts on them."""

    definition: Definition
    proof: Proof = field(repr=False)

    @property
    def name(self) -> str:
        return self.definition.name or default_name(self.definition)

    @property
    def description(self) -> str:
        return self.definition.description

    @property
    def responses(self) -> Mapping[str, RowExpr]:
        return self.definition.responses

    @property
    def positive(self) -> tuple[str, ...]:
        return self.definition.positive

    @property
    def statistic(self) -> sp.Expr | None:
        """The short form's statistic, in the symbols `mu1`."""
        return self.definition.statistic

    @property
    def effect_kind(self) -> str | None:
        return self.definition.effect_kind

    @property
    def null_value(self) -> float | None:
        return self.proof.null_value

    @property
    def mu1(self) -> tuple[sp.Symbol, ...]:
        return self.definition.mu1

    @property
    def mu0(self) -> tuple[sp.Symbol, ...]:
        return self.definition.mu0

    @property
    def g1(self) -> sp.Symbol:
        return self.proof.derivation.g1

    @property
    def g0(self) -> sp.Symbol:
        return self.proof.derivation.g0

    @property
    def f(self) -> sp.Expr | None:
        """None for a jax function with no symbolic form. `f_function` serves then."""
        f = self.proof.derivation.f
        return f.expr if f else None

    @property
    def h(self) -> sp.Expr | None:
        """With f written out, and in a scalar g."""
        h = self.proof.derivation.h
        return h.expr if h else None

    @property
    def f_function(self) -> JaxFunction:
        """f(a, b) for jax, on vectors."""
        return self.proof.derivation.f_function

    @property
    def h_function(self) -> JaxFunction:
        """h(a, b, c, d) for jax, on vectors a and b and scalars c and d."""
        return self.proof.derivation.h_function

    @property
    def v_a(self) -> tuple[sp.Expr, ...] | None:
        return self.proof.derivation.v_a

    @property
    def v_b(self) -> tuple[sp.Expr, ...] | None:
        return self.proof.derivation.v_b

    @property
    def v_g(self) -> sp.Expr | None:
        return self.proof.derivation.v_g

    @property
    def mu_g(self) -> sp.Expr | None:
        """The mean of the optimal g, where it has a closed form."""
        return self.proof.mu_g

    @property
    def cancellation(self) -> Cancellation:
        return self.proof.cancellation

    @property
    def feasibility(self) -> Feasibility:
        return self.proof.feasibility

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(diagnostic.message for diagnostic in self.proof.diagnostics)

    def bind(
        self, columns: Mapping[str, str] | None = None, /, *, name: str | None = None, **more: str
    ) -> Self:
        """The same metric on other columns, as in `bind(y="revenue")`, optionally renamed.

        A key is a response, a column that a response reads, or the stem of a `y{t}` template.
        """
        definition = rebind(self.definition, {**(columns or {}), **more})
        return type(self)(replace(definition, name=name or definition.name), self.proof)

    def linearize(self, mu1: object, mu0: object, gamma: float) -> Linearization:
        """The v's and mu_g at these means, with a share `gamma` of the units treated."""
        if not 0 < gamma < 1:
            raise DataError(f"gamma, the treated share, must lie between 0 and 1, not {gamma}.")
        with self._at(mu1, mu0) as means:
            return self.proof.linearizer.linearize(means, float(gamma))

    def check_defined(self, mu1: object, mu0: object) -> None:
        """Raise `UndefinedError` unless these means lie in the metric's domain."""
        with self._at(mu1, mu0) as means:
            self.proof.linearizer.gradient(means)

    def explain(self) -> Explanation:
        """The derivation: text when printed, and typeset in a notebook."""
        return explain(self.name, self.definition, self.proof)

    @contextmanager
    def _at(self, mu1: object, mu0: object) -> Iterator[list[float | Fraction]]:
        from optvr.compiler.linearize import NoValue, read_means

        names = list(self.responses)
        try:
            yield read_means(mu1, names, "mu1") + read_means(mu0, names, "mu0")
        except NoValue as fault:
            reason = fault.reason([render(expr) for expr in self.responses.values()])
            raise UndefinedError(f"Metric `{self.name}` is undefined here: {reason}.") from None

    def __repr__(self) -> str:
        verdicts = f"{self.cancellation.status}, {self.feasibility.status}"
        return f"<{type(self).__name__} {self.name}: {verdicts}>"


def default_name(definition: Definition) -> str:
    """The first columns read and the kind of effect, as in `clicks_views_lift`."""
    read = (name for expr in definition.responses.values() for name in columns_of(expr))
    columns = [re.sub(r"\{t.*?\}", "", name) for name in definition.templates] or read
    kind = [definition.effect_kind or "effect", *(["trend"] if definition.templates else [])]
    return "_".join([*list(dict.fromkeys(columns))[:3], *kind])
