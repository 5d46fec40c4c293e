"""A metric's derivation, as text, LaTeX and data."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import sympy as sp

from optvr.compiler.algebra import tidy
from optvr.compiler.constraint import Constraint, is_free, mixture
from optvr.compiler.deadline import attempt
from optvr.compiler.derivation import Derivation
from optvr.core.rows import render
from optvr.spec.builder import Formula
from optvr.spec.printing import Response, latex_text, spec_text
from optvr.spec.symbols import GAMMA, MU_G, F, split_name

if TYPE_CHECKING:
    from optvr.compiler.compiled import CompiledMetric

_TIDYING_SECONDS = 3.0
_FACTORED_SYMBOLS = 4
_BY_JAX = "computed by JAX"
_LATEX_LABELS = {"mu_g": r"\mu_g", "f": "f", "h": "h", "v_g": "v_g", "g": "g(x)"}
_LATEX_SYMBOLS = {
    "mu1": r"\mu_{1%s}",
    "mu0": r"\mu_{0%s}",
    "g1": r"\bar G_{1%s}",
    "g0": r"\bar G_{0%s}",
}
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}


@dataclass(frozen=True)
class Step:
    """One line. `key` groups lines in the data form, where `member` tells them apart."""

    key: str
    label: str
    text: str
    latex: str
    member: str | None = None


class Explanation(str):
    """The derivation as text. `latex()` and `to_dict()` give the other forms."""

    name: str
    steps: tuple[Step, ...]

    @classmethod
    def of(cls, name: str, description: str, steps: list[Step]) -> Explanation:
        width = min(max(len(step.label) for step in steps), 24)
        lines = [f"  {step.label:<{width}}  {step.text}" for step in steps]
        explanation = cls("\n".join([f"{name}: {description}" if description else name, *lines]))
        explanation.name, explanation.steps = name, tuple(steps)
        return explanation

    def latex(self) -> str:
        """An `aligned` environment, for use in math mode."""
        rows = [f"& {_words(self.name)}", *(step.latex for step in self.steps)]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"

    def to_dict(self) -> dict[str, Any]:
        data: dict[str, Any] = {"name": self.name}
        for step in self.steps:
            if step.member is None:
                data[step.key] = step.text
            else:
                data.setdefault(step.key, {})[step.member] = step.text
        return data

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        return str(self)


def explain(metric: CompiledMetric) -> Explanation:
    derivation, names = metric.proof.derivation, list(metric.responses)
    steps = [_note("responses", f"response {n}", render(e), n) for n, e in metric.responses.items()]
    if metric.positive:
        steps.append(_note("positive", "positive", ", ".join(metric.positive)))
    h = derivation.definition.h
    h_step = _formula("h", h.expr if isinstance(h, Formula) else None)
    written = " ".join((derivation.definition.h_text or h_step.text).split())
    steps += [_formula("f", metric.f), replace(h_step, text=written)]
    if metric.proof.reduction:
        steps.append(_note("reduction", "vector g", metric.proof.reduction))
    steps.append(_verdict("cancellation", metric.cancellation.status, metric.cancellation.evidence))
    for key, slopes in (("v_a", metric.v_a), ("v_b", metric.v_b)):
        for name, slope in zip(names, slopes or [None] * len(names), strict=True):
            steps.append(_formula(key, _tidy(slope, derivation), name, len(names) > 1))
    steps += [_formula("v_g", _tidy(metric.v_g, derivation)), _constraint(derivation)]
    steps.append(_verdict("feasibility", metric.feasibility.status, metric.feasibility.evidence))
    if metric.feasibility.condition:
        steps.append(_note("condition", "condition", metric.feasibility.condition))
    steps += [
        _formula("mu_g", metric.mu_g, otherwise="found numerically on the data"),
        *_targets(metric),
    ]
    return Explanation.of(metric.name, metric.description, steps)


def closed_root(derivation: Derivation, root: sp.Expr | None) -> sp.Expr | None:
    """mu_g in its tidiest form."""
    if root is None or not root.free_symbols:
        return root

    def tidied() -> sp.Expr:
        constraint = Constraint(derivation)
        if is_free(constraint.v_g) and not constraint.guards:
            return mixture(*(_tidiest(end / constraint.v_g, derivation) for end in constraint.ends))
        return min([root, tidy(root)], key=sp.count_ops)

    return attempt(_TIDYING_SECONDS, tidied, root)


def _tidy(expr: sp.Expr | None, derivation: Derivation) -> sp.Expr | None:
    if expr is None:
        return None
    return attempt(_TIDYING_SECONDS, lambda: _tidiest(expr, derivation), expr)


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


def _over_one_denominator(expr: sp.Expr) -> sp.Expr:
    parts = [sp.fraction(term) for term in sp.Add.make_args(expr)]
    tops, bottoms = zip(*parts, strict=True)
    return (
        sp.Add(*tops) / bottoms[0] if len(set(bottoms)) == 1 and not bottoms[0].is_number else expr
    )


def _constraint(derivation: Derivation) -> Step:
    if not derivation.definition.is_symbolic:
        text = "v_g*mu_g = (1 - gamma)*v_a.mu1 - gamma*v_b.mu0"
        latex = r"v_g \mu_g &= (1 - \gamma) v_a^T \mu_1 - \gamma v_b^T \mu_0"
        return Step("constraint", "constraint", text, latex)
    constraint = Constraint(derivation)
    ends = attempt(_TIDYING_SECONDS, lambda: constraint.ends, constraint.raw_ends)
    rhs = mixture(*(_tidy(end, derivation) for end in ends))
    left = _tidy(constraint.v_g * MU_G, derivation)
    text, latex = f"{spec_text(left)} = {spec_text(rhs)}", f"{_latex(left)} &= {_latex(rhs)}"
    return Step("constraint", "constraint", text, r"\text{constraint:}\quad " + latex)


def _targets(metric: CompiledMetric) -> list[Step]:
    steps = []
    for arm, sign, slopes in (("treatment", 1, metric.v_a), ("control", -1, metric.v_b)):
        head = f"t_{int(sign > 0)}"
        if slopes is None or metric.v_g is None:
            text = "v_a.Y/v_g" if sign > 0 else "-v_b.Y/v_g"
            steps.append(_note("target", f"target, {arm}", text, arm))
            continue
        is_constant = metric.mu_g is not None and metric.mu_g.is_Rational
        v_g = metric.v_g.xreplace({MU_G: metric.mu_g}) if is_constant else metric.v_g
        pairs = zip(metric.responses, slopes, strict=True)
        terms = (_tidy(sign * v / v_g, metric.proof.derivation) * Response(n) for n, v in pairs)
        target = _over_one_denominator(sp.Add(*terms))
        steps.append(
            Step("target", f"target, {arm}", spec_text(target), f"{head} &= {_latex(target)}", arm)
        )
    text = "(1 - gamma)*E[target | treatment, x] + gamma*E[target | control, x]"
    latex = r"g(x) &= (1 - \gamma)\, E[t_1 \mid x] + \gamma\, E[t_0 \mid x]"
    return [*steps, Step("g", "g(x)", text, latex)]


def _formula(
    key: str,
    expr: sp.Expr | None,
    member: str | None = None,
    labelled: bool = False,
    otherwise: str = _BY_JAX,
) -> Step:
    label = f"{key}[{member}]" if labelled else key
    head = _LATEX_LABELS.get(key, key) + (f"[{_words(str(member))}]" if labelled else "")
    if expr is None:
        return Step(key, label, otherwise, f"{head} &\\quad {_words(otherwise)}", member)
    expr = expr.evalf(12) if expr.is_Float else expr
    return Step(key, label, spec_text(expr), f"{head} &= {_latex(expr)}", member)


def _note(key: str, label: str, text: str, member: str | None = None) -> Step:
    return Step(key, label, text, f"{_words(label)} &\\quad {_words(text)}", member)


def _verdict(key: str, status: str, evidence: str) -> Step:
    return Step(key, key, f"{status}. {evidence}", _note(key, key, status).latex)


def _words(text: str) -> str:
    escaped = re.sub(r"[\\^~#$%&_{}]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), text)
    return rf"\text{{{escaped}}}"


def _latex(expr: sp.Expr) -> str:
    return latex_text(expr, {s: _symbol(s) for s in expr.free_symbols})


def _symbol(symbol: sp.Symbol) -> str:
    if isinstance(symbol, Response):
        return symbol.name if re.fullmatch("[a-zA-Z]", symbol.name) else _words(symbol.name)
    base, member = split_name(symbol.name)
    if base not in _LATEX_SYMBOLS:
        return {GAMMA: r"\gamma", MU_G: r"\mu_g", F: "f"}[symbol]
    return _LATEX_SYMBOLS[base] % ("" if member is None else f",{_words(str(member))}")
