"""A dry run: the queries that an analysis would send to a database. It reads no row."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from optvr.backends.opening import engine_behind
from optvr.backends.registry import engine_named
from optvr.backends.sql.preview import preview
from optvr.backends.sql.source import SqlSource
from optvr.core.errors import DataError
from optvr.experiment import Experiment
from optvr.prepare.logs.printing import blind_query
from optvr.prepare.logs.tables import Inputs
from optvr.prepare.source import without_statistics
from optvr.results import Results

_LOCAL = "A dry run shows the queries for a database. This data is read here: leave dry_run out."
_MODEL = "-- The learner then fetches a sample of the rows, and runs the sums again with its model."
_SKEW = "-- If the arms are uneven, one more query may follow this one, for the residuals' skew."
_LOGS = (
    "-- The table of units. After a first look at each table, the checks and each set of metrics\n"
    "-- that share their history run their own queries on it. Caps of events are left out here.\n"
)


class DryRun(Results):
    """It has no results. It prints as its `queries`."""

    def __init__(self, queries: Sequence[str]) -> None:
        super().__init__([], (), {})
        self.queries = tuple(queries)

    def __repr__(self) -> str:
        return "\n\n".join(self.queries)

    def _repr_html_(self) -> str:
        from markupsafe import escape

        return f"<pre>{escape(repr(self))}</pre>"


def dry_run(experiment: Experiment) -> DryRun:
    return DryRun(list(_of_logs(experiment) if experiment.options.reads_logs else _of(experiment)))


def _of(experiment: Experiment) -> Iterator[str]:
    options = experiment.options
    if engine_behind(experiment.data, options.table) is None:
        raise DataError(_LOCAL)
    asked = replace(experiment.request, drops_by_outcome=options.missing == "drop")
    with experiment.open() as source:
        if not isinstance(source, SqlSource):
            raise DataError(_LOCAL)
        *queries, last = preview(source, *without_statistics(asked))
        is_linear = options.learner == "linear" or not (options.learner or source.gives_rows)
    yield from queries
    last = f"{_SKEW}\n{last}"
    yield last if is_linear or not asked.covariates else f"{last}\n{_MODEL}"


def _of_logs(experiment: Experiment) -> Iterator[str]:
    inputs = Inputs(experiment.data, experiment.request, experiment.options)
    engines = {engine_behind(own.data, own.table) for own in inputs.tables.values()}
    if len(engines) > 1 or (engine := engines.pop()) is None:
        raise DataError(_LOCAL)
    yield f"{_LOGS}{blind_query(inputs, engine_named(engine).dialect, uncapped=True)};"
