"""Running compiled metrics on the user's data: the work behind `analyze` and `Metric`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from optvr.backends.memory.source import MemorySource
from optvr.backends.opening import ReadOptions, load_frame, open_source
from optvr.backends.registry import saved_layout
from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import DataError, UndefinedError
from optvr.core.moments import Floats
from optvr.core.scan import Label, Request, Source
from optvr.inference.analysis import run_analysis
from optvr.inference.arms import choose_arms, listed
from optvr.inference.comparison import Comparison, pairs_of
from optvr.inference.missing import require_complete
from optvr.inference.options import Options
from optvr.inference.request import build_request, names_of
from optvr.inference.result import Check, Estimate
from optvr.learners.auto import SCAN_FOLDS
from optvr.results import Result, Results
from optvr.spec.problems import suggest

_COLUMN_OPTIONS = ("variant", "covariates", "folds", "seed", "unit", "cluster", "strata", "by", "g")
_SOURCE_OPTIONS = ("table", "engine", "read_options")


def run(
    metrics: Sequence[CompiledMetric],
    data: Any,
    settings: dict[str, Any],
    inspect: Callable[[Label, list[Label]], None] | None = None,
) -> tuple[list[Estimate], list[Check]]:
    """`settings` holds keyword arguments of `optvr.analyze`."""
    settings = dict(settings)
    _require_known(settings)
    columns = {key: settings.pop(key) for key in _COLUMN_OPTIONS if key in settings}
    place = {key: settings.pop(key) for key in _SOURCE_OPTIONS if key in settings}
    learner = settings.pop("learner", None)
    options = Options(
        **settings,
        learner="auto" if learner is None else learner,
        given_g=columns.get("g") is not None,
    )
    request = build_request(metrics, **columns)
    with open_source(data, request, **place) as source:
        if saved := saved_layout(source):
            request = _as_saved(metrics, columns, saved, options)
        if learner is None and getattr(source, "moments_only", None):
            options = replace(options, learner="linear")
        _require_support(source, request, options)
        if request.covariates and options.learner == "auto" and columns.get("folds") is None:
            request = replace(request, folds=SCAN_FOLDS)
            options = replace(options, choose_folds=True)
        estimates, checks = run_analysis(source, metrics, request, options, inspect)
    if isinstance(source, MemorySource):
        for frame in (row.predictions for row in estimates if row.predictions is not None):
            frame.index = source.frame.index(frame.index.to_numpy())
    return estimates, checks


def _require_known(settings: dict[str, Any]) -> None:
    known = [*_COLUMN_OPTIONS, *_SOURCE_OPTIONS, *Options.names()]
    if name := next((name for name in settings if name not in known), None):
        raise DataError(f"There is no option `{name}`. {suggest(name, known, 'options')}")
    if not {"variant", "control"} <= settings.keys():
        raise DataError("Give variant, the column of arms, and control, the control arm's value.")


def _as_saved(
    metrics: Sequence[CompiledMetric], columns: dict[str, Any], saved: Request, options: Options
) -> Request:
    """Saved moments supply the choices that the call does not repeat."""
    given = {key: value for key, value in columns.items() if isinstance(value, str) or value}
    kept: dict[str, Any] = {key: getattr(saved, key) for key in _COLUMN_OPTIONS if key != "g"}
    kept["folds"] = saved.folds if saved.covariates else None
    dropping = saved.drop_missing and options.missing == "drop"
    return build_request(metrics, **{**kept, **given}, drop_missing=dropping)


def _require_support(source: Source, request: Request, options: Options) -> None:
    engine = getattr(source, "moments_only", None)
    if engine and request.covariates and options.learner != "linear":
        name = (
            options.learner if isinstance(options.learner, str) else type(options.learner).__name__
        )
        raise DataError(
            f'learner="{name}" needs rows, and {engine} gives only moments. Use learner="linear".'
        )
    if options.predictions and not isinstance(source, MemorySource):
        raise DataError("predictions are made only for a table in memory. Leave the option out.")
    if options.predictions and not request.covariates:
        raise DataError("predictions come from the model of the covariates. Name some covariates.")
    if options.repeats > 1 and isinstance(request.folds, str):
        raise DataError("repeats draws new folds each time. Give folds as a number, not a column.")


def _require_one(control: Label, treatments: list[Label]) -> None:
    if len(treatments) > 1:
        raise DataError(
            f"Besides the control {control!r} there are the arms {listed(treatments)}. Name one "
            "as treatment, or use optvr.analyze for all of them."
        )


def estimate(metric: CompiledMetric, data: Any, **settings: Any) -> Result:
    if names_of(settings.get("by"), "by"):
        raise DataError("`by` gives a result for each segment. Use optvr.analyze for those.")
    estimates, _ = run([metric], data, settings, _require_one)
    if estimates[0].reason:
        raise UndefinedError(estimates[0].reason)
    return Results(estimates, (), {})[0]


def target(
    metric: CompiledMetric,
    data: Any,
    *,
    variant: str,
    control: object,
    treatment: object = None,
    read_options: ReadOptions = None,
) -> Floats:
    request = build_request([metric], variant=variant)
    source = MemorySource(load_frame(data, [request], read_options))
    scan = source.scan(request)
    base, others = choose_arms(scan, control, treatment)
    _require_one(base, others)
    require_complete(source, scan, [base, *others])
    comparison = Comparison(metric, scan, 0, pairs_of(scan, base, others)[0])
    at = comparison.linearization()
    weights = {base: -at.v_b / at.v_g, others[0]: at.v_a / at.v_g}
    by_cell = np.array([weights.get(cell.arm, at.v_a * np.nan) for cell in scan.cells])
    rows = source.sample(scan, None)
    return np.asarray(np.einsum("ip,ip->i", rows.responses[0], by_cell[rows.cell]))
