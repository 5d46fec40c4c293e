"""Metrics as SQL: the aggregate query, and the regression targets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from optvr.api import Metrics, to_metrics
from optvr.backends.memory.labels import to_text
from optvr.backends.registry import is_database, open_engine
from optvr.backends.saved.format import saved_query
from optvr.backends.sql.dialects import Dialect
from optvr.backends.sql.expressions import Kind, TableSql
from optvr.backends.sql.layout import Layout
from optvr.backends.sql.source import SqlSource
from optvr.backends.sql.target import target_query
from optvr.backends.sql.weights import Weights, numeric_weights, symbolic_weights
from optvr.core.errors import DataError
from optvr.core.scan import Feature, Request
from optvr.inference.arms import choose_arms
from optvr.inference.options import require_choice
from optvr.inference.request import Names, build_request, needed_columns
from optvr.metric import Metric

__all__ = ["sql", "target_sql"]

_TYPES: Mapping[str, Kind] = {"boolean": "boolean", "date": "date", "number": "number"}


def sql(
    metrics: Metrics,
    *,
    table: str,
    variant: str,
    dialect: str = "duckdb",
    covariates: Names = (),
    unit: str | None = None,
    cluster: str | None = None,
    strata: Names = None,
    by: Names = None,
    folds: int | str | None = None,
    seed: int = 0,
    g: str | None = None,
    missing: str = "error",
    levels: Mapping[str, Iterable[str]] | None = None,
    types: Mapping[str, str] | None = None,
    data: Any = None,
    read_options: Mapping[str, Any] | None = None,
) -> str:
    """One aggregate query over `table`. `analyze` takes its saved result in place of the table.

    No database is needed. A covariate is read as a number unless `levels` lists its categories,
    or `types` says that it is a "boolean" or a "date". Given `data` (a connection, or a file or
    frame with the table's columns), both are found there. The other options are `analyze`'s.
    """
    require_choice("missing", missing, ("error", "drop"))
    request = build_request(
        to_metrics(metrics),
        variant=variant,
        covariates=covariates,
        folds=folds,
        seed=seed,
        unit=unit,
        cluster=cluster,
        strata=strata,
        by=by,
        g=g,
        drop_missing=missing == "drop",
    )
    declared = _declared_levels(request, levels or {})
    with _looking_at(data, table, read_options) as source:
        described = _table(request, Dialect.named(dialect), table, types or {}, source)
        found = {**_found_levels(request, declared, source), **declared}
    features = tuple(f for name in request.covariates for f in _features(name, found.get(name)))
    query = saved_query(Layout(request, features), described)
    return described.dialect.render(query, pretty=True)


def target_sql(
    metrics: Metrics,
    *,
    table: str,
    variant: str,
    control: object,
    treatment: object = None,
    dialect: str = "duckdb",
    types: Mapping[str, str] | None = None,
    data: Any = None,
    read_options: Mapping[str, Any] | None = None,
) -> str:
    """A query for the rows of `table` with a column `target_<metric>` each, to train g on.

    The query finds the arms' means itself. Only a metric whose weights have no closed form needs
    `data`: they are then worked out at its means, and written as numbers.
    """
    listed = to_metrics(metrics)
    request = build_request(listed, variant=variant)
    with _looking_at(data, table, read_options) as source:
        described = _table(request, Dialect.named(dialect), table, types or {}, source)
        weights = [
            symbolic_weights(metric) or _weights_on(source, metric, variant, control, treatment)
            for metric in listed
        ]
    query = target_query(request, described, weights, control, treatment)
    return described.dialect.render(query, pretty=True)


@contextmanager
def _looking_at(
    data: Any, table: str, read_options: Mapping[str, Any] | None
) -> Iterator[SqlSource | None]:
    if data is None:
        yield None
        return
    where = (
        {"table": table}
        if is_database(data)
        else {"engine": "auto" if _is_spark(data) else "duckdb"}
    )
    opened = open_engine(data, read_options=read_options, **where)
    if opened is None:
        raise DataError(f"{data}: no such file.")
    with opened as source:
        if not isinstance(source, SqlSource):
            raise DataError("data must be the table of units or a sample of it, not saved moments.")
        yield source


def _is_spark(data: Any) -> bool:
    return hasattr(type(data), "sparkSession")


def _table(
    request: Request,
    dialect: Dialect,
    name: str,
    types: Mapping[str, str],
    source: SqlSource | None,
) -> TableSql:
    """Text that is read as a number gets a strict cast: the query may yet meet words."""
    found: dict[str, Kind] = {}
    if source is not None:
        seen = source.table(request)
        kinds = {
            column: seen.kind(column).replace("integer", "number")
            for column in needed_columns(request)
        }
        found = {column: _TYPES[kind] for column, kind in kinds.items() if kind in _TYPES}
    for column, kind in types.items():
        require_choice(f"The type of {column!r}", kind, _TYPES)
        if column not in needed_columns(request):
            raise DataError(f"{column!r} is given a type, but the query reads no such column.")
        found[column] = _TYPES[kind]
    stored = {dialect.stored_name(column): kind for column, kind in found.items()}
    return TableSql(dialect, dialect.table(name), stored)


def _declared_levels(request: Request, levels: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    for name, values in levels.items():
        if name not in request.covariates:
            raise DataError(f"{name!r} is given levels, but is not one of the covariates.")
        if isinstance(values, str):
            raise DataError(f"The levels of {name!r} must be a list, as in [{values!r}].")
    return {name: sorted({to_text(v).strip() for v in values}) for name, values in levels.items()}


def _found_levels(
    request: Request, declared: Mapping[str, Any], source: SqlSource | None
) -> dict[str, list[str]]:
    if source is None:
        return {}
    others = tuple(name for name in request.covariates if name not in declared)
    features = source.profiler(request).features(replace(request, covariates=others))
    return {
        name: [f.level for f in features if f.column == name and f.level is not None]
        for name in others
        if Feature(name, "value") not in features
    }


def _features(name: str, levels: Sequence[str] | None) -> list[Feature]:
    """With a `missing` feature whatever the data now holds, since the query may run on more."""
    own = [Feature(name, "level", level) for level in levels or ()]
    return [*([Feature(name, "value")] if levels is None else own), Feature(name, "missing")]


def _weights_on(
    source: SqlSource | None, metric: Metric, variant: str, control: object, treatment: object
) -> Weights:
    if source is None:
        raise DataError(
            f"The target of {metric.name!r} has no closed form in SQL. Give the table as data= or "
            "--data, and its weights are worked out at the means there."
        )
    scan = source.scan(build_request([metric], variant=variant, drop_missing=True))
    base, others = choose_arms(scan, control, treatment)
    if len(others) != 1:
        raise DataError(f"The weights of {metric.name!r} are for one treatment arm. Name it.")
    return numeric_weights(metric, scan, others[0], base)
