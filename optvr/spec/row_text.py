"""Syntax trees to per-unit expressions."""

import copy
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from fractions import Fraction
from itertools import islice

from optvr.core.rows import (
    NULL,
    ONE,
    Call,
    Column,
    EventColumn,
    Number,
    RowExpr,
    Text,
    call,
    columns_of,
    operands,
    walk,
)
from optvr.spec import conditions, events, limits, thresholds
from optvr.spec.located import Located
from optvr.spec.problems import problem, suggest
from optvr.spec.syntax import TIME_SLOT, Node, check_arity, fill_time

# Each function's number of arguments. None is two or more.
_FUNCTIONS = {
    **dict.fromkeys(["abs", "log", "log1p", "exp", "sqrt"], 1),
    **dict.fromkeys(["min", "max", "coalesce"]),
    **{"where": 3, "pow": 2, "nullif": 2, "clip": 3},
}
_ALIASES = {"ln": "log", "power": "pow", "ifnull": "coalesce", "nvl": "coalesce"}
_AGGREGATES = ("mean", "avg", "sum", "count", "var", "variance", "std", "stddev", "metric")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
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
        self.timing = events.Timing()
        self._among: RowExpr = ONE

    def timed(self, spec: Mapping[str, Located]) -> "RowReader":
        """A reader that gives its logs this spec's delay and window."""
        reader = copy.copy(self)
        reader.timing = self.timing.within(spec)
        return reader

    def read(self, node: Node, among: RowExpr = ONE) -> RowExpr:
        """A cap in it is found among the units for which `among` holds."""
        self._among = among
        if _operator_count(node) > limits.ROW_OPERATORS:
            message = f"A per-unit expression has at most {limits.ROW_OPERATORS} operators."
            raise problem("limit-exceeded", message, node.span)
        return self._value(node)

    def condition(self, node: Node, among: RowExpr = ONE) -> RowExpr:
        """1 for the units of `among` that pass this filter, and 0 for all others."""
        self.read(node, among)  # for its limits
        if not columns_of(found := conditions.holds(self._read(node))):
            raise node.invalid(f"The filter `{node.text}` reads no column.")
        return conditions.all_of(among, found)

    def filtered(self, node: Node, among: RowExpr = ONE) -> tuple[Node, RowExpr]:
        """`x where c` as x, and the units that count."""
        if node.kind != "where":
            return node, among
        value, among = self.filtered(node.args[0], among)
        return value, self.condition(node.args[1], among)

    def response(self, node: Node, among: RowExpr = ONE) -> RowExpr:
        """A per-unit expression, or the quantile of one."""
        if node.kind != "call" or node.value not in thresholds.QUANTILES:
            for own in events.event_columns(expr := self.read(node, among)):
                hint = (
                    f"For each unit's total, write {own.log}.sum({own.name}). For a column with a "
                    f'dot in its name, write col("{own.log}.{own.name}").'
                )
                raise node.invalid(f"`{own.log}.{own.name}` has a value for each event.", hint)
            return expr
        level, (value, among) = thresholds.quantile_level(node), self.filtered(node.args[0], among)
        if not columns_of(x := self.read(value, among)):
            raise node.invalid(f"`{node.text}` reads no column.")
        if log := events.log_of(node, x, among):
            x, among = events.over_events(log, "each", x, among, self.timing), ONE
        return call("quantile", x, level, among)

    def _value(self, node: Node) -> RowExpr:
        """`and` and `or` follow SQL beside a test for null, which would be useless otherwise."""
        expr = self._read(node)
        if any(map(conditions.tests_for_null, _logic_in(expr))):
            expr = conditions.three_valued(expr)
        if next(islice(walk(expr), limits.ROW_PARTS, None), None):
            message = f"Written out, a per-unit expression has at most {limits.ROW_PARTS:,} parts."
            raise problem("limit-exceeded", message, node.span)
        return expr

    def _read(self, node: Node) -> RowExpr:
        match node.kind:
            case "number":
                return Number(node.number)
            case "name":
                return self._name(node)
            case "call":
                return self._call(node)
            case "member" if isinstance(node.member, str) and node.source.count(".") < 2:
                return EventColumn(node.member, node.value)
            case "method":
                return self._total(node)
            case "compare":
                return self._comparison(node, node.args, node.operators)
            case "between":
                subject, low, high = node.args
                return self._comparison(node, [low, subject, high], ["le", "le"])
            case "in" | "like" | "is" | "case":
                return {"in": self._in, "like": self._like, "is": self._is, "case": self._case}[
                    node.kind
                ](node)
            case "and" | "or" | "not":
                return Call(node.kind, tuple(map(self._read, node.args)))
            case "sum" | "product":
                result = self._value(node.args[0])
                for op, arg in zip(node.operators, node.args[1:], strict=True):
                    result = _checked(Call(op, (result, self._value(arg))), node)
                return result
            case "neg" | "pow":
                args = tuple(map(self._value, node.args))
                if node.kind == "neg" and isinstance(args[0], Number):
                    return Number(-args[0].value)
                return _checked(Call(node.kind, args), node)
        name = node.value if node.kind == "text" else node.text
        hint = {
            "null": "Nothing equals null. Write `x is null` or `x is not null`.",
            "star": "`*` stands only in count(*).",
            "where": "A filter stands directly in an aggregate, as in mean(x where c).",
        }.get(node.kind, f'For a column of that name, write col("{name}").')
        raise node.invalid(f"`{node.text}` is not a number or a column.", hint)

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
        name = _ALIASES.get(node.value, node.value)
        if name == "cap" and node.args and columns_of(x := self._value(node.args[0])):
            return thresholds.cap(node, x, self._among)
        if name == "cap":
            raise node.invalid("`cap` needs a column and a level, as in cap(spend, 0.99).")
        if name not in _FUNCTIONS:
            hint = suggest(name, [*_FUNCTIONS, "cap", "col"], "per-unit functions")
            if name in (*_AGGREGATES, *thresholds.QUANTILES):
                hint = (
                    "Aggregates do not nest. To hold values down to a quantile, use cap(x, 0.99)."
                )
            message = f"`{name}` is not a function of one unit's values."
            raise problem("unknown-function", message, node.span, hint)
        check_arity(node, _FUNCTIONS[name])
        x, *rest = map(self._value, node.args)
        if name == "nullif":
            return conditions.choice([conditions.holds(call("eq", x, *rest)), NULL, x])
        if name == "clip":
            return call("min", call("max", x, rest[0]), rest[1])
        return _checked(call(name, x, *rest), node)

    def _total(self, node: Node) -> RowExpr:
        """`log.sum(x where c)` and its kin."""
        kind, known = str(node.member), (*events.OF_VALUES, *events.OF_EVENTS)
        if kind not in known:
            hint = suggest(kind, known, "totals of a log")
            if kind in (*_AGGREGATES, *thresholds.QUANTILES):
                hint = f"For that of all the events, write {kind}({node.value}.a_column)."
            message = f"`{kind}` is not something that a log gives for each unit."
            raise problem("unknown-function", message, node.span, hint)
        inner = copy.copy(self)
        arg, among = inner.filtered(node.args[0]) if node.args else (None, ONE)
        value = ONE if arg is None or arg.kind == "star" else inner.read(arg, among)
        if len(node.args) > 1 or (kind in events.OF_VALUES and not columns_of(value)):
            message = f"`{kind}` takes one expression in the log's columns."
            raise node.invalid(message, f"Write {node.value}.{kind}(x), or add `where` after x.")
        events.log_of(node, value, among, known=node.value)
        if kind in events.OF_EVENTS and value != ONE:
            present = call("not", call("missing", value))
            test = present if kind == "count" else conditions.holds(value)
            value, among = ONE, conditions.all_of(among, test)
        return events.over_events(node.value, kind, value, among, self.timing)

    def _comparison(self, node: Node, args: Sequence[Node], ops: Sequence[str]) -> RowExpr:
        sides = [Text(arg.value) if arg.kind == "text" else self._value(arg) for arg in args]
        links = tuple(_compared(node, op, sides[i], sides[i + 1]) for i, op in enumerate(ops))
        return links[0] if len(links) == 1 else Call("and", links)

    def _in(self, node: Node) -> RowExpr:
        subject, *items = (Text(a.value) if a.kind == "text" else self._value(a) for a in node.args)
        if not items:
            raise node.invalid("The list after `in` is empty.")
        links = tuple(_compared(node, "eq", subject, item) for item in items)
        if {type(item) for item in items} in ({Text}, {Number}) and not isinstance(subject, Text):
            return call("in", subject, *items)
        if len(links) > limits.NESTING:
            raise node.invalid("A list this long must hold only numbers, or only texts.")
        return links[0] if len(links) == 1 else Call("or", links)

    def _like(self, node: Node) -> RowExpr:
        subject, (pattern, *escape) = self._value(node.args[0]), node.args[1:]
        is_escape = all(own.kind == "text" and len(own.value) == 1 for own in escape)
        if not (isinstance(subject, Column) and pattern.kind == "text" and is_escape):
            raise node.invalid("`like` compares a column with a pattern, as in page like '/cart%'.")
        text = conditions.pattern_of(pattern.value, escape[0].value if escape else None)
        return call("like", subject, Text(text))

    def _is(self, node: Node) -> RowExpr:
        subject = self._value(node.args[0])
        if node.value == "null":
            return call("missing", subject)
        return conditions.holds(subject, node.value == "true")

    def _case(self, node: Node) -> RowExpr:
        if len(node.args) > limits.NESTING:
            message = f"A `case` has at most {limits.NESTING // 2 - 1} branches."
            raise problem("limit-exceeded", message, node.span)
        parts = [
            conditions.holds(self._read(arg))
            if place % 2 == 0 and place < len(node.args) - 1
            else (NULL if arg.kind == "null" else self._value(arg))
            for place, arg in enumerate(node.args)
        ]
        return conditions.choice(parts)


def _logic_in(expr: RowExpr) -> tuple[RowExpr, ...]:
    """The operands of an `and` or an `or`, beneath any `not`."""
    negated = operands(expr, "not")
    return _logic_in(negated[0]) if negated else operands(expr, "and", "or")


def _compared(node: Node, op: str, *sides: RowExpr) -> Call:
    """Text is a label where it is tested for equality, and otherwise a date."""
    if op in ("eq", "ne") and set(map(type, sides)) in ({Text, Column}, {Text, EventColumn}):
        return Call(op, sides)
    try:
        return Call(op, tuple(_days(x.value) if isinstance(x, Text) else x for x in sides))
    except (ValueError, OverflowError):
        message = "Text can only be compared with a column, by `==`, `!=`, `in` or `like`."
        raise node.invalid(message, "Write a date as in '2024-03-01'.") from None


def _days(text: str) -> Number:
    moment = datetime.fromisoformat(text if text[4:5] == "-" else "")
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH
    return Number(Fraction(since.total_seconds()) / 86_400)


def _operator_count(node: Node) -> int:
    own = 1 if node.kind == "in" else max(1, len(node.args) - 1) if node.args else 0
    return own + sum(map(_operator_count, node.args))


def _checked(expr: Call, node: Node) -> Call:
    """Refuse a constant that overflows or has no value, and an outsize exponent."""
    try:
        value = _constant(expr)
        exponent = _constant(expr.args[1]) if expr.op == "pow" else None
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
    return expr


def _constant(expr: RowExpr) -> float | None:
    if isinstance(expr, Number):
        return float(expr.value)
    if not isinstance(expr, Call) or expr.op not in _FOLDS:
        return None
    values = [_constant(arg) for arg in expr.args]
    return None if None in values else _FOLDS[expr.op](*values)
