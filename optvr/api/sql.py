"""Metrics as SQL: the aggregate query, and the regression targets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

from optvr.api.metrics import Metrics, to_metrics
from optvr.backends.base import Profile
from optvr.backends.opening import engine_behind, is_database
from optvr.backends.registry import engine_named, engine_of
from optvr.backends.saved.format import saved_query
from optvr.backends.sql.dialect import Dialect
from optvr.backends.sql.layout import Layout
from optvr.backends.sql.table import ColumnSql, TableSql, values_lookup
from optvr.backends.sql.target import target_query
from optvr.backends.sql.warehouse import Warehouse
from optvr.backends.sql.weights import Weights, numeric_weights, symbolic_weights
from optvr.backends.unwrapping import sqlite_in
from optvr.compiler.compiled import CompiledMetric
from optvr.core.arms import choose_arms
from optvr.core.columns.kinds import Kind
from optvr.core.columns.labels import to_key
from optvr.core.errors import DataError
from optvr.core.options import Missing, Names, Options
from optvr.core.rules import choice
from optvr.core.scan import Feature
from optvr.experiment import Experiment
from optvr.keywords import keywords_of
from optvr.prepare.logs.printing import blind_query, query_of
from optvr.prepare.logs.tables import Inputs
from optvr.prepare.source import refuse_statistics

_TYPES: Mapping[str, Kind] = {
    "boolean": "boolean",
    "date": "date",
    "duration": "duration",
    "number": "number",
}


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
    seed: int = Options.seed,
    g: str | None = None,
    missing: Missing = Options.missing,
    levels: Mapping[str, Iterable[str]] | None = None,
    types: Mapping[str, str] | None = None,
    data: object = None,
    read_options: Mapping[str, object] | None = None,
) -> str:
    """One aggregate query over `table`. `analyze` takes its saved result in place of the table.

    No database is needed. A covariate is read as a number unless `levels` lists its categories,
    or `types` says that it is a "boolean", a "date" or a "duration". Given `data` (a connection,
    or a file or frame with the table's columns), both are found there. The other options are
    `analyze`'s.
    """
    options = Options(
        variant=variant,
        control=None,
        covariates=covariates,
        folds=folds,
        seed=seed,
        unit=unit,
        cluster=cluster,
        strata=strata,
        by=by,
        g=g,
        missing=missing,
        table=table,
        read_options=read_options,
    )
    experiment, target = _experiment(data, metrics, options), engine_named(dialect).dialect
    request = replace(experiment.request, drop_missing=missing == "drop")
    declared = _declared_levels(request.covariates, levels or {})
    profile = _profile(experiment, list(declared))
    features = [
        feature
        for name in request.covariates
        for feature in _features(name, declared.get(name, _found_levels(profile, name)))
    ]
    described = _table(target, table, request.columns, types or {}, profile)
    return target.render(saved_query(Layout(request, tuple(features)), described), pretty=True)


def target_sql(
    metrics: Metrics,
    *,
    table: str,
    variant: str,
    control: object,
    treatment: object = None,
    dialect: str = "duckdb",
    types: Mapping[str, str] | None = None,
    data: object = None,
    read_options: Mapping[str, object] | None = None,
) -> str:
    """A query for the rows of `table` with a column `target_<metric>` each, to train g on.

    The query finds the arms' means itself. Only a metric whose weights have no closed form needs
    `data`: they are then worked out at its means, and written as numbers.
    """
    options = Options(
        variant=variant,
        control=control,
        treatment=treatment,
        table=table,
        read_options=read_options,
    )
    experiment, target = _experiment(data, metrics, options), engine_named(dialect).dialect
    request = experiment.request
    described = _table(target, table, request.columns, types or {}, _profile(experiment, []))
    weights = [symbolic_weights(m) or _weights_on(experiment, m) for m in experiment.metrics]
    return target.render(target_query(request, described, weights, control, treatment), pretty=True)


def units_sql(dialect: str | None) -> Callable[..., str]:
    """A function with the arguments of `analyze`, which writes the query from logs to units.

    The data is looked at, unless it is absent or lies in an engine of another dialect.
    """

    @keywords_of(Options)
    def write(data: object, metrics: Metrics, options: Options) -> str:
        experiment = Experiment(data, to_metrics(metrics), options)
        layout, target = (
            Inputs(data, experiment.request, options),
            engine_named(dialect or "duckdb").dialect,
        )
        own = engine_behind(data, options.table) or "duckdb"
        if data is None or (dialect and target != engine_named(own).dialect):
            return blind_query(layout, target)
        with experiment.open_units() as units:
            return query_of(units)

    return write


def _experiment(data: object, metrics: Metrics, options: Options) -> Experiment:
    """`table` is where the query will run. A file or a frame only shows what it looks like."""
    if not is_database(data):
        options = replace(options, table=None, engine=None if engine_of(data) else "duckdb")
    elif sqlite_in(data) is not None:
        options = replace(options, engine="duckdb")
    experiment = Experiment(data, to_metrics(metrics), options)
    refuse_statistics(experiment.request, "One query")
    return experiment


def _profile(experiment: Experiment, categories: Sequence[str]) -> Profile:
    if experiment.data is None:
        return Profile({}, (), ())
    options = experiment.options
    reading = {**vars(options.reading), "categories": (*options.reading.categories, *categories)}
    with replace(experiment, options=replace(options, read_options=reading)).open() as source:
        profile = source.profile()
        if isinstance(source, Warehouse):
            stored = {name: own.stored for name, own in source.stored.columns.items()}
            return profile._replace(stored=stored)
        return profile


def _table(
    dialect: Dialect, name: str, read: Sequence[str], types: Mapping[str, str], profile: Profile
) -> TableSql:
    """A database's text is read as its profile says. Of a file's, only the spelled kind is known.

    Integers become numbers, since the query may run on a table that holds them as floats.
    """
    found = {name: own.kind.replace("integer", "number") for name, own in profile.columns.items()}
    for column, kind in types.items():
        found[column] = choice(_TYPES).check(f"The type of {column!r}", kind)
        if column not in read:
            raise DataError(f"{column!r} is given a type, but the query reads no such column.")
    stored = {column: profile.stored.get(column) or dialect.stored_name(column) for column in read}
    columns = {
        column: ColumnSql(stored[column], _TYPES.get(found.get(column, ""), "unknown"))
        for column in read
    }
    table = TableSql(dialect, dialect.table(name), columns)
    for column, own in profile.columns.items():
        if own.kind == "text" and column not in types:
            table = table.reading(column, own, partial(values_lookup, dialect))
    return table


def _declared_levels(
    covariates: Sequence[str], levels: Mapping[str, Iterable[str]]
) -> dict[str, list[str] | None]:
    for name, values in levels.items():
        if name not in covariates:
            raise DataError(f"{name!r} is given levels, but is not one of the covariates.")
        if isinstance(values, str):
            raise DataError(f"The levels of {name!r} must be a list, as in [{values!r}].")
    return {name: sorted({to_key(v).strip() for v in values}) for name, values in levels.items()}


def _found_levels(profile: Profile, name: str) -> list[str] | None:
    """None for a number."""
    if name not in profile.columns or Feature(name, "value") in profile.features:
        return None
    return [f.level for f in profile.features if f.column == name and f.level is not None]


def _features(name: str, levels: Sequence[str] | None) -> list[Feature]:
    """With a `missing` feature whatever the data now holds, since the query may run on more."""
    own = [Feature(name, "level", level) for level in levels or ()]
    return [*([Feature(name, "value")] if levels is None else own), Feature(name, "missing")]


def _weights_on(experiment: Experiment, metric: CompiledMetric) -> Weights:
    if experiment.data is None:
        raise DataError(
            f"The target of {metric.name!r} has no closed form in SQL. Give the table as data= or "
            "--data, and its weights are worked out at the means there."
        )
    alone = replace(experiment, metrics=[metric])
    with alone.open() as source:
        scan = source.scan(replace(alone.request, drop_missing=True))
    base, others = choose_arms(scan, alone.options.control, alone.options.treatment)
    if len(others) != 1:
        raise DataError(f"The weights of {metric.name!r} are for one treatment arm. Name it.")
    return numeric_weights(metric, scan, others[0], base)
