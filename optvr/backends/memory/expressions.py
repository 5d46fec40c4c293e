"""Per-unit expressions lowered to NumPy. NaN stands for a missing value."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from optvr.backends.memory.table import Index, Reader, TypedTable
from optvr.core.columns.kinds import align_units
from optvr.core.columns.labels import to_key, wanted_keys
from optvr.core.moments import Floats
from optvr.core.rows import Call, Column, Number, RowExpr, text_comparison


def _truth(test: Callable[..., np.ndarray]) -> Callable[..., Floats]:
    def apply(*operands: Floats) -> Floats:
        unknown = reduce(np.logical_or, map(np.isnan, operands))
        return np.where(unknown, np.nan, test(*operands))

    return apply


def _chain(pair: Callable[[Floats, Floats], Floats]) -> Callable[..., Floats]:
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


def to_reader(expr: RowExpr, table: TypedTable) -> Reader:
    """A function that evaluates `expr` on some rows of `table`."""
    node = _lower(align_units(expr, lambda name: table.numbers(name).kind), table)

    def read(index: Index) -> Floats:
        with np.errstate(all="ignore"):
            values = node(index)
        if np.ndim(values):
            return values
        return np.full(len(range(table.rows)[index] if isinstance(index, slice) else index), values)

    return node if isinstance(expr, Column) else read


def _lower(expr: RowExpr, table: TypedTable) -> Reader:
    """A constant gives one number, whatever the rows."""
    if isinstance(expr, Column):
        return table.numbers(expr.name).read
    if isinstance(expr, Number):
        constant = np.array(float(expr.value))
        return lambda index: constant
    assert isinstance(expr, Call)
    if comparison := text_comparison(expr):
        return _compare_text(table, *comparison, equal=expr.op == "eq")
    operation, operands = _OPERATIONS[expr.op], [_lower(arg, table) for arg in expr.args]
    return lambda index: operation(*(operand(index) for operand in operands))


def _compare_text(table: TypedTable, name: str, text: str, equal: bool) -> Reader:
    labels = table.labels(name)
    wanted = wanted_keys(text, labels.form)
    truths = [np.nan if x is None else (to_key(x) in wanted) == equal for x in labels.levels]
    by_code = np.array(truths, dtype=np.float64)
    return lambda index: by_code[labels.codes[index]]
