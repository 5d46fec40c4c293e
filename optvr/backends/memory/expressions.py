"""Per-unit expressions lowered to NumPy. NaN stands for a missing value."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from optvr.backends.memory.frame import Frame
from optvr.backends.memory.labels import to_labels, to_text
from optvr.backends.memory.numbers import Index, Reader, to_numbers
from optvr.core.moments import Floats
from optvr.core.rows import Call, Column, Number, RowExpr, Text


def _truth(test: Callable[..., Any]) -> Callable[..., Floats]:
    def apply(*operands: Floats) -> Floats:
        unknown = reduce(np.logical_or, map(np.isnan, operands))
        return np.where(unknown, np.nan, test(*operands))

    return apply


def _chain(pair: Callable[[Any, Any], Any]) -> Callable[..., Floats]:
    return lambda *operands: reduce(pair, operands)


def _power(base: Floats, exponent: Floats) -> Floats:
    undefined = np.isnan(base) | ~np.isfinite(exponent) | ((base == 0) & (exponent < 0))
    return np.where(undefined, np.nan, np.power(base, exponent))


_OPERATIONS: dict[str, Callable[..., Floats]] = {
    "neg": np.negative,
    "abs": np.abs,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "log": lambda x: np.where(x > 0, np.log(x), np.nan),
    "log1p": lambda x: np.where(x > -1, np.log1p(x), np.nan),
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": lambda x, y: np.where(y == 0, np.nan, x / y),
    "pow": _power,
    "lt": _truth(np.less),
    "le": _truth(np.less_equal),
    "gt": _truth(np.greater),
    "ge": _truth(np.greater_equal),
    "eq": _truth(np.equal),
    "ne": _truth(np.not_equal),
    "not": _truth(np.logical_not),
    "and": _truth(_chain(np.logical_and)),
    "or": _truth(_chain(np.logical_or)),
    "min": _chain(np.minimum),
    "max": _chain(np.maximum),
    "coalesce": _chain(lambda x, y: np.where(np.isnan(x), y, x)),
    "where": lambda test, x, y: np.where(np.isnan(test), np.nan, np.where(test != 0, x, y)),
}


def to_reader(expr: RowExpr, frame: Frame) -> Reader:
    """A function that evaluates `expr` on some rows of `frame`."""
    node = _lower(expr, frame)

    def read(index: Index) -> Floats:
        with np.errstate(all="ignore"):
            values = node(index)
        if np.ndim(values):
            return values
        return np.full(len(range(frame.rows)[index] if isinstance(index, slice) else index), values)

    return node if isinstance(expr, Column) else read


def _lower(expr: RowExpr, frame: Frame) -> Callable[[Index], Any]:
    if isinstance(expr, Column):
        reader = to_numbers(frame, expr.name)
        assert reader is not None
        return reader
    if isinstance(expr, Number):
        constant = np.float64(expr.value)
        return lambda index: constant
    assert isinstance(expr, Call)
    if any(isinstance(arg, Text) for arg in expr.args):
        return _compare_text(expr, frame)
    operation, operands = _OPERATIONS[expr.op], [_lower(arg, frame) for arg in expr.args]
    return lambda index: operation(*(operand(index) for operand in operands))


def _compare_text(expr: Call, frame: Frame) -> Reader:
    (text,) = (arg.value for arg in expr.args if isinstance(arg, Text))
    (name,) = (arg.name for arg in expr.args if isinstance(arg, Column))
    labels, wanted = to_labels(frame.values(name)), expr.op == "eq"
    table = np.array(
        [
            np.nan if level is None else (to_text(level) == text) == wanted
            for level in labels.levels
        ],
        dtype=np.float64,
    )
    return lambda index: table[labels.codes[index]]
