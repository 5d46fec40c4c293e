"""The caps within a log's totals and within history, each found before it is needed."""

from collections.abc import Callable
from dataclasses import replace

from optvr.backends.sql.dialect import Sql
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.table import TableSql
from optvr.core.curves import Cap, CurveRequest
from optvr.core.request import Request
from optvr.core.row_printing import render
from optvr.core.rows import NULL, ONE, Call, Column, LogColumn, RowExpr, call, substitute
from optvr.prepare.caps import resolve_cap

Resolver = Callable[[Call], RowExpr]
_VALUE = Column("val")


def with_caps(expr: RowExpr, resolve: Resolver) -> RowExpr:
    """From the inside out."""
    if not isinstance(expr, Call):
        return expr
    inner = Call(expr.op, tuple(with_caps(arg, resolve) for arg in expr.args))
    return resolve(inner) if expr.op == "cap" else inner


def capped(column: LogColumn, resolve: Resolver) -> LogColumn:
    return replace(
        column, value=with_caps(column.value, resolve), among=with_caps(column.among, resolve)
    )


def find_cap(
    source: SqlSource, cap: Call, rows_of: Callable[[RowExpr], Sql]
) -> tuple[RowExpr, Cap]:
    """`rows_of` gives the query for an expression's `val` on the rows that set the threshold."""
    x, *levels, among = cap.args
    rows = rows_of(x if among == ONE else call("where", among, x, NULL)).subquery()
    table = TableSql.of(source.dialect, rows, {_VALUE.name: "number"})
    values = source.over(table, Request(None, (), by=(_VALUE.name,)), source.title)
    expr, found = resolve_cap(
        values, CurveRequest(_VALUE, 0, None), call("cap", _VALUE, *levels, ONE)
    )
    return substitute(expr, {_VALUE: x}), found._replace(expression=render(x))
