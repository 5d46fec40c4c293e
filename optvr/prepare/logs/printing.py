"""The query from logs to units as text that runs by itself."""

from collections.abc import Mapping
from dataclasses import replace

from sqlglot import exp

from optvr.backends.engines.duckdb import DuckDb
from optvr.backends.opening import is_database, listed_names
from optvr.backends.sql.dialect import Dialect, Sql, double, select, string
from optvr.backends.sql.table import ColumnSql, TableSql
from optvr.backends.together import Input
from optvr.core.columns.kinds import Kind
from optvr.core.errors import DataError
from optvr.core.request import RANDOM_ARM, Request
from optvr.core.rows import LogColumn, RowExpr, log_columns, operands, walk
from optvr.prepare.logs.queries import Queries
from optvr.prepare.logs.tables import Inputs, Timed
from optvr.prepare.logs.times import Times
from optvr.prepare.logs.totals import covariate, totals_query, totals_table
from optvr.prepare.logs.units import Units, histories
from optvr.readers.paths import find_files, is_delimited, is_parquet
from optvr.statistics.registry import with_stand_ins

_FIRST, _TOTALS = "optvr_first_exposures", "optvr_totals"
_ASSUMED = (
    "-- The tables were not looked at. Their times are taken to be timestamps with no zone, and\n"
    "-- covariates that need a threshold from the data are left out.\n"
)


def query_of(units: Units) -> str:
    """With the types, the end and the thresholds that the data shows now."""
    queries, named = units.queries, units.queries.inputs.tables
    logs = {name: _standing_alone(own, named[name]) for name, own in queries.logs.items()}
    queries = replace(queries, exposures=_standing_alone(queries.exposures, named[None]), logs=logs)
    features = {
        name: units.resolved(e) for b in units.batches for name, e in b.history.features.items()
    }
    return _written(queries, units.columns, features)


def blind_query(inputs: Inputs, dialect: Dialect, *, uncapped: bool = False) -> str:
    """For tables that cannot be reached from here. Each is known by its `table`, or its name."""
    found, named = dict[str | None, Timed](), inputs.tables
    requests = {name: (inputs.of_log(name, ())[0], log.time) for name, log in inputs.logs.items()}
    for key, (request, time) in [
        *requests.items(),
        (None, (inputs.of_exposures(()), inputs.options.time)),
    ]:
        source = dialect.table(named[key].table or key or "exposures")
        times = Times(time, inputs.zone) if time else None
        found[key] = Timed(
            named[key].title, _unseen(dialect, source, request, time), str(request.cluster), times
        )
    logs = {name: own for name, own in found.items() if name}
    start, end = inputs.bounds
    queries = Queries(inputs, found[None], logs, start, double(end) if end else _last(found))
    features = {name: e for own in histories(queries).values() for name, e in own.features.items()}
    features = {name: expr for name, expr in features.items() if not _needs_data(expr)}
    for column in filter(_needs_data, () if uncapped else log_columns(*inputs.request.responses)):
        raise DataError(f"`{column.text}` needs a look at the events first. Give the data too.")
    columns = log_columns(*inputs.request.responses, *features.values())
    plain = (
        replace(c, value=with_stand_ins(c.value), among=with_stand_ins(c.among)) for c in columns
    )
    return _ASSUMED + _written(queries, {own.name: own for own in plain}, features)


def _written(
    queries: Queries, columns: Mapping[str, LogColumn], features: Mapping[str, RowExpr]
) -> str:
    """A total is NULL for a unit that is immature for it."""
    dialect, request = queries.dialect, queries.inputs.request
    table = totals_table(queries, exp.table_(_TOTALS), list(columns.values()))
    values = {name: table.column(name) for name in request.columns if name in queries.carried}
    reaches = [queries.reach(log_columns(*own.responses)) for own in request.outcomes]
    for column in (own for own in log_columns(*request.responses) if own.kind != "each"):
        is_analysed = queries.is_analysed(queries.reach([column]))
        values[column.name] = dialect.fill(
            "CASE WHEN a THEN b END", is_analysed, table.column(column.name)
        )
    values |= {name: covariate(table, expr) for name, expr in features.items()}
    named = {
        dialect.result_name(name, place): own for place, (name, own) in enumerate(values.items())
    }
    query = table.select({}).select(
        *(exp.alias_(own, name, quoted=True) for name, own in named.items())
    )
    query = query.where(queries.is_analysed(min(reaches))).with_(_FIRST, queries.first_exposures())
    totals = totals_query(queries, exp.table_(_FIRST), list(columns.values()))
    return dialect.render(query.with_(_TOTALS, totals), pretty=True)


def _standing_alone(timed: Timed, given: Input) -> Timed:
    """DuckDB read files through temporary copies, and odd texts through temporary lookups."""
    table, is_stored = timed.table, is_database(given.data)
    if is_stored and (table.dialect != DuckDb.dialect or not table.joins):
        return timed
    source, is_csv = (table.source, False) if is_stored else _reader(given)
    columns = {}
    for name, own in table.columns.items():
        stored, number = own.stored if is_stored else name, None
        kind: Kind = "unknown" if own.kind in ("text", "category") else own.kind
        if own.measured == "date":  # DuckDB finds the dates in a CSV by itself.
            text = exp.column(stored, quoted=True)
            number = table.dialect.call(
                "days", text if is_csv else table.dialect.call("timestamp", text)
            )
        columns[name] = ColumnSql(stored, kind, number)
    return replace(timed, table=TableSql(table.dialect, source, columns))


def _reader(given: Input) -> tuple[Sql, bool]:
    """The call that reads the files, and whether they are CSV."""
    paths = find_files(listed_names(given.data))
    if not (paths and (is_parquet(paths[0]) or is_delimited(paths[0]))):
        raise DataError(
            f"{given.title} is no CSV, Parquet or database table, so no query can name it."
        )
    files, is_csv = exp.Array(expressions=[string(str(p)) for p in paths]), is_delimited(paths[0])
    reader = exp.Anonymous(this="READ_CSV" if is_csv else "READ_PARQUET", expressions=[files])
    return exp.Table(this=reader), is_csv


def _unseen(dialect: Dialect, source: Sql, request: Request, time: str | None) -> TableSql:
    names = (name for name in request.columns if name != RANDOM_ARM)
    columns = {
        n: ColumnSql(dialect.stored_name(n), "date" if n == time else "unknown") for n in names
    }
    return TableSql(dialect, source, columns)


def _last(tables: Mapping[str | None, Timed]) -> Sql:
    """Just after the last event or exposure."""
    lasts = [
        own.table.select({"moment": exp.Max(this=own.times.moment(own.table))})
        for own in tables.values()
        if own.times
    ]
    moments = (exp.union(*lasts, distinct=False) if len(lasts) > 1 else lasts[0]).subquery("lasts")
    return select({"moment": exp.maybe_parse("MAX(moment) + 1")}, moments).subquery()


def _needs_data(expr: RowExpr) -> bool:
    inner = (part for own in log_columns(expr) for part in (own.value, own.among))
    return any(operands(part, "cap") for own in (expr, *inner) for part in walk(own))
