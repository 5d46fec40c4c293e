"""`analyze`: a whole experiment in one call."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from optvr.backends.opening import ReadOptions, input_files
from optvr.core.errors import SpecError
from optvr.data_check import check_data
from optvr.inference.options import Progress
from optvr.inference.request import Names, outcome_columns, outcome_of
from optvr.inference.result import Alternative
from optvr.metric import Metric, compile_metric, load_metrics
from optvr.results import Results
from optvr.running import run

__all__ = ["Metrics", "analyze", "check_data", "inputs_of", "to_metrics"]

# A metric, a spec as a dict, a path to specs, or a list or a dict by name of those.
Metrics = Any


def analyze(
    data: Any,
    metrics: Metrics,
    *,
    variant: str,
    control: object,
    treatment: object = None,
    covariates: Names = (),
    learner: Any = None,
    strategy: str = "arm_feature",
    folds: int | str | None = None,
    repeats: int = 1,
    seed: int = 0,
    alpha: float = 0.05,
    alternative: Alternative = "two-sided",
    correction: str | None = None,
    always_valid: bool = False,
    planned_n: int | None = None,
    combine: str = "pooled",
    calibrate: bool = True,
    g: str | None = None,
    unit: str | None = None,
    cluster: str | None = None,
    strata: Names = None,
    by: Names = None,
    shares: Mapping[Any, float] | str | None = None,
    missing: str = "error",
    predictions: bool = False,
    table: str | None = None,
    engine: str | None = None,
    read_options: ReadOptions = None,
    progress: Progress | None = None,
) -> Results:
    """Estimate every metric for every arm against control.

    A metric that is undefined on the data gets a row with its `reason`. Anything else that makes
    the data unusable raises `DataError`.

    Args:
        data: A pandas, polars or Arrow table; a file, folder or glob; a connection with `table`;
            a Spark DataFrame; or the saved result of `optvr.sql`.
        metrics: Compiled metrics, specs as dicts, or paths to spec files.
        variant: The column of arms. `control` names one; `treatment`, one or several others.
        covariates: Columns fixed before assignment. With none, this is the plain delta method.
        learner: "auto", "linear" or a scikit-learn regressor. The default is "auto", and "linear"
            where the data gives only moments.
        strategy: "arm_feature", "pooled", "per_arm", "weighted" or "direct".
        folds: A number, or a column of fold labels. `repeats` averages over new draws of them.
        alternative: "two-sided", "greater" or "less".
        correction: "holm" or "bh" fills `pvalue_adjusted`, over all the rows.
        always_valid: Intervals that hold at every look, tightest near `planned_n` units.
        combine: "pooled" applies h once; "average" averages the folds' estimates.
        calibrate: Rescale the predictions by their out-of-fold fit.
        g: A column that holds a g made elsewhere, used as given.
        unit: A column of unique ids, which then decide the folds.
        cluster: The column of what was randomized, where that is a group of rows.
        strata: Columns within whose values the arms' shares are constant.
        by: Columns whose values each get results of their own.
        shares: Each arm's designed share, or "equal", for the sample-ratio check.
        missing: "drop" leaves out and reports rows with no arm or outcome.
        predictions: Keep each row's g and predicted effect in `Result.predictions`.
        engine: "memory" or "duckdb", for a file. `read_options` settle how it is read.
        progress: Called with the numbers of models fitted and to fit.
    """
    settings = {key: value for key, value in locals().items() if key not in ("data", "metrics")}
    named = to_metrics(metrics)
    estimates, checks = run(named, data, settings)
    by_name = {metric.name: metric for metric in named}
    return Results(estimates, checks, by_name, correction, inputs_of(data, named), settings)


def to_metrics(metrics: Metrics) -> list[Metric]:
    """A flat list with distinct names. Namesakes are told apart by their columns."""
    found = _flatten(metrics)
    if not found:
        raise SpecError("No metrics were given.")
    shared = Counter(metric.name for metric in found)
    found = [
        metric.bind(name=f"{metric.name}_{'_'.join(outcome_columns(outcome_of(metric))[:3])}")
        if shared[metric.name] > 1
        else metric
        for metric in found
    ]
    ((name, count),) = Counter(metric.name for metric in found).most_common(1)
    if count > 1:
        raise SpecError(f"{count} metrics share the name `{name}`. Pass a dict of name to metric.")
    return found


def _flatten(metrics: Metrics) -> list[Metric]:
    if isinstance(metrics, Metric):
        return [metrics]
    if isinstance(metrics, str | os.PathLike):
        return list(load_metrics(metrics).values())
    if isinstance(metrics, Mapping):
        if not all(isinstance(value, Metric | Mapping) for value in metrics.values()):
            return [compile_metric(metrics)]
        named = ((str(name), _flatten(value)) for name, value in metrics.items())
        return [m if m.name == name else m.bind(name=name) for name, ms in named for m in ms]
    if isinstance(metrics, Iterable):
        return [metric for item in metrics for metric in _flatten(item)]
    raise SpecError(f"{metrics!r} is not a metric. Use optvr.compile_metric or optvr.load_metrics.")


def inputs_of(data: Any, metrics: Sequence[Metric]) -> list[Path]:
    """The data files and the spec files."""
    spans = (metric.definition.span("") for metric in metrics)
    specs = dict.fromkeys(Path(span.file) for span in spans if span and span.file)
    return [*input_files(data), *(path for path in specs if path.is_file())]
