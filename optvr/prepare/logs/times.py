"""Columns of times as SQL, in microseconds since 1970 in UTC. A float64 holds those exactly.

A zone's offsets are written into the query as numbers, so that no engine's own table of zones, or
its session's zone, can change a result.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import cache

from sqlglot import exp

from optvr.backends.sql.dialect import Dialect, Sql, double, is_like, select
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.table import TableSql
from optvr.core.errors import DataError

SECOND, DAY = 10**6, 86_400 * 10**6
_EPOCH, _TICK = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_LAST_DAY = 36_525  # Offsets are followed to 2070.
_NAMES_A_ZONE = ".*:[0-9]{2}([.,][0-9]+)? ?([ap]m)? ?(z|utc|gmt|[-+][0-9:]+)"
# The microseconds in one tick of a number since 1970, by the least such number: that of 1973.
_TICKS = {1e8: 1e6, 1e11: 1e3, 1e14: 1.0, 1e17: 1e-3}


def micros(length: timedelta | None) -> int:
    return (length or timedelta()) // _TICK


def to_moment(instant: datetime) -> int:
    return micros(instant - _EPOCH)


def moment_text(moment: float, zone: tzinfo) -> str:
    within = min(max(moment, -700_000 * DAY), 2_900_000 * DAY)  # the years that Python can name
    return f"{(_EPOCH + within * _TICK).astimezone(zone):%Y-%m-%d %H:%M}"


@dataclass(frozen=True)
class Times:
    """How to read a column. The defaults are what is assumed of one that cannot be looked at.

    `ticks` is for a number since 1970. `zoned` is None where each text says whether it has a zone.
    The `count` times in the table's `rows` lie between `first` and `last`.
    """

    column: str
    zone: tzinfo
    ticks: float = DAY
    zoned: bool | None = False
    is_daily: bool = False  # they are dates without times
    first: float = 14_610 * DAY  # 2010
    last: float = 25_567 * DAY  # 2040
    rows: int = 0
    count: int = 0

    def moment(self, table: TableSql) -> Sql:
        stated = self._stated(table)
        local = self._shifted(table.dialect, stated, to_utc=True)
        return self._by_zone(table, stated, local)

    def wall_clock(self, table: TableSql) -> Sql:
        """The time that the zone's clocks showed, counted as if it were UTC."""
        stated = self._stated(table)
        return self._by_zone(table, self._shifted(table.dialect, stated), stated)

    def day(self, table: TableSql) -> Sql:
        """The calendar day in the zone, counted from 1970."""
        return table.dialect.fill("FLOOR(a / b)", self.wall_clock(table), double(DAY))

    def day_of(self, dialect: Dialect, moment: Sql) -> Sql:
        return dialect.fill("FLOOR(a / b)", self._shifted(dialect, moment), double(DAY))

    def _stated(self, table: TableSql) -> Sql:
        return table.dialect.fill("ROUND(a * b)", table.number(self.column), double(self.ticks))

    def _by_zone(self, table: TableSql, zoned: Sql, naive: Sql) -> Sql:
        if self.zoned is not None or self.zone is UTC:
            return zoned if self.zoned else naive
        has_zone = is_like(table.dialect.fill("LOWER(a)", table.text(self.column)), _NAMES_A_ZONE)
        return table.dialect.fill("CASE WHEN a THEN b ELSE c END", has_zone, zoned, naive)

    def _shifted(self, dialect: Dialect, time: Sql, to_utc: bool = False) -> Sql:
        if self.zone is UTC:
            return time
        return dialect.fill("a - b" if to_utc else "a + b", time, self._offset(time, to_utc))

    def _offset(self, time: Sql, of_wall_clock: bool) -> Sql:
        """A time that the clocks show twice is the earlier one."""
        days = (min(max(int(own // DAY), 0), _LAST_DAY) for own in (self.first, self.last))
        changes, last = _changes(self.zone, *days)
        branches = [
            exp.If(this=time.copy() < double(at + of_wall_clock * max(old, new)), true=double(old))
            for at, old, new in changes
        ]
        return exp.Case(ifs=branches, default=double(last)) if branches else double(last)


@cache
def _changes(zone: tzinfo, first: int, last: int) -> tuple[Sequence[tuple[int, int, int]], int]:
    """Each change of the clocks near these days, with the offsets round it; and the last offset."""

    def offset(moment: int) -> int:
        return micros((_EPOCH + moment * _TICK).astimezone(zone).utcoffset())

    changes = []
    for start in range((first - 2) * DAY, (last + 2) * DAY, DAY):
        if (old := offset(start)) != (new := offset(start + DAY)):
            seconds = range(start, start + DAY + 1, SECOND)
            place = bisect_left(seconds, True, key=lambda moment: offset(moment) != old)
            changes.append((seconds[place], old, new))
    return changes, offset((last + 2) * DAY)


def read_times(source: SqlSource, column: str, zone: tzinfo, title: str, of_events: bool) -> Times:
    """Events that all lie at midnight, be it UTC's or the zone's, are taken for dates."""
    table = source.table(source.request)
    times = _spanned(source, table, Times(column, zone, zoned=True), table.number(column))
    if not times.count:
        raise DataError(f"{title} has no time in any row of `{column}`.")
    if (table.columns[column].measured or table.kind(column)) == "date":
        times = replace(times, zoned=_is_zoned(source, table, column))
    else:
        times = replace(times, ticks=_ticks(times, title))
    times = replace(
        times, first=round(times.first * times.ticks), last=round(times.last * times.ticks)
    )
    if of_events and _at_midnight(source, table, replace(times, zone=UTC)):
        times = replace(times, is_daily=True, zoned=False)
    if not (times.zoned or zone is UTC):
        times = _spanned(source, table, times, times.moment(table))
    return replace(
        times, is_daily=times.is_daily or (of_events and _at_midnight(source, table, times))
    )


def _spanned(source: SqlSource, table: TableSql, times: Times, time: Sql) -> Times:
    totals = {"low": "MIN(moment)", "high": "MAX(moment)", "n": "COUNT(*)", "m": "COUNT(moment)"}
    columns = {name: table.dialect.fill(text) for name, text in totals.items()}
    (row,) = source.fetch(select(columns, table.select({"moment": time})))
    return replace(times, first=row["low"], last=row["high"], rows=row["n"], count=row["m"])


def _is_zoned(source: SqlSource, table: TableSql, column: str) -> bool | None:
    if table.kind(column) != "date":
        return None
    some = table.select({"moment": table.column(column)}).where(
        table.column(column).is_(exp.null()).not_()
    )
    return getattr(source.fetch(some.limit(1))[0]["moment"], "tzinfo", None) is not None


def _ticks(times: Times, title: str) -> float:
    low, high = (
        max((n for n in _TICKS if n <= own), default=0) for own in (times.first, times.last)
    )
    if not low or low != high or times.last > 100 * high:
        raise DataError(
            f"{title}: `{times.column}` runs from {times.first:.15g} to {times.last:.15g}, which "
            "are not times. Give dates or timestamps, or numbers that all count seconds, or all "
            "milliseconds, since 1970. Leave a cell empty where its time is not known."
        )
    return _TICKS[low]


def _at_midnight(source: SqlSource, table: TableSql, times: Times) -> bool:
    if not all(moment_text(own, times.zone).endswith("00:00") for own in (times.first, times.last)):
        return False
    fill, rows = table.dialect.fill, table.select({"wall": times.wall_clock(table)})
    latest = fill("MAX(wall - FLOOR(wall / a) * a)", double(DAY))
    return not source.fetch(select({"latest": latest}, rows))[0]["latest"]
