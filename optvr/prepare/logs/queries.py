"""The exposed units, their clocks and their maturity, as SQL for any engine."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import cast

from sqlglot import exp

from optvr.backends.sql.dialect import Dialect, Sql, double, ref, select
from optvr.backends.sql.table import ColumnSql
from optvr.core.request import RANDOM_ARM
from optvr.core.rows import LogColumn
from optvr.prepare.logs.tables import ENTRY, Inputs, Timed
from optvr.prepare.logs.times import Times, micros


@dataclass(frozen=True)
class Queries:
    """Exposures count from `start`, and nothing is seen from `end` on."""

    inputs: Inputs
    exposures: Timed
    logs: Mapping[str, Timed]
    start: int | None
    end: Sql

    @property
    def dialect(self) -> Dialect:
        return self.exposures.table.dialect

    @cached_property
    def carried(self) -> dict[str, ColumnSql]:
        """The columns that a unit takes from its first exposure, as the queries name them."""
        found = {
            name: ColumnSql(
                f"column_{i}", own.kind, measured=own.measured if own.kind == "number" else None
            )
            for i, (name, own) in enumerate(self.exposures.table.columns.items())
        }
        asked = (name for name in ENTRY if name in self.inputs.request.columns)
        return found | {name: ColumnSql(name, "date") for name in asked}

    @cached_property
    def has_integer_ids(self) -> bool:
        tables = (self.exposures, *self.logs.values())
        return all(own.table.kind(own.unit) == "integer" for own in tables)

    def key(self, timed: Timed) -> Sql:
        """Ids match as they are spelled, so 7 is "7" and not "007"."""
        read = timed.table.column if self.has_integer_ids else timed.table.text
        return read(timed.unit)

    def exposure_rows(self) -> exp.Select:
        table, times, variant = (
            self.exposures.table,
            self.exposures.times,
            self.inputs.options.variant,
        )
        columns = {
            "unit_key": self.key(self.exposures),
            "arm_key": table.label(None) if variant == RANDOM_ARM else table.text(variant),
            "clock": times.moment(table) if times else double(self.start or 0),
            **{self.carried[name].stored: table.column(name) for name in table.columns},
        }
        for i, name in enumerate(self._borrowed):
            columns[f"text_{i}"] = table.text(name)
            if _is_measured(table.columns[name]):
                columns[f"number_{i}"] = table.number(name)
        return self.dialect.fenced(table.select(columns))

    def first_exposures(self) -> exp.Select:
        """One row for each exposed unit. Two arms at the same first moment have no first."""
        fill, rows = self.dialect.fill, self.exposure_rows()
        same = {name: ref(name) for name in rows.named_selects}
        order = ", ".join(
            ["clock", "arm_key", *(name for name in same if name.startswith("column"))]
        )
        differ = "CASE WHEN MIN(arm_key) OVER ({0}) = MAX(arm_key) OVER ({0}) THEN 0 ELSE 1 END"
        is_first = self.inputs.options.crossovers == "first"
        ranks = {
            "place": fill(f"ROW_NUMBER() OVER (PARTITION BY unit_key ORDER BY {order})"),
            "crossed": fill(differ.format("PARTITION BY unit_key")),
            "left_out": fill(
                differ.format("PARTITION BY unit_key" + ", CAST(clock AS BIGINT)" * is_first)
            ),
        }
        ranked = select(same | ranks, rows).where(
            self.is_seen(), "unit_key IS NOT NULL", "arm_key IS NOT NULL"
        )
        day = self._clock_times.day_of(self.dialect, ref("clock"))
        monday = fill("a - (a + 3 - 7 * FLOOR((a + 3) / 7))", day)
        dates = zip(ENTRY, (day, monday), strict=True)
        columns = {name: ref(name) for name in (*same, "crossed", "left_out")} | {"entry": day}
        columns |= {
            name: self.dialect.call("date", own) for name, own in dates if name in self.carried
        }
        return select(columns, ranked).where("place = 1")

    def is_seen(self) -> Sql:
        early = [] if self.start is None else [ref("clock") >= double(self.start)]
        return exp.and_(ref("clock") < self.end.copy(), *early)

    def reach(self, columns: Iterable[LogColumn]) -> int:
        """How long after its clock a unit's windows close, if it has to wait for that."""
        spans = (sum(map(micros, self.timing(own))) for own in columns)
        return max(spans, default=0) if self.inputs.options.immature == "drop" else 0

    def timing(self, column: LogColumn) -> tuple[timedelta | None, timedelta | None]:
        options = self.inputs.options
        delay = options.delay if column.delay is None else column.delay
        return cast(
            tuple[timedelta | None, timedelta | None], (delay, column.window or options.window)
        )

    def is_analysed(self, reach: int, alias: str | None = None) -> Sql:
        left_out, clock = (exp.column(name, alias) for name in ("left_out", "clock"))
        return exp.and_(
            left_out.eq(0), self.dialect.fill("a + b <= c", clock, double(reach), self.end)
        )

    def lent(self, name: str, alias: str) -> ColumnSql:
        """A column that a log borrows, where `first_exposures` is joined under this alias."""
        i, own = self._borrowed.index(name), self.exposures.table.columns[name]
        number = exp.column(f"number_{i}", alias) if _is_measured(own) else None
        return replace(own, number=number, text=exp.column(f"text_{i}", alias))

    @property
    def _clock_times(self) -> Times:
        start = self.start or 0
        return self.exposures.times or Times("", self.inputs.zone, first=start, last=start)

    @cached_property
    def _borrowed(self) -> list[str]:
        return list(dict.fromkeys(name for log in self.logs.values() for name in log.borrowed))


def _is_measured(column: ColumnSql) -> bool:
    return column.kind not in ("text", "category") or bool(column.measured)
