"""SQL's conditions, written in the operators of `core.rows`.

Those operators give a missing result for any missing operand. In SQL, `false and null` is false,
`true or null` is true, and a `when` or a `where` passes over whatever is not true.
"""

import re
from collections.abc import Sequence

from optvr.core.rows import NULL, ONE, ZERO, Call, RowExpr, call, operands

_TESTS = ("lt", "le", "gt", "ge", "eq", "ne", "in", "like")


def holds(condition: RowExpr, truth: bool = True) -> RowExpr:
    """1 where SQL would find the condition to have this truth, and otherwise 0. Never missing."""
    if negated := operands(condition, "not"):
        return holds(negated[0], not truth)
    if parts := operands(condition, "and", "or"):
        is_all = bool(operands(condition, "and")) == truth
        return Call("and" if is_all else "or", tuple(holds(part, truth) for part in parts))
    if operands(condition, "missing"):
        return condition if truth else call("not", condition)
    if not operands(condition, *_TESTS):
        condition = call("ne", condition, ZERO)
    return call("coalesce", condition if truth else call("not", condition), ZERO)


def tests_for_null(condition: RowExpr) -> bool:
    parts = operands(condition, "and", "or", "not")
    return bool(operands(condition, "missing")) or any(map(tests_for_null, parts))


def three_valued(condition: RowExpr) -> RowExpr:
    """The condition's value in SQL."""
    return choice([holds(condition), ONE, holds(condition, False), ZERO, NULL])


def choice(parts: Sequence[RowExpr]) -> RowExpr:
    """From conditions that are never missing and their values in turn, and last a default."""
    return parts[0] if len(parts) == 1 else call("where", *parts[:2], choice(parts[2:]))


def all_of(*conditions: RowExpr) -> RowExpr:
    distinct = tuple(dict.fromkeys(own for own in conditions if own != ONE))
    return Call("and", distinct) if len(distinct) > 1 else (*distinct, ONE)[0]


def pattern_of(text: str, escape: str | None) -> str:
    """A pattern of `like`, with the backslash in place of its own escape character, if any."""

    def spelled(part: str) -> str:
        is_wild = part in ("%", "_")
        return "\\" * (part[-1] in "%_\\" and not is_wild) + part[-1]

    prefix = f"(?:{re.escape(escape)})?" if escape else ""
    return "".join(map(spelled, re.findall(f"(?s){prefix}.", text)))
