"""Each unit's totals over its events, as SQL."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from optvr.backends.sql.dialect import Sql, aliased, double, ref, select
from optvr.backends.sql.table import ColumnSql, TableSql
from optvr.core.rows import ONE, LogColumn, RowExpr, operands, walk
from optvr.prepare.logs.history import PastColumn
from optvr.prepare.logs.queries import Queries
from optvr.prepare.logs.tables import counted_label
from optvr.prepare.logs.times import DAY, Times, micros

_UNIT = "optvr_unit"
_OLDEST = -1000 * DAY  # An older event weighs no less than this one, so that nothing underflows.
_UNSEEN = 1e30  # the age of an event from the end on

# `w` is an event's weight, which is NULL if it does not count, and `x` its value.
_TOTALS = {
    "sum": "SUM({w} * {x})",
    "max": "MAX({w} * {x})",
    "min": "MIN({w} * {x})",
    "latest": "MAX({w} * age)",
    "earliest": "MIN({w} * age)",
    **dict.fromkeys(["count", "any", "each"], "SUM({w})"),
    **dict.fromkeys(["distinct", "active_days"], "COUNT(DISTINCT CASE WHEN {w} > 0 THEN {x} END)"),
}
# From such a total, which is NULL for a unit with no events, to the unit's value.
_OR_ZERO = "CAST(COALESCE(a, 0) AS DOUBLE)"
_VALUES = {
    "any": "CAST(CASE WHEN a > 0 THEN 1 ELSE 0 END AS DOUBLE)",
    **dict.fromkeys(["max", "min"], "a"),
    **dict.fromkeys(["latest", "earliest"], f"-a / {DAY}"),
}


def has_gaps(column: LogColumn) -> bool:
    """Whether a missing value leaves its unit without a total. In the past, it is passed over."""
    return column.kind in ("sum", "max", "min", "each") and not isinstance(column, PastColumn)


def totals_query(queries: Queries, units: Sql, columns: Sequence[LogColumn]) -> exp.Select:
    """Each exposed unit with a `total_i` for each column, and `gaps_i` for its missing values.

    Each log is reduced to its units before the next is joined, so none multiplies another.
    """
    fill, carried = queries.dialect.fill, (own.stored for own in queries.carried.values())
    kept = ["arm_key", "clock", "entry", "crossed", "left_out", *carried]
    found, joins = {name: exp.column(name, _UNIT) for name in kept}, []
    for k, log in enumerate(queries.logs):
        alias, own = f"log_{k}", {i: c for i, c in enumerate(columns) if c.log == log}
        reduced = Events(queries, log, units).by_unit(own).subquery(alias, copy=False)
        on = exp.column("unit_key", alias).eq(exp.column("unit_key", _UNIT))
        joins.append(exp.Join(this=reduced, side="LEFT", on=on))
        found |= {f"{name}_{k}": exp.column(name, alias) for name in ("matched", "untimed")}
        for i, column in own.items():
            total = fill(_VALUES.get(column.kind, _OR_ZERO), exp.column(f"total_{i}", alias))
            if has_gaps(column):
                gaps = found[f"gaps_{i}"] = exp.column(f"gaps_{i}", alias)
                total = fill("CASE WHEN COALESCE(a, 0) = 0 THEN b END", gaps, total)
            found[f"total_{i}"] = total
    query = select(found, aliased(units, _UNIT))
    query.set("joins", joins)
    return query


def totals_table(queries: Queries, totals: Sql, columns: Sequence[LogColumn]) -> TableSql:
    """A total is never NaN, and is declared an integer so that no query tests it for that."""
    built = {
        own.name: ColumnSql(f"total_{i}", "integer", ref(f"total_{i}"))
        for i, own in enumerate(columns)
    }
    return TableSql(queries.dialect, totals, queries.carried | built)


def covariate(totals: TableSql, feature: RowExpr) -> Sql:
    """Only a power, which a metric's own formula may hold, can take a total to infinity."""
    may_overflow = any(operands(part, "pow", "exp") for part in walk(feature))
    return totals.finite(feature) if may_overflow else totals.evaluate(feature)


@dataclass(frozen=True)
class Events:
    """One log's events of the exposed `units`, each beside its unit's first exposure."""

    queries: Queries
    log: str
    units: Sql

    def values(self, column: LogColumn) -> exp.Select:
        """The `val` of each event that a column counts. An outcome counts only analysed units."""
        queries = self.queries
        owner = exp.column(queries.carried[queries.exposures.unit].stored, _UNIT)
        rows = self._table.select({"val": self._table.finite(column.value), "owner_id": owner})
        rows = rows.where(self._in_span(column, exp.paren(self._age)), self._passes(column))
        if isinstance(column, PastColumn):
            return rows
        return rows.where(queries.is_analysed(queries.reach([column]), _UNIT))

    def by_unit(self, columns: Mapping[int, LogColumn]) -> exp.Select:
        """Each value and each weight is worked out once for an event, whatever reads it."""
        dialect, values, weights = self.queries.dialect, dict[Sql, str](), dict[Sql, str]()
        sums = {"unit_key": "unit_key", "matched": "COUNT(*)", "untimed": "COUNT(*) - COUNT(age)"}
        for i, column in columns.items():
            w = weights.setdefault(self._weight(column), f"weight_{len(weights)}")
            if column.among != ONE:
                passes = dialect.fill("CASE WHEN a THEN 1 END", self._passes(column))
                w += " * " + values.setdefault(passes, f"value_{len(values)}")
            value = self._value(column)
            x = "1" if value is None else values.setdefault(value, f"value_{len(values)}")
            sums[f"total_{i}"] = _TOTALS[column.kind].format(w=w, x=x)
            if has_gaps(column):
                sums[f"gaps_{i}"] = f"COUNT({w}) - COUNT({w} * {x})"
        timed = {"unit_key": exp.column("unit_key", _UNIT), "age": self._age.copy()}
        rows = self._table.select(timed | {name: own for own, name in values.items()})
        rows = rows.order_by("unit_key") if dialect.sorts_to_group else dialect.fenced(rows)
        same = {name: ref(name) for name in rows.named_selects}
        weighted = dialect.fenced(select(same | {name: own for own, name in weights.items()}, rows))
        query = select({name: dialect.fill(text) for name, text in sums.items()}, weighted)
        return query.group_by("unit_key", copy=False)

    @cached_property
    def _table(self) -> TableSql:
        timed = self.queries.logs[self.log]
        on = self.queries.key(timed).eq(exp.column("unit_key", _UNIT))
        joins = (*timed.table.joins, exp.Join(this=aliased(self.units, _UNIT), on=on))
        borrowed = {name: self.queries.lent(name, _UNIT) for name in timed.borrowed}
        return replace(timed.table, joins=joins, columns={**timed.table.columns, **borrowed})

    @property
    def _times(self) -> Times:
        times = self.queries.logs[self.log].times
        assert times is not None
        return times

    @cached_property
    def _age(self) -> Sql:
        """From the unit's clock to the event. Dates count from the day of exposure, as outcomes."""
        dialect, moment = self.queries.dialect, self._times.moment(self._table)
        age = dialect.fill("a - b", moment, exp.column("clock", _UNIT))
        if self._times.is_daily:
            day, entry = self._times.day(self._table), exp.column("entry", _UNIT)
            age = dialect.fill("(a - b) * c", day, entry, double(DAY))
        if self.queries.inputs.options.end is None:
            return age
        is_unseen = dialect.fill("a >= b", moment, self.queries.end)
        return dialect.fill("CASE WHEN a THEN b ELSE c END", is_unseen, double(_UNSEEN), age)

    def _value(self, column: LogColumn) -> Sql | None:
        if label := counted_label(column):
            return self._table.text(label)
        if column.kind == "active_days":
            return self._times.day(self._table)
        return None if column.value == ONE else self._table.finite(column.value)

    def _weight(self, column: LogColumn) -> Sql:
        fill, weight = self.queries.dialect.fill, double(1)
        if isinstance(column, PastColumn) and column.half_life:
            rate = double(math.log(2) / column.half_life / DAY)
            weight = fill("EXP(a * CASE WHEN age > b THEN age ELSE b END)", rate, double(_OLDEST))
        return fill("CASE WHEN a THEN b END", self._in_span(column, ref("age")), weight)

    def _in_span(self, column: LogColumn, age: Sql) -> Sql:
        if isinstance(column, PastColumn):
            since = [age >= double(-micros(column.window))] if column.window else []
            return exp.and_(age < double(0), *since)
        delay, window = map(micros, self.queries.timing(column))
        return exp.and_(age >= double(delay), age < double(delay + window if window else _UNSEEN))

    def _passes(self, column: LogColumn) -> Sql:
        return self.queries.dialect.fill("a = 1", self._table.evaluate(column.among))
