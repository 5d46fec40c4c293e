"""A pretend experiment on the last complete window of some logs, for `plan` and `aa`."""

from collections.abc import Mapping
from dataclasses import replace

from sqlglot import exp

from optvr.backends.sql.dialect import double
from optvr.backends.sql.table import TableSql
from optvr.core.columns.kinds import Kind
from optvr.core.errors import DataError
from optvr.core.request import RANDOM_ARM
from optvr.core.rows import log_columns
from optvr.prepare.logs.queries import Queries
from optvr.prepare.logs.tables import Inputs, Timed
from optvr.prepare.logs.times import micros, moment_text


def pretend(inputs: Inputs, logs: Mapping[str, Timed], start: int | None, end: int) -> Queries:
    """Its units are those with an event before it starts, so that no outcome decides who is in."""
    first = next(iter(logs.values()))
    queries = Queries(inputs, first, logs, start, double(end))
    columns = log_columns(*inputs.request.responses)
    built = {RANDOM_ARM, inputs.unit, *(own.name for own in columns)}
    for name in (name for name in inputs.request.columns if name not in built):
        raise DataError(
            f"A log alone has no table of units to read `{name}` from. Give one as the data."
        )
    if not all(queries.timing(own)[1] for own in columns) and start is None:
        raise DataError("Give the `window` of the experiment to come, such as 28d.")
    if start is None:
        start = end - max(sum(map(micros, queries.timing(own))) for own in columns)
    dialect, parts = queries.dialect, []
    for log in logs.values():
        assert log.times is not None
        moment, clock = log.times.moment(log.table), double(start)
        if log.times.is_daily:
            moment, clock = log.times.day(log.table), log.times.day_of(dialect, clock)
        ids = log.table.select({"id": queries.key(log)}).distinct()
        parts.append(
            ids.where(dialect.fill("a < b AND c IS NOT NULL", moment, clock, queries.key(log)))
        )
    if all(log.times and log.times.first >= start for log in logs.values()):
        raise DataError(
            f"The logs have no event before {moment_text(start, inputs.zone)}, when their last "
            "complete window starts. Give longer logs, or a shorter window."
        )
    seen = exp.union(*parts) if len(parts) > 1 else parts[0]
    kind: Kind = "integer" if queries.has_integer_ids else "text"
    table = TableSql.of(dialect, seen.subquery(), {"id": kind})
    table = replace(table, columns={inputs.unit: table.columns["id"]})
    return replace(queries, exposures=Timed("The logs", table, inputs.unit, None), start=start)
