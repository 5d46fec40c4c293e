"""The statistics that are not functions of means, by their operator in a row expression."""

from collections.abc import Mapping

from optvr.core.rows import Call, RowExpr
from optvr.statistics.base import Statistic
from optvr.statistics.cap import Winsorized
from optvr.statistics.quantile import Quantile

STATISTICS: Mapping[str, Statistic] = {
    "cap": Winsorized(),
    "quantile": Quantile(),
}


def with_stand_ins(expr: RowExpr) -> RowExpr:
    """The expression with each such statistic replaced by its `stand_in`."""
    if not isinstance(expr, Call):
        return expr
    inner = Call(expr.op, tuple(map(with_stand_ins, expr.args)))
    return STATISTICS[expr.op].stand_in(inner) if expr.op in STATISTICS else inner
