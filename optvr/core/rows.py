"""Per-unit expressions: the small tree that every engine evaluates on a row.

A missing operand gives a missing result, also in comparisons, `min`, `max` and the condition of
`where`. Only `coalesce` and the branch of `where` that is not taken absorb one. An operation that
is undefined on a row (x / 0, the log of 0, an infinite power) is missing too. Comparisons and
logic give 0 or 1.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Context
from fractions import Fraction

# Operator name to its number of operands; None is two or more.
OPERATORS: Mapping[str, int | None] = {
    **dict.fromkeys(["neg", "not", "abs", "log", "log1p", "exp", "sqrt"], 1),
    **dict.fromkeys(["add", "sub", "mul", "div", "pow"], 2),
    **dict.fromkeys(["lt", "le", "gt", "ge", "eq", "ne"], 2),
    **dict.fromkeys(["and", "or", "min", "max", "coalesce"], None),
    "where": 3,
}


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Number:
    value: Fraction


@dataclass(frozen=True)
class Text:
    """A string literal. It stands only opposite a `Column`, in `eq` or `ne`."""

    value: str


@dataclass(frozen=True)
class Call:
    op: str
    args: tuple[RowExpr, ...]


RowExpr = Column | Number | Text | Call


def columns_of(expr: RowExpr) -> tuple[str, ...]:
    """The columns that `expr` reads, in order of first use."""
    if isinstance(expr, Column):
        return (expr.name,)
    if isinstance(expr, Call):
        return tuple(dict.fromkeys(name for arg in expr.args for name in columns_of(arg)))
    return ()


def text_comparison(expr: RowExpr) -> tuple[str, str] | None:
    """The column and the text, if `expr` compares the one with the other."""
    args = expr.args if isinstance(expr, Call) else ()
    texts = [arg.value for arg in args if isinstance(arg, Text)]
    return (columns_of(expr)[0], texts[0]) if texts else None


def inputs_of(expr: RowExpr) -> Iterator[tuple[str, str | None]]:
    """Each use of a column, with the text that it is compared with, or None for its number."""
    if isinstance(expr, Column):
        yield expr.name, None
    elif comparison := text_comparison(expr):
        yield comparison
    elif isinstance(expr, Call):
        for arg in expr.args:
            yield from inputs_of(arg)


def substitute(expr: RowExpr, replacements: Mapping[RowExpr, RowExpr]) -> RowExpr:
    """`expr` with whole subtrees replaced, all at once."""
    if expr in replacements:
        return replacements[expr]
    if isinstance(expr, Call):
        return Call(expr.op, tuple(substitute(arg, replacements) for arg in expr.args))
    return expr


# Operator name to its spelling and how tightly it binds.
_INFIX = {
    "or": (" or ", 1),
    "and": (" and ", 2),
    "lt": (" < ", 4),
    "le": (" <= ", 4),
    "gt": (" > ", 4),
    "ge": (" >= ", 4),
    "eq": (" == ", 4),
    "ne": (" != ", 4),
    "add": (" + ", 5),
    "sub": (" - ", 5),
    "mul": (" * ", 6),
    "div": (" / ", 6),
    "pow": ("^", 8),
}
_PREFIX = {"not": ("not ", 3), "neg": ("-", 7)}
_ATOM = 9
RESERVED_WORDS = frozenset({"and", "or", "not", "True", "False", "true", "false"})


def render(expr: RowExpr) -> str:
    """`expr` as spec text that means the same."""
    return _render(expr)[0]


def _render(expr: RowExpr) -> tuple[str, int]:
    if isinstance(expr, Column):
        plain = expr.name.isidentifier() and expr.name not in RESERVED_WORDS
        return (expr.name if plain else f"col({_quote(expr.name)})"), _ATOM
    if isinstance(expr, Text):
        return _quote(expr.value), _ATOM
    if isinstance(expr, Number):
        return _render_number(expr.value)
    if expr.op in _PREFIX:
        sign, rank = _PREFIX[expr.op]
        return sign + _operand(expr.args[0], rank), rank
    if expr.op in _INFIX:
        sign, rank = _INFIX[expr.op]
        first = _operand(
            expr.args[0], rank if expr.op in ("add", "sub", "mul", "div") else rank + 1
        )
        return sign.join([first, *(_operand(arg, rank + 1) for arg in expr.args[1:])]), rank
    return f"{expr.op}({', '.join(map(render, expr.args))})", _ATOM


def _render_number(value: Fraction) -> tuple[str, int]:
    decimal = Context(prec=400).divide(value.numerator, value.denominator)
    if decimal != value:
        return f"{value.numerator} / {value.denominator}", _INFIX["div"][1]
    return format(decimal, "g"), _ATOM if value >= 0 else _PREFIX["neg"][1]


def _operand(expr: RowExpr, least_rank: int) -> str:
    text, rank = _render(expr)
    return text if rank >= least_rank else f"({text})"


def _quote(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
