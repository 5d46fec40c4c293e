"""A table of units beside their events' values, for a quantile of those."""

from dataclasses import replace

from sqlglot import exp

from optvr.backends.sql.dialect import Sql, ref, select
from optvr.backends.sql.table import ColumnSql, TableSql
from optvr.core.curves import EVENT
from optvr.core.rows import RowExpr

# The columns of a table of events. The owner is the unit's id, as the table of units stores it.
OWNER, VALUE = "optvr_owner", "optvr_value"


def each_event(units: TableSql, unit: str, events: Sql, *, marked: bool = False) -> TableSql:
    """A row for each event, with its value as `EVENT`. If `marked`, one more for each unit."""
    rows: Sql = select({OWNER: ref(OWNER), VALUE: ref(VALUE)}, events.copy())
    if marked:
        nothing = units.dialect.fill("CAST(NULL AS DOUBLE)")
        rows = exp.union(
            rows, units.select({OWNER: units.column(unit), VALUE: nothing}), distinct=False
        )
    return _beside(units, unit, rows, EVENT.name, "")


def with_total(units: TableSql, unit: str, events: Sql, expr: RowExpr, name: str) -> TableSql:
    each = each_event(units, unit, events)
    values = each.select({OWNER: each.column(unit), VALUE: each.evaluate(expr)})
    totals = select({OWNER: ref(OWNER), VALUE: exp.Sum(this=ref(VALUE))}, values).group_by(OWNER)
    return _beside(units, unit, totals, name, "LEFT")


def _beside(units: TableSql, unit: str, rows: Sql, name: str, side: str) -> TableSql:
    alias = f"optvr_events_{len(units.joins)}"
    condition = units.column(unit).eq(exp.column(OWNER, alias))
    join = exp.Join(this=rows.subquery(alias), side=side or None, on=condition)
    column = ColumnSql(VALUE, "number", number=exp.column(VALUE, alias))
    return replace(units, joins=(*units.joins, join)).changed(name, column)
