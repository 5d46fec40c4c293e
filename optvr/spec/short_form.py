"""The short form (`statistic`, `effect`, `trend`) to the full form (`responses`, `f`)."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from optvr.core.row_printing import render
from optvr.core.rows import Call, Column, Number, RowExpr, operands
from optvr.spec.builder import Builder, Formula, reported_as
from optvr.spec.located import Located
from optvr.spec.parser import parse
from optvr.spec.problems import problem
from optvr.spec.row_text import RowReader
from optvr.spec.statistic import Library, Statistic
from optvr.spec.symbols import Scope
from optvr.spec.syntax import TIME_SLOT

EFFECTS: Mapping[str, Callable[[Builder, sp.Expr, sp.Expr], sp.Expr]] = {
    "difference": lambda b, s1, s0: s1 - s0,
    "lift": lambda b, s1, s0: b.divide(s1, s0) - 1,
    "ratio": lambda b, s1, s0: b.divide(s1, s0),
    "log_ratio": lambda b, s1, s0: b.call("log", s1) - b.call("log", s0),
    "odds_ratio": lambda b, s1, s0: b.call("exp", b.call("logit", s1) - b.call("logit", s0)),
}
DEFAULT_EFFECT = "lift"
_TWO = Number(Fraction(2))


@dataclass(frozen=True)
class Trend:
    """`times` are as written, because they become parts of column names."""

    times: Sequence[str]
    degree: int

    def weights(self) -> list[sp.Rational]:
        """The exact least-squares weights of the coefficient of t**degree.

        They are the last row of (X'X)^-1 X', where the columns of X are the powers of the times.
        """
        powers = range(self.degree + 1)
        x = sp.Matrix([[sp.Rational(Fraction(time)) ** k for k in powers] for time in self.times])
        return list((x.T * x).inv()[-1, :] * x.T)


class ShortForm:
    """A statistic read at each time that has weight, over the responses that it needs."""

    def __init__(self, spec: Mapping[str, Located], trend: Trend | None, library: Library) -> None:
        statistic, self._spec, self._library = spec["statistic"], spec, library
        self._node = parse(statistic)
        self._means: dict[RowExpr, sp.Symbol] = {}
        self.templates: dict[str, dict[str, str]] = {}  # `y{t}` to its column at each time
        self.trend = trend
        if trend and not TIME_SLOT.search(statistic.text + spec.get("filter", statistic).text):
            hint = "Mark the time in the column's name, as in mean(y{t})."
            message = "The statistic is the same at every time."
            raise problem("invalid-trend", message, statistic.span, hint)
        weights = zip(trend.times, trend.weights(), strict=True) if trend else [(None, sp.S.One)]
        self._terms = [(weight, self._read(time)) for time, weight in weights]
        if not self._means:
            message = "The statistic reads no column."
            raise problem("invalid-expression", message, statistic.span, "Write mean(a_column).")
        self.responses = _named(self._means)

    def statistic(self, scope: Scope) -> sp.Expr | None:
        return None if self.trend else self._terms[0][1].expr.xreplace(self._arm(scope, "mu1"))

    def effect(self, kind: str, scope: Scope) -> Formula:
        builder, terms = Builder(), []
        arms = [self._arm(scope, arm) for arm in ("mu1", "mu0")]
        with reported_as(f"The {kind} of `{self._node.text}`", self._node.span):
            for weight, statistic in self._terms:
                if weight:
                    s1, s0 = (builder.include(statistic.xreplace(arm)) for arm in arms)
                    terms.append(weight * EFFECTS[kind](builder, s1, s0))
            return builder.finish(sp.Add(*terms))

    def _arm(self, scope: Scope, arm: str) -> dict[sp.Expr, sp.Expr]:
        return dict(zip(self._means.values(), scope.means(arm), strict=True))

    def _read(self, time: str | None) -> Formula:
        rows = RowReader(time)
        formula = Statistic(self._means, rows, self._library).read(self._spec)
        for template, column in rows.templates.items():
            self.templates.setdefault(template, {})[str(time)] = column
        return formula


def _named(exprs: Iterable[RowExpr]) -> dict[str, RowExpr]:
    """Name each response: a column by its own name, y^2 as `y2`, y * z as `y_z`."""
    ordered = list(exprs)
    names: dict[RowExpr, str] = {e: e.name for e in ordered if type(e) is Column}
    taken = set(names.values())
    for expr in ordered:
        if expr not in names:
            name = _stem(expr, names)
            while name in taken:
                name += "_"
            names[expr] = name
            taken.add(name)
    return {names[expr]: expr for expr in ordered}


def _stem(expr: RowExpr, names: Mapping[RowExpr, str]) -> str:
    if isinstance(expr, Call) and expr.op == "pow" and expr.args[1] == _TWO:
        base = names.get(expr.args[0]) or _stem(expr.args[0], names)
        return f"{base}_sq" if base[-1].isdigit() else f"{base}2"
    if (own := operands(expr, "quantile")) and isinstance(own[1], Number):
        return f"{_stem(own[0], names)}_p{float(100 * own[1].value):g}".replace(".", "_")
    words = "_".join(re.findall(r"\w+", render(expr).replace('col("', "")))[:40]
    return words if words.isidentifier() else f"y_{words}"
