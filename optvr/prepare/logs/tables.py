"""The exposures and the logs, each opened for the columns that the metrics read from it."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import timedelta, tzinfo
from functools import cached_property
from typing import cast

from optvr.backends.opening import is_database
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.table import TableSql
from optvr.backends.together import Input, Together
from optvr.core.columns.names import fold_names
from optvr.core.errors import DataError
from optvr.core.logs import NO_CLOCK, EventLog
from optvr.core.options import Options
from optvr.core.read_options import ReadOptions
from optvr.core.request import RANDOM_ARM, Outcome, Request
from optvr.core.rows import Column, LogColumn, RowExpr, Text, Use, call, log_columns, uses_of
from optvr.prepare.logs.times import Times, read_times, to_moment

ENTRY = ("entry_day", "entry_week")


@dataclass(frozen=True)
class Timed:
    """A table with the ids of units. Exposures with no times all start at once.

    `borrowed` has the columns that a log's expressions read from their unit's first exposure.
    """

    title: str
    table: TableSql
    unit: str
    times: Times | None
    borrowed: tuple[str, ...] = ()


@dataclass(frozen=True)
class Inputs:
    """What the user gave, before any of it is opened. `request` is that of the table of units."""

    data: object
    request: Request
    options: Options

    def __post_init__(self) -> None:
        if self.has_exposures and not (self.options.time or self.options.start):
            raise DataError(NO_CLOCK)

    @property
    def has_exposures(self) -> bool:
        """If not, `data` is absent or is only the database that holds the logs."""
        is_host = is_database(self.data) and not self.options.table
        return self.options.variant != RANDOM_ARM or not (self.data is None or is_host)

    @property
    def unit(self) -> str:
        return str(self.options.unit)

    @property
    def zone(self) -> tzinfo:
        return self.options.zone

    @property
    def logs(self) -> dict[str, EventLog]:
        """With every key filled in."""
        return {
            name: replace(log, data=self.data if log.data is None else log.data)
            for name, log in self.options.logs.items()
        }

    @property
    def history(self) -> timedelta | None:
        """How far it reaches back, if that is limited."""
        return self.options.history if isinstance(self.options.history, timedelta) else None

    @property
    def bounds(self) -> list[int | None]:
        """The options `start` and `end`, as moments."""
        return [to_moment(own) if own else None for own in self.options.instants]

    @cached_property
    def tables(self) -> dict[str | None, Input]:
        """Each log by its name, and any exposures under None."""
        options, found = self.options, dict[str | None, Input]()
        if self.has_exposures:
            found[None] = Input.of(
                "The table of exposures", self.data, options.table, options.reading
            )
        for name, log in self.logs.items():
            shared = {key: getattr(options.reading, key) for key in ("decimal", "date_order")}
            reading = ReadOptions.of({**shared, **(log.read_options or {})})
            found[name] = Input.of(f"The log `{name}`", log.data, log.table, reading)
        return found

    def of_exposures(self, borrowed: Iterable[Outcome]) -> Request:
        """As a `cluster`, the unit may repeat."""
        request, time = self.request, self.options.time
        built = {*ENTRY, *(own.name for own in log_columns(*request.responses))}
        plain = (
            _reading(o.name, (u for u in o.uses if u.column not in built)) for o in request.outcomes
        )
        groups = (*request.by, *request.strata, request.cluster, self.options.folds)
        return Request(
            variant=None if request.variant == RANDOM_ARM else request.variant,
            outcomes=(*plain, *borrowed, _reading("", [Use(time, "number")] if time else [])),
            covariates=tuple(name for name in request.covariates if name not in built),
            cluster=self.unit,
            by=tuple(name for name in groups if isinstance(name, str) and name not in built),
        )

    def of_log(self, name: str, lacked: Sequence[str]) -> tuple[Request, list[Outcome]]:
        """The log's request, and what is asked of the exposures for the columns that it lacks."""
        log, own, borrowed, labels = self.logs[name], [], [], list[str]()
        for outcome in self.request.outcomes:
            columns = [column for column in log_columns(*outcome.responses) if column.log == name]
            uses = [use for column in columns for use in event_uses(column)]
            own.append(_reading(outcome.name, (u for u in uses if u.column not in lacked)))
            borrowed.append(_reading(outcome.name, (u for u in uses if u.column in lacked)))
            labels += filter(None, map(counted_label, columns))
        outcomes = (*own, _reading("", [Use(str(log.time), "number")]))
        by = tuple(label for label in labels if label not in lacked)
        return Request(None, outcomes, cluster=log.unit, by=by), borrowed


def counted_label(column: LogColumn) -> str | None:
    """The column whose labels `distinct` counts, where it is given no more than a column."""
    is_label = column.kind == "distinct" and isinstance(column.value, Column)
    return cast(Column, column.value).name if is_label else None


def event_uses(column: LogColumn) -> list[Use]:
    return [*(() if counted_label(column) else uses_of(column.value)), *uses_of(column.among)]


def columns_read(column: LogColumn) -> set[str]:
    return {*(use.column for use in event_uses(column)), *filter(None, [counted_label(column)])}


def open_tables(inputs: Inputs, stack: ExitStack) -> dict[str | None, tuple[SqlSource, Timed]]:
    """Each log by its name, and any exposures under None."""
    named, found, borrowed = inputs.tables, {}, list[Outcome]()
    together = Together(list(named.values()), stack)

    def opened(key: str | None, request: Request, time: str | None) -> tuple[SqlSource, Timed]:
        source, title = together.open(named[key], request), named[key].title
        source.title = title if named[key].home else source.title
        times = read_times(source, time, inputs.zone, title, of_events=bool(key)) if time else None
        _require_exact_ids(source, str(request.cluster), title)
        return source, Timed(title, source.table(request), str(request.cluster), times)

    for name, log in inputs.logs.items():
        lacked = _lacked(inputs, name, together) if inputs.has_exposures else ()
        request, asked = inputs.of_log(name, lacked)
        source, timed = opened(name, request, log.time)
        found[cast(str | None, name)] = source, replace(timed, borrowed=lacked)
        borrowed += (*asked, _reading("", (Use(own, "presence") for own in lacked)))
    if inputs.has_exposures:
        found[None] = opened(None, inputs.of_exposures(borrowed), inputs.options.time)
    return found


def _lacked(inputs: Inputs, name: str, together: Together) -> tuple[str, ...]:
    """The columns of its expressions that the log lacks and the exposures have."""
    columns = [own for own in log_columns(*inputs.request.responses) if own.log == name]
    bare = sorted({read for own in columns for read in columns_read(own) - set(own.named)})
    for key, unit in ((name, inputs.logs[name].unit), (None, inputs.unit)):
        if bare:
            names = fold_names(together.names(inputs.tables[key], Request(None, (), cluster=unit)))
            bare = [own for own in bare if names and (fold_names([own])[0] in names) != bool(key)]
    return tuple(bare)


def _reading(name: str, uses: Iterable[Use]) -> Outcome:
    """An outcome that has these uses of columns. It is never reduced."""

    def expr_of(use: Use) -> RowExpr:
        op = {"presence": "missing", "equality": "eq", "pattern": "like"}.get(use.kind)
        texts = [Text(use.text)] * (use.kind != "presence")
        return call(op, Column(use.column), *texts) if op else Column(use.column)

    return Outcome(name, tuple(map(expr_of, uses)), ())


def _require_exact_ids(source: SqlSource, unit: str, title: str) -> None:
    table = source.table(source.request)
    if table.kind(unit) != "number":
        return
    is_rounded = table.dialect.fill(
        "a + 1 - a <> 1 AND a = ROUND(a) OR ABS(a) >= 9e18", table.label(unit)
    )
    for row in source.fetch(table.select({"id": table.label(unit)}).where(is_rounded).limit(1)):
        raise DataError(
            f"{title}: `{unit}` holds ids such as {row['id']} as floats, which cannot keep so many "
            "digits apart. Load the column again as integers or text."
        )
