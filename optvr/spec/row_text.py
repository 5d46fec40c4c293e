"""Syntax trees to per-unit expressions."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction

from optvr.core.rows import OPERATORS, Call, Column, Number, RowExpr, Text
from optvr.spec import limits
from optvr.spec.problems import problem, suggest
from optvr.spec.syntax import TIME_SLOT, Node, check_arity, fill_time

_FUNCTIONS = ("abs", "log", "log1p", "exp", "sqrt", "min", "max", "coalesce", "where")
_TRUTH = {"True": 1, "true": 1, "False": 0, "false": 0}
_FOLDS: dict[str, Callable[..., float]] = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul", "abs")},
    **{name: getattr(math, name) for name in ("pow", "exp", "log", "log1p", "sqrt")},
    "div": operator.truediv,
    "min": min,
    "max": max,
}


class RowReader:
    """Reads per-unit expressions, with `{t}` standing for `time` in a trend."""

    def __init__(self, time: str | None = None) -> None:
        self.time = time
        self.templates: dict[str, str] = {}  # each `y{t}` that was met, to its column

    def read(self, node: Node) -> RowExpr:
        if _operator_count(node) > limits.ROW_OPERATORS:
            message = f"A per-unit expression has at most {limits.ROW_OPERATORS} operators."
            raise problem("limit-exceeded", message, node.span)
        return self._read(node)

    def _read(self, node: Node) -> RowExpr:
        match node.kind:
            case "number":
                return Number(node.number)
            case "name":
                return self._name(node)
            case "call":
                return self._call(node)
            case "compare":
                return self._comparison(node)
            case "sum" | "product":
                result = self._read(node.args[0])
                for op, arg in zip(node.operators, node.args[1:], strict=True):
                    result = _checked(Call(op, (result, self._read(arg))), node)
                return result
            case "text" | "member":
                name = node.value if node.kind == "text" else node.text
                hint = f'For a column of that name, write col("{name}").'
                raise node.invalid(f"`{node.text}` is not a number or a column.", hint)
        args = tuple(map(self._read, node.args))
        if node.kind == "neg" and isinstance(args[0], Number):
            return Number(-args[0].value)
        return _checked(Call(node.kind, args), node)

    def _name(self, node: Node) -> RowExpr:
        if node.value in _TRUTH:
            return Number(Fraction(_TRUTH[node.value]))
        if self.time is not None and node.value == "{t}":
            return Number(Fraction(self.time))
        return self._column(node.value, node)

    def _column(self, name: str, node: Node) -> Column:
        if not TIME_SLOT.search(name):
            return Column(name)
        if self.time is None:
            hint = "Add `trend: {times: [1, 2, 3]}` to a metric in the short form."
            raise problem("invalid-trend", "`{t}` has no times to stand for.", node.span, hint)
        self.templates[name] = fill_time(name, self.time)
        return Column(self.templates[name])

    def _call(self, node: Node) -> RowExpr:
        if node.value == "col":
            if [arg.kind for arg in node.args] != ["text"] or not node.args[0].value:
                raise node.invalid('`col` takes one name in quotes, as in col("a name").')
            return self._column(node.args[0].value, node)
        if node.value not in _FUNCTIONS:
            hint = suggest(node.value, [*_FUNCTIONS, "col"], "per-unit functions")
            message = f"`{node.value}` is not a function of one unit's values."
            raise problem("unknown-function", message, node.span, hint)
        check_arity(node, OPERATORS[node.value])
        return _checked(Call(node.value, tuple(map(self._read, node.args))), node)

    def _comparison(self, node: Node) -> RowExpr:
        sides = [Text(arg.value) if arg.kind == "text" else self._read(arg) for arg in node.args]
        links = tuple(Call(op, (sides[i], sides[i + 1])) for i, op in enumerate(node.operators))
        for link in links:
            kinds = {type(side) for side in link.args}
            if Text in kinds and (kinds != {Text, Column} or link.op not in ("eq", "ne")):
                raise node.invalid("Text can only be compared with a column, by `==` or `!=`.")
        return links[0] if len(links) == 1 else Call("and", links)


def _operator_count(node: Node) -> int:
    own = max(1, len(node.args) - 1) if node.args else 0
    return own + sum(map(_operator_count, node.args))


def _checked(call: Call, node: Node) -> Call:
    """Refuse a constant that overflows or has no value, and an outsize exponent."""
    try:
        value = _constant(call)
        exponent = _constant(call.args[1]) if call.op == "pow" else None
    except OverflowError:
        value, exponent = math.inf, None
    except (ZeroDivisionError, ValueError):
        raise problem("undefined-value", f"`{node.text}` has no value.", node.span) from None
    if abs(exponent or 0) > limits.EXPONENT or abs(value or 0) > 10.0**limits.MAGNITUDE:
        message = (
            f"`{node.text}` is too large: exponents go up to {limits.EXPONENT:,}, "
            f"and constants up to 1e{limits.MAGNITUDE}."
        )
        raise problem("limit-exceeded", message, node.span)
    return call


def _constant(expr: RowExpr) -> float | None:
    if isinstance(expr, Number):
        return float(expr.value)
    if not isinstance(expr, Call) or expr.op not in _FOLDS:
        return None
    values = [_constant(arg) for arg in expr.args]
    return None if None in values else _FOLDS[expr.op](*values)
