"""The constraint v_g(mu_g) * mu_g = (1 - gamma) v_a . mu1 - gamma v_b . mu0."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import sympy as sp

from optvr.compiler.symbolic.algebra import as_constant, tidy
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.sampling import Sample
from optvr.spec.printing import spec_text
from optvr.spec.symbols import GAMMA, MU_G

_LONGEST_QUOTE = 120


class Constraint:
    """For a scalar g. `guards` are what h needs of mu_g, and `domain` is of the means and gamma."""

    def __init__(self, derivation: Derivation) -> None:
        self.derivation, self.domain = derivation, derivation.domain.with_gamma()
        self.v_g: sp.Expr = derivation.v_g
        self.left = self.v_g * MU_G
        self.guards = derivation.h_guards

    @cached_property
    def raw_ends(self) -> tuple[sp.Expr, sp.Expr]:
        """v_a . mu1 and -v_b . mu0: the right side at gamma = 0 and at gamma = 1."""
        v, means = self.derivation.v or (), self.derivation.means
        terms = [slope * mean for slope, mean in zip(v, means, strict=True)]
        half = len(terms) // 2
        return sp.Add(*terms[:half]), -sp.Add(*terms[half:])

    @cached_property
    def ends(self) -> tuple[sp.Expr, sp.Expr]:
        first, last = (self.simplest(end) for end in self.raw_ends)
        return first, last

    @cached_property
    def rhs(self) -> sp.Expr:
        return mixture(*self.ends)

    def equation(self, left: sp.Expr) -> str:
        return f"{quote(left, 'v_g * mu_g')} = {quote(self.rhs, 'the right side')}"

    def simplest(self, expr: sp.Expr) -> sp.Expr:
        constant = as_constant(expr, self.derivation.domain)
        return tidy(expr) if constant is None else constant


def mixture(first: sp.Expr, last: sp.Expr) -> sp.Expr:
    """The line in gamma from `first` at 0 to `last` at 1."""
    return first if first == last else (1 - GAMMA) * first + GAMMA * last


def quote(expr: sp.Expr, otherwise: str) -> str:
    """`expr` as text, or a description if that would be too long to read."""
    if len(expr.free_symbols) > 12 or len(text := spec_text(expr)) > _LONGEST_QUOTE:
        return otherwise
    return text


def is_free(expr: sp.Expr) -> bool:
    """Whether `expr` does not depend on mu_g."""
    return MU_G not in expr.free_symbols


class Method(Protocol):
    """One way to tell, for given means and gamma, whether the constraint has a root."""

    @property
    def rigorous(self) -> bool:
        """Whether the answers that `has_root` has given so far are certain."""

    def has_root(self, point: Sample) -> bool | None:
        """None where it cannot tell."""

    def proves(self, answer: bool) -> bool:
        """Whether that answer is proved for almost every point."""

    def margin(self, point: Sample, answer: bool) -> float:
        """How far the point is from one with the other answer, or infinity if unknown."""
        return math.inf

    def root(self) -> sp.Expr | None:
        """mu_g in closed form, if it has one."""
        return None

    def condition(self) -> str:
        """What the means must satisfy for a root to exist."""

    def reason(self, answer: bool) -> str:
        """Why there is a root, or why there is none."""

    def landmarks(self) -> Sequence[float]:
        """Values of mu_g at which the left side turns or breaks."""
        return ()
