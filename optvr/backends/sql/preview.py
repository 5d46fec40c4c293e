"""The statements that an analysis would send, as far as they are known before any has run."""

from collections.abc import Iterator, Sequence

from optvr.backends.sql.aggregate import aggregate_query
from optvr.backends.sql.curves import curve_query
from optvr.backends.sql.layout import Layout
from optvr.backends.sql.source import SqlSource
from optvr.core.curves import CurveRequest
from optvr.core.request import Request
from optvr.core.scan import Feature

_LOOK = "A first look: how the text is spelled, each category's levels, gaps and repeated ids."
_THRESHOLDS = "The thresholds of the caps and quantiles."
_SUMS = "The sums. The run fills in what the queries above have found, such as each '<level>'."


def preview(source: SqlSource, request: Request, curves: Sequence[CurveRequest]) -> Iterator[str]:
    """Only the names and types of the table's columns are read. Each has a comment above it."""
    table = source.stored
    features = tuple(
        Feature(name, "level", "<level>")
        if table.kind(name) in ("text", "category")
        else Feature(name, "value")
        for name in request.covariates
    )
    steps = {
        _LOOK: list(source.first_queries()),
        _THRESHOLDS: [curve_query(own, table) for own in curves],
        _SUMS: [aggregate_query(Layout(request, features), table)],
    }
    for purpose, queries in steps.items():
        for statement in source.statements(queries):
            yield f"-- {purpose}\n{table.dialect.render(statement, pretty=True)};"
