"""The v's and mu_g as numbers, at given means."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import mpmath
import numpy as np
import sympy as sp

from optvr.compiler.derivation import Derivation
from optvr.compiler.lower import NO_VALUE, Backend, BackendName, Program, as_mpf, mpmath_backend
from optvr.compiler.roots import Array, Slope, choose_root
from optvr.compiler.verdicts import Feasibility
from optvr.core.errors import DataError
from optvr.spec.builder import Guard
from optvr.spec.printing import spec_text
from optvr.spec.symbols import GAMMA, MU_G

_EXACT = mpmath.MPContext()
_EXACT.dps = 50
_EXACT_BACKEND = mpmath_backend(_EXACT)


@dataclass(frozen=True)
class Linearization:
    """The derivatives of h at the means, and the mean of the optimal g."""

    v_a: Array
    v_b: Array
    v_g: float
    mu_g: float


class NoValue(Exception):
    """Why there is no linearization, given a label for each response."""

    def __init__(self, reason: Callable[[Sequence[str]], str] | str) -> None:
        self.reason = (lambda labels: reason) if isinstance(reason, str) else reason


def read_means(value: Any, responses: Sequence[str], what: str) -> list[Any]:
    """One float or fraction a response, from a scalar, a sequence or a mapping."""
    if hasattr(value, "keys"):
        if missing := [name for name in responses if name not in value.keys()]:  # noqa: SIM118
            raise DataError(f"{what} has no mean for the response `{missing[0]}`.")
        value = [value[name] for name in responses]
    entries = list(value) if isinstance(value, list | tuple) else list(np.ravel(value))
    if len(entries) != len(responses):
        wanted = ", ".join(responses)
        raise DataError(f"{what} has {len(entries)} means, and needs one for each of: {wanted}.")
    try:
        return [entry if isinstance(entry, Fraction) else float(entry) for entry in entries]
    except (TypeError, ValueError):
        raise DataError(f"{what} must hold numbers.") from None


class Linearizer:
    def __init__(self, derivation: Derivation, feasibility: Feasibility) -> None:
        self.derivation, self.feasibility = derivation, feasibility
        self.size = len(derivation.definition.responses)

    def gradient(self, means: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        """The means in the arithmetic to use, and v_a followed by v_b."""
        self._check_signs(means)
        if any(isinstance(mean, Fraction) for mean in means) and self.derivation.f:
            means = [as_mpf(mean, _EXACT) for mean in means]
        else:
            means = [float(mean) for mean in means]
        v = (
            self._symbolic_gradient(means)
            if self.derivation.f
            else self.derivation.autodiff.gradient(means)
        )
        if not all(map(math.isfinite, v)):
            raise NoValue("f has no finite value and slope at these means")
        return means, v

    def linearize(self, given: Sequence[Any], gamma: float) -> Linearization:
        means, v = self.gradient(given)
        terms = [slope * mean for slope, mean in zip(v, means, strict=True)]
        rhs = (1 - gamma) * sum(terms[: self.size]) - gamma * sum(terms[self.size :])
        noise = (1e-14 if isinstance(rhs, float) else 1e-45) * sum(map(abs, terms))
        mu_g, v_g = self._solve(means, gamma, 0.0 if abs(rhs) <= noise else float(rhs))
        slopes = np.array([float(slope) for slope in v])
        return Linearization(slopes[: self.size], slopes[self.size :], v_g, mu_g)

    def _check_signs(self, means: Sequence[Any]) -> None:
        for symbol, mean in zip(self.derivation.means, means, strict=True):
            sign = self.derivation.mean_signs.get(symbol)
            if not math.isfinite(mean):
                raise self._fault(symbol, mean, "f needs a finite number")
            if sign and (sign * mean < 0 or (mean == 0 and not _may_be_zero(symbol))):
                wanted = "positive" if sign > 0 else "negative"
                raise self._fault(symbol, mean, f"the metric is declared for a {wanted} one")

    def _symbolic_gradient(self, means: Sequence[Any]) -> list[Any]:
        for guard, program in self._f_guards:
            value = _run(program, means)[0]
            if not _holds(guard, value):
                raise self._fault(guard.expr, value, f"f {guard.action}")
        value, *v = _run(self._gradient, means, 1 + len(means))
        return v if math.isfinite(value) else [math.nan]

    def _fault(self, expr: sp.Expr, value: Any, clause: str) -> NoValue:
        def reason(labels: Sequence[str]) -> str:
            subject = _subject(expr, self.derivation.means, labels)
            return f"{subject} is {float(value):.6g}, and {clause}"

        return NoValue(reason)

    def _solve(self, means: Sequence[Any], gamma: float, rhs: float) -> tuple[float, float]:
        """mu_g, and v_g there."""
        v_g = self.derivation.v_g
        if v_g is not None and v_g.is_number and not self.derivation.h_guards and self.derivation.h:
            return rhs / float(v_g), float(v_g)
        if not self.derivation.definition.is_symbolic:
            slope = self.derivation.autodiff.slope([float(mean) for mean in means])
            root = choose_root(slope, rhs, [abs(float(mean)) for mean in means[:8]])
            if root is not None:
                return root, float(slope(np.array([root]))[0][0])
        else:
            exact = [as_mpf(mean, _EXACT) for mean in means]
            root = self._closed_root(exact, gamma)
            root = self.search(exact, rhs) if root is None else root
            if root is not None:
                return root, self._v_g_at(exact, root)
        condition = self.feasibility.condition
        raise NoValue(
            f"no mean of g satisfies v_g * mu_g = {rhs:.6g} at these means"
            + (f" (it needs {condition})" if condition else "")
            + ". The additive `h: f - g1 + g0` always has one"
        )

    def _closed_root(self, means: Sequence[Any], gamma: float) -> float | None:
        if self.feasibility.root is None:
            return None
        root = float(_run(self._root, [*means, _EXACT.mpf(gamma)])[0])
        corners = not self.feasibility.root.is_number  # at a constant root they were examined
        return root if math.isfinite(self._v_g_at(means, root, corners)) else None

    def search(self, means: Sequence[Any], rhs: float) -> float | None:
        """A root that floats find and that 50-digit arithmetic confirms."""

        def is_root(root: float) -> bool:
            return abs(self._v_g_at(means, root) * root - rhs) <= 1e-6 * abs(rhs)

        means = [as_mpf(mean, _EXACT) for mean in means]
        floats = [np.float64(float(mean)) for mean in means]
        return choose_root(self._slope(floats), rhs, self.feasibility.landmarks, is_root)

    def _v_g_at(self, means: Sequence[Any], root: float, corners: bool = True) -> float:
        """NaN unless h is defined there, with a slope that is not 0."""
        if not math.isfinite(root):
            return math.nan
        guards = self.derivation.h_guards
        v_g, *values = _run(self._v_g, [*means, _EXACT.mpf(root)], 1 + len(guards))
        checked = [
            (g, x) for g, x in zip(guards, values, strict=True) if corners or g.kind != "corner"
        ]
        return (float(v_g) or math.nan) if all(_holds(*pair) for pair in checked) else math.nan

    def _slope(self, means: Sequence[Any]) -> Slope:
        def slope(c: Array) -> tuple[Array, Array]:
            v_g, *values = self._v_g([*means, c], "numpy")
            v_g, label = v_g + np.zeros_like(c), np.zeros_like(c)
            for guard, value in zip(self.derivation.h_guards, values, strict=True):
                v_g = np.where(value > 0 if guard.kind == "positive" else value != 0, v_g, np.nan)
                label = (2 * label + (value > 0)) % 2**40
            return v_g, label

        return slope

    @cached_property
    def _f_guards(self) -> list[tuple[Guard, Program]]:
        guards = self.derivation.f.guards if self.derivation.f else ()
        return [(guard, Program([guard.expr], self.derivation.means)) for guard in guards]

    @cached_property
    def _gradient(self) -> Program:
        assert self.derivation.f and self.derivation.v
        return Program([self.derivation.f.expr, *self.derivation.v], self.derivation.means)

    @cached_property
    def _v_g(self) -> Program:
        outputs = [self.derivation.v_g, *(guard.expr for guard in self.derivation.h_guards)]
        return Program(outputs, [*self.derivation.means, MU_G])

    @cached_property
    def _root(self) -> Program:
        return Program([self.feasibility.root], [*self.derivation.means, GAMMA])


def _run(program: Program, values: Sequence[Any], outputs: int = 1) -> list[Any]:
    backend: Backend | BackendName = "float" if isinstance(values[0], float) else _EXACT_BACKEND
    try:
        return program(values, backend)
    except NO_VALUE:
        return [math.nan] * outputs


def _holds(guard: Guard, value: Any) -> bool:
    return bool(value > 0 if guard.kind == "positive" else abs(value) > 0)


def _may_be_zero(symbol: sp.Symbol) -> bool:
    return symbol.is_zero is None and bool(symbol.is_nonnegative or symbol.is_nonpositive)


def _subject(expr: sp.Expr, means: Sequence[sp.Symbol], labels: Sequence[str]) -> str:
    """`expr` in an analyst's words: "the control mean of `views`"."""
    size = len(labels)
    arms = {"treatment" if means.index(s) < size else "control" for s in expr.free_symbols}
    if expr.is_Symbol:
        return f"the {arms.pop()} mean of `{labels[means.index(expr) % size]}`"
    if len(arms) != 1:
        return f"`{spec_text(expr)}`"
    label_of = {s: labels[means.index(s) % size] for s in expr.free_symbols}
    for symbol, label in label_of.items():
        if label_of.get(expr + symbol**2) in (f"{label}^2", f"({label})^2"):
            return f"the {arms.pop()} variance of `{label}`"
    named = {s: sp.Symbol(f"mean({label})") for s, label in label_of.items()}
    return f"`{sp.sstr(expr.xreplace(named))}` in the {arms.pop()} arm"
