"""The table of units that is built from exposures and logs, and each metric's part of it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import cached_property
from typing import NamedTuple, cast

from optvr.backends.base import Backend
from optvr.backends.memory.source import MemorySource
from optvr.backends.memory.table import TypedTable
from optvr.backends.sql.dialect import Sql, double, ref, select
from optvr.backends.sql.events import OWNER, VALUE
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.table import ColumnSql, TableSql
from optvr.compiler.compiled import CompiledMetric
from optvr.core.curves import Cap
from optvr.core.errors import DataError
from optvr.core.options import Options
from optvr.core.request import Outcome, Request
from optvr.core.rows import Call, Column, LogColumn, RowExpr, log_columns, operands, walk
from optvr.core.rules import names_of
from optvr.core.scan import Note
from optvr.inference.request import build_request
from optvr.inference.result import Check
from optvr.prepare.logs.account import Account, exposure_checks
from optvr.prepare.logs.entry import DATE, Entries
from optvr.prepare.logs.history import History, Recipe
from optvr.prepare.logs.loading import fits_in_memory, load
from optvr.prepare.logs.pretend import pretend
from optvr.prepare.logs.queries import Queries
from optvr.prepare.logs.tables import Inputs, columns_read, open_tables
from optvr.prepare.logs.thresholds import Thresholds
from optvr.prepare.logs.times import DAY, micros, moment_text
from optvr.prepare.logs.totals import Events, covariate, totals_query, totals_table
from optvr.statistics.base import Threshold
from optvr.statistics.cap import cap_warning

TITLE = "The table of units"


class Batch(NamedTuple):
    """Metrics that share their units and their covariates. `options` names those covariates."""

    metrics: list[CompiledMetric]
    options: Options
    reach: int
    history: History

    @property
    def request(self) -> Request:
        return build_request(self.metrics, self.options)


@contextmanager
def open_units(
    data: object, metrics: Sequence[CompiledMetric], request: Request, options: Options
) -> Iterator["Units"]:
    inputs = Inputs(data, request, options)
    with ExitStack() as stack:
        opened = open_tables(inputs, stack)
        logs = {name: timed for name, (_, timed) in opened.items() if name}
        last = max((own.times.last for _, own in opened.values() if own.times), default=0)
        start, end = inputs.bounds[0], inputs.bounds[1] or int(last) + 1
        source, exposures = opened.get(None) or next(iter(opened.values()))
        if inputs.has_exposures:
            queries = Queries(inputs, exposures, logs, start, double(end))
        else:
            queries = pretend(inputs, logs, start, end)
        notes = [n for own, _ in opened.values() for n in (*own.notes, *own.profile().notes)]
        yield Units(source, queries, metrics, end, notes)


def histories(queries: Queries) -> dict[str, History]:
    """Each metric's, by its name."""
    options, outcomes = queries.inputs.options, queries.inputs.request.outcomes
    if options.history == "none" or options.g:
        return {outcome.name: History({}, []) for outcome in outcomes}

    def is_usable(column: LogColumn) -> bool:
        return not columns_read(column) & set(queries.logs[column.log].borrowed)

    window = cast(timedelta | None, options.window)
    recipe = Recipe(list(queries.logs), queries.inputs.history, window, is_usable)
    return {outcome.name: recipe.history_of(outcome.responses) for outcome in outcomes}


class Units:
    """Every exposed unit is kept in the engine with its totals. A metric reads those it can use."""

    def __init__(
        self,
        source: SqlSource,
        queries: Queries,
        metrics: Sequence[CompiledMetric],
        end: int,
        notes: Sequence[Note],
    ) -> None:
        self.source, self.queries, self.metrics, self.end = source, queries, metrics, end
        self._notes, self._histories = notes, histories(queries)
        self._events: dict[str, Sql] = {}
        self._first_checks = list(exposure_checks(source, queries))
        self._first = source.keep(queries.first_exposures())
        self._thresholds = Thresholds(source, queries, self._first)

    @cached_property
    def columns(self) -> dict[str, LogColumn]:
        """The totals that the metrics and their history read, with their caps found."""
        features = (e for own in self._histories.values() for e in own.features.values())
        found = log_columns(*self.queries.inputs.request.responses, *features)
        return {own.name: self._thresholds.in_total(own) for own in found}

    def thresholds(self, request: Request) -> dict[RowExpr, list[Threshold]]:
        """Those of the caps within each total that the request reads."""
        totals = log_columns(*request.responses)
        return {
            total: list(self._thresholds.of_total(self.columns[total.name])) for total in totals
        }

    def _for_thresholds(self, request: Request) -> list[LogColumn]:
        each = (x for several in self.thresholds(request).values() for x in several)
        return log_columns(
            *(expr for threshold in each for expr in (threshold.influence, threshold.moved))
        )

    @cached_property
    def table(self) -> TableSql:
        columns = [*self.columns.values(), *self._for_thresholds(self.queries.inputs.request)]
        totals = self.source.keep(totals_query(self.queries, self._first, columns))
        return totals_table(self.queries, totals, columns)

    @cached_property
    def batches(self) -> list[Batch]:
        """Those with the most units come first."""
        options, groups = self.queries.inputs.options, dict[tuple[object, ...], Batch]()
        for metric in self.metrics:
            history = self._histories[metric.name]
            reach = self.queries.reach(log_columns(*metric.responses.values()))
            own = replace(options, covariates=(*names_of(options.covariates), *history.features))
            key = reach, *history.features.items()
            groups.setdefault(key, Batch([], own, reach, history)).metrics.append(metric)
        return sorted(groups.values(), key=lambda batch: batch.reach)

    @cached_property
    def account(self) -> Account:
        reaches: dict[int, list[str]] = {}
        for batch in self.batches:
            reaches.setdefault(batch.reach, []).extend(own.name for own in batch.metrics)
        columns = list(self.columns.values())
        return Account(self.source, self.queries, self.table.source, columns, reaches, self.end)

    @cached_property
    def entries(self) -> Entries:
        return Entries(self.source, self.queries, self._first)

    def checks(self) -> list[Check]:
        """Raises for whatever makes the data unusable."""
        found = [*self._first_checks, *self.account.checks()]
        for outcome in self.queries.inputs.request.outcomes:
            for column in log_columns(*outcome.responses):
                can_drop = not _absorbs_gaps(outcome, column)
                self.account.require_values(outcome.name, self.columns[column.name], can_drop)
        if not any(self.account.analysed(self.batches[0].reach).values()):
            raise DataError(f"No unit is left to analyze. {self.why_empty(self.batches[0])}")
        return [*found, *self.entries.checks()]

    def is_complete(self, batch: Batch) -> bool:
        """Whether it has units in every arm that any metric has."""
        most, own = (self.account.analysed(b.reach) for b in (self.batches[0], batch))
        return all(own[arm] for arm in most if most[arm])

    def notes_on_pretending(self) -> Iterator[str]:
        if not self.queries.inputs.has_exposures:
            start = moment_text(self.queries.start or 0, self.queries.inputs.zone)
            yield (
                f"This is a pretend experiment from {start}, on the "
                f"{self.count(self.batches[0]):,} units that had an "
                "event before then. One with many new units will gain less from their history."
            )

    def why_empty(self, batch: Batch) -> str:
        if not batch.reach:
            return "Every unit was exposed to more than one arm."
        return (
            f"A window closes {batch.reach / DAY:g} days after its unit's clock starts, and the "
            f"data ends at {moment_text(self.end, self.queries.inputs.zone)}. Wait, shorten the "
            "window, give a later `end` if the logs are complete until then, or set immature: keep."
        )

    def count(self, batch: Batch) -> int:
        return sum(self.account.analysed(batch.reach).values())

    def open(self, batch: Batch, dated: bool = False) -> Backend:
        """If `dated`, a request may also have `DATE` among its strata."""
        request = replace(batch.request, strata=(*batch.request.strata, *[DATE] * dated))
        if totals := tuple(Column(total.name) for total in self._for_thresholds(request)):
            request = replace(request, outcomes=(*request.outcomes, Outcome("", totals, ())))
        source, options = self._source(batch, request), batch.options
        is_small = options.engine != "duckdb" and fits_in_memory(source, self.count(batch))
        return MemorySource(load(source)) if is_small or options.predictions else source

    def load(self, batch: Batch, request: Request) -> TypedTable:
        return load(self._source(batch, request))

    def _source(self, batch: Batch, request: Request) -> SqlSource:
        """The units of the batch, with the columns of this request."""
        table, carried = self.table, self.queries.carried
        columns, values = dict[str, ColumnSql](), dict[str, Sql]()
        for i, name in enumerate(request.columns):
            key = f"column_{i}"
            columns[name] = replace(carried.get(name, ColumnSql(key, "number")), stored=key)
            if name == DATE:
                columns[name], values[key] = ColumnSql(key, "integer"), self.entries.date_of(table)
            elif feature := batch.history.features.get(name):
                values[key] = covariate(table, self.resolved(feature))
            else:
                values[key] = table.column(name)
        rows = table.select(values).where(self.queries.is_analysed(batch.reach), copy=False)
        whole = TableSql(table.dialect, table.dialect.fenced(rows).subquery(copy=False), columns)
        source = self.source.over(whole, request, TITLE)
        each = [own.name for own in log_columns(*request.responses) if own.kind == "each"]
        source.events = {name: self._events_of(name) for name in each}
        return source

    def resolved(self, feature: RowExpr) -> RowExpr:
        return self._thresholds.in_covariate(feature, self.table)

    def caps(self, metric: CompiledMetric) -> Mapping[Call, Cap]:
        """Those of the metric's events."""
        each = map(self._thresholds.caps, log_columns(*metric.responses.values()))
        return {expr: cap for caps in each for expr, cap in caps.items()}

    def warnings(self, metric: CompiledMetric) -> Iterator[str]:
        yield from (note.text for note in self._notes if note.metric in (None, metric.name))
        yield from filter(None, (cap_warning(*own) for own in self.caps(metric).items()))
        for column in log_columns(*metric.responses.values()):
            times, lengths = self.queries.logs[column.log].times, self.queries.timing(column)
            if times and times.is_daily and any(micros(own) % DAY for own in lengths):
                yield f"`{column.log}` has dates without times, so its windows count whole days."

    def _events_of(self, name: str) -> Sql:
        if name not in self._events:
            column = self.columns[name]
            rows = Events(self.queries, column.log, self._first).values(column)
            values = select({OWNER: ref("owner_id"), VALUE: ref("val")}, rows)
            self._events[name] = self.source.keep(values.where("val IS NOT NULL"))
        return self._events[name]


def _absorbs_gaps(outcome: Outcome, column: LogColumn) -> bool:
    """Whether the metric would take a unit whose total is unknown for one with no events."""
    parts = (part for response in outcome.responses for part in walk(response))
    return any(column in log_columns(*operands(part, "coalesce", "missing")) for part in parts)
