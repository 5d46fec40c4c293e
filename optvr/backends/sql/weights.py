"""A metric's regression target as weights on its responses: v_a / v_g and -v_b / v_g."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np

from optvr.compiler.centring import uncentre
from optvr.compiler.compiled import CompiledMetric
from optvr.compiler.symbolic.lowering import Backend, Program
from optvr.core.rows import Call, Column, Number, RowExpr
from optvr.core.scan import Label, Scan
from optvr.spec.symbols import GAMMA, MU_G


class Weights(NamedTuple):
    """One expression for each response, over the columns `mu1_j`, `mu0_j` and `gamma`."""

    treated: Sequence[RowExpr]
    control: Sequence[RowExpr]


def _number(numerator: float, denominator: int = 1) -> RowExpr:
    return Number(Fraction(numerator) / denominator)


def _call(op: str) -> Callable[..., RowExpr]:
    return lambda *args: Call(op, args)


def _chain(op: str) -> Callable[..., RowExpr]:
    return lambda *args: reduce(_call(op), args)


_TO_ROW_EXPR: Backend = {
    **{op: _call(op) for op in ("abs", "exp", "log", "sqrt", "min", "max")},
    **{op: _chain(op) for op in ("add", "mul")},
    "number": _number,
    "pi": lambda: _number(math.pi),
    "power": _call("pow"),
    "integer_power": lambda x, k: (
        Call("div", (_number(1), x)) if k == -1 else Call("pow", (x, _number(k)))
    ),
    "sign": lambda x: Call("sub", (Call("gt", (x, _number(0))), Call("lt", (x, _number(0))))),
}


def symbolic_weights(metric: CompiledMetric) -> Weights | None:
    """None if the weights have no closed form in the functions that every engine has."""
    v_a, v_b, v_g = metric.v_a, metric.v_b, metric.v_g
    if v_a is None or v_b is None or v_g is None:
        return None
    if v_g.has(MU_G):
        if metric.mu_g is None:
            return None
        v_g = v_g.xreplace({MU_G: metric.mu_g})
    size = len(metric.responses)
    columns = [Column(f"mu{arm}_{j}") for arm in (1, 0) for j in range(size)]
    formulas = [*(v / v_g for v in v_a), *(-v / v_g for v in v_b)]
    try:
        program = Program(formulas, [*metric.mu1, *metric.mu0, GAMMA])
        weights = program([*columns, Column("gamma")], _TO_ROW_EXPR)
    except (KeyError, NotImplementedError):
        return None
    return Weights(weights[:size], weights[size:])


def numeric_weights(metric: CompiledMetric, scan: Scan, treated: Label, control: Label) -> Weights:
    """The weights at the means in a scan of this one metric."""
    table, factors = scan.tables[0], scan.request.outcomes[0].factors
    arms = [
        table.moments.at(np.array([cell.arm == arm for cell in scan.cells])).total()
        for arm in (treated, control)
    ]
    origin = list(map(Fraction, table.origin))
    mu1, mu0 = (uncentre(list(map(Fraction, arm.mean)), origin, factors) for arm in arms)
    slopes = metric.linearize(mu1, mu0, float(arms[0].n / (arms[0].n + arms[1].n)))
    return Weights(
        [_number(v / slopes.v_g) for v in slopes.v_a],
        [_number(-v / slopes.v_g) for v in slopes.v_b],
    )
