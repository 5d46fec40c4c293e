"""Per-unit expressions: the small tree that every engine evaluates on a row.

A missing operand gives a missing result, also in comparisons, `min`, `max` and the condition of
`where`. Only `coalesce` and the branch of `where` that is not taken absorb one. An operation that
is undefined on a row (x / 0, the log of 0) is missing too. Comparisons and logic give 0 or 1.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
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
