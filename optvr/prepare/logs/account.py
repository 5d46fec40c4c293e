"""The account of the data: who was exposed and analysed, and what was left out, by arm."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from optvr.backends.sql.dialect import Row, Sql, ref, select
from optvr.backends.sql.source import SqlSource
from optvr.core.errors import DataError
from optvr.core.row_printing import render
from optvr.core.rows import LogColumn, log_columns
from optvr.inference.design.missing import DROP
from optvr.inference.result import Check
from optvr.prepare.logs.queries import Queries
from optvr.prepare.logs.tables import Timed
from optvr.prepare.logs.times import DAY, moment_text
from optvr.prepare.logs.totals import has_gaps

_NOTABLE_SHARE = 0.01  # of the units that crossed over, or of the events that have no time
# A log has stopped if it is silent for this long, and for so many of its usual gaps.
_LEAST_SILENCE, _SILENT_GAPS = 2 * DAY, 30
_FAR_FUTURE = 47_482 * DAY  # 2100


def _count(condition: Sql) -> Sql:
    return exp.Count(this=exp.case().when(condition, "1"))


def exposure_checks(source: SqlSource, queries: Queries) -> Iterator[Check]:
    """Of the rows of exposures that make no unit. One that lacks a value may be an error."""
    options, fill, title = queries.inputs.options, queries.dialect.fill, queries.exposures.title
    roles = {"unit_key": options.unit, "arm_key": options.variant, "clock": options.time}
    columns = {f"no_{key}": _count(fill(f"{key} IS NULL")) for key in roles}
    columns["incomplete"] = _count(fill(" OR ".join(f"{key} IS NULL" for key in roles)))
    columns |= {"outside": _count(queries.is_seen().not_()), "n": fill("COUNT(*)")}
    query = select({"arm_key": ref("arm_key"), **columns}, queries.exposure_rows())
    rows = sorted(source.fetch(query.group_by("arm_key")), key=lambda row: row["arm_key"] or "")
    for key, name in roles.items() if options.missing == "error" else ():
        if count := _total(rows, f"no_{key}"):
            raise DataError(
                f"{title} lacks `{name}` in {count:,} of its rows. Fill it in, or leave those rows "
                f"out with {DROP}."
            )
    if _total(rows, "outside") == _total(rows, "n"):
        raise DataError(f"No exposure lies between `start` and `end`. {_span(queries.exposures)}")
    for key, why in (
        ("incomplete", "lack a unit, an arm or a time"),
        ("outside", "lie before the start or from the end on"),
    ):
        if _total(rows, key):
            yield Check(
                name="exposures",
                status="alarm" if key == "incomplete" else "ok",
                message=f"Exposures that {why} were left out: {_by_arm(rows, key)}.",
                counts={key: _counts(rows, key)},
            )


@dataclass(frozen=True)
class Account:
    """`totals` is the table of `totals_query` for these `columns`.

    `reaches` has the metrics that wait equally long for a unit's windows to close.
    """

    source: SqlSource
    queries: Queries
    totals: Sql
    columns: Sequence[LogColumn]
    reaches: Mapping[int, Sequence[str]]
    end: int

    @cached_property
    def _rows(self) -> Sequence[Row]:
        fill, queries = self.queries.dialect.fill, self.queries
        columns = {"arm_key": ref("arm_key"), "exposed": fill("COUNT(*)")}
        sums = [f"{name}_{k}" for k in range(len(queries.logs)) for name in ("matched", "untimed")]
        columns |= {name: fill(f"SUM({name})") for name in ("crossed", "left_out", *sums)}
        columns |= {f"within_{reach}": _count(queries.is_analysed(reach)) for reach in self.reaches}
        for i, column in enumerate(self.columns):
            if has_gaps(column):
                is_analysed = queries.is_analysed(queries.reach([column]))
                columns[f"gaps_{i}"] = fill(f"SUM(CASE WHEN a THEN gaps_{i} END)", is_analysed)
        query = select(columns, self.totals.copy()).group_by("arm_key")
        return sorted(self.source.fetch(query), key=lambda row: row["arm_key"])

    def analysed(self, reach: int) -> dict[str, int]:
        return _counts(self._rows, f"within_{reach}")

    def require_values(self, metric: str, column: LogColumn, can_drop: bool) -> None:
        """An event with no value leaves its unit with no total, which is never taken for 0."""
        gaps = _total(self._rows, f"gaps_{self.columns.index(column)}") if has_gaps(column) else 0
        if gaps and not (can_drop and self.queries.inputs.options.missing == "drop"):
            value = render(column.value)
            raise DataError(
                f"Metric `{metric}`: `{value}` is missing, infinite or undefined in {gaps:,} of "
                f"the events of `{column.log}` that count. If that means zero, write "
                f"`coalesce({value}, 0)`. To pass over those events, add `where {value} is not "
                "null`."
                + f" To leave their units out and have them reported, use {DROP}."
                * can_drop
            )

    def checks(self) -> Iterator[Check]:
        if self.queries.inputs.options.crossovers == "error" and _total(self._rows, "crossed"):
            raise DataError(
                f"Some units were exposed to more than one arm. By first arm: "
                f"{_by_arm(self._rows, 'crossed')}. Leave them out with crossovers: drop, or keep "
                "each in its first arm with crossovers: first."
            )
        yield from map(self._units, self.reaches)
        yield from (self._events(k, *log) for k, log in enumerate(self.queries.logs.items()))
        yield from self._end()
        crossed, exposed = (_total(self._rows, key) for key in ("crossed", "exposed"))
        if crossed > _NOTABLE_SHARE * exposed:
            message = (
                f"{crossed / exposed:.1%} of the units were exposed to more than one arm. Leaving "
                "them out biases the estimate if the treatment makes units cross over, and keeping "
                "them dilutes it. Find out why their arms change."
            )
            yield Check(name="crossovers", status="alarm", message=message)

    def _end(self) -> Iterator[Check]:
        """A wrong end passes a unit whose window was not seen whole for one that did nothing."""
        queries, zone = self.queries, self.queries.inputs.zone
        exposed = queries.exposures.times
        closes = (exposed.last if exposed else queries.start or 0) + max(self.reaches)
        message = None
        for name in dict.fromkeys(
            own.log for own in log_columns(*queries.inputs.request.responses)
        ):
            times = queries.logs[name].times
            assert times is not None
            usual = (times.last - times.first) / times.count
            if min(self.end, closes) - times.last > max(_LEAST_SILENCE, _SILENT_GAPS * usual):
                message = f"`{name}` has no event after {moment_text(times.last, zone)}, and"
        if self.end > _FAR_FUTURE and queries.inputs.options.end is None:
            message = "A time lies in the far future, so"
        if message:
            message += (
                f" the data is taken to end at {moment_text(self.end, zone)}. Units whose windows "
                "were not seen whole would pass for mature. Set `end` to when the logs stop."
            )
            yield Check(name="end_of_logs", status="alarm", message=message)

    def _units(self, reach: int) -> Check:
        analysed, left_out = self.analysed(reach), _counts(self._rows, "left_out")
        exposed, crossed = (_counts(self._rows, key) for key in ("exposed", "crossed"))
        immature = {arm: exposed[arm] - left_out[arm] - analysed[arm] for arm in exposed}
        counts = {
            "exposed": exposed,
            "crossed_over": crossed,
            "immature": immature,
            "analysed": analysed,
        }
        arms = (
            f"{arm}: "
            + ", ".join(f"{own[arm]:,} {key.replace('_', ' ')}" for key, own in counts.items())
            for arm in exposed
        )
        end = moment_text(self.end, self.queries.inputs.zone)
        message = f"{'; '.join(arms)}. The data ends at {end}."
        if self.queries.inputs.options.crossovers == "first" and any(crossed.values()):
            message += " A unit that crossed over keeps its first arm, unless it saw two at once."
        if len(self.reaches) > 1:
            message = f"For {', '.join(f'`{name}`' for name in self.reaches[reach])}: {message}"
        return Check(name="units", status="ok", message=message, counts=counts)

    def _events(self, k: int, name: str, log: Timed) -> Check:
        assert log.times is not None
        matched, untimed = (_total(self._rows, f"{key}_{k}") for key in ("matched", "untimed"))
        if not matched:
            exposures = self.queries.exposures
            raise DataError(
                f"{log.title} matches no unit. Its `{log.unit}` holds {self._some_ids(log)}, and "
                f"the exposures' `{exposures.unit}` holds {self._some_ids(exposures)}. Ids match "
                "only if they are spelled alike. Check the log's `unit`."
            )
        rows, lacking = log.times.rows, log.times.rows - log.times.count
        by_arm = _by_arm(self._rows, f"untimed_{k}")
        counts = {"events": rows, "no_unit": rows - matched, "no_time": lacking}
        message = (
            f"`{name}` has {rows:,} events: {rows - matched:,} matched no unit, and {lacking:,} "
            f"had no time{f' ({by_arm})' if by_arm else ''}. {_span(log)}"
        )
        if log.times.is_daily:
            message += " They are dates, so the whole day of exposure counts as outcome."
        return Check(
            name="events",
            status="alarm" if untimed > _NOTABLE_SHARE * matched else "ok",
            message=message,
            counts={key: {name: count} for key, count in counts.items()},
        )

    def _some_ids(self, timed: Timed) -> str:
        ids = select({"id": ref("id")}, timed.table.select({"id": timed.table.text(timed.unit)}))
        rows = self.source.fetch(ids.where("id IS NOT NULL").distinct().order_by("id").limit(3))
        return ", ".join(sorted(repr(row["id"]) for row in rows)) or "no id"


def _span(timed: Timed) -> str:
    if not (times := timed.times):
        return ""
    first, last = (moment_text(own, times.zone) for own in (times.first, times.last))
    return f"The times run from {first} to {last}."


def _counts(rows: Sequence[Row], key: str) -> dict[str, int]:
    return {row["arm_key"] or "(no arm)": int(row[key] or 0) for row in rows}


def _total(rows: Sequence[Row], key: str) -> int:
    return sum(_counts(rows, key).values())


def _by_arm(rows: Sequence[Row], key: str) -> str:
    return ", ".join(f"{count:,} in {arm}" for arm, count in _counts(rows, key).items() if count)
