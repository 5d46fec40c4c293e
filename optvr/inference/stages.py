"""The stages that take each row of an analysis from a scan to an adjusted effect.

A row on which the metric is undefined does not stop the others. Its `UndefinedError` is passed
along in place of a value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import UndefinedError
from optvr.core.options import Options
from optvr.core.scan import Rows, Scan
from optvr.core.source import Source
from optvr.inference.adjustment import Adjustment, with_fitted_g, with_given_g
from optvr.inference.checks import Balance, balance_of
from optvr.inference.comparison import Comparison, Pair
from optvr.inference.contrast import Contrast, unadjusted
from optvr.inference.crossfit import CrossFit, cross_fit, require_folds
from optvr.inference.cumulative import Cumulative, cumulative
from optvr.inference.dates import Dated, Dates
from optvr.inference.features import Features, Regression
from optvr.inference.leakage import leak_in
from optvr.inference.predictions import row_predictions
from optvr.inference.studies import studies_for
from optvr.learners.base import Learner
from optvr.learners.strategy import STRATEGIES, Strategy

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
R = TypeVar("R")


class Task(NamedTuple):
    """One metric, which is `outcome` of the scan, on one pair of arms."""

    metric: CompiledMetric
    scan: Scan
    outcome: int
    pair: Pair


@dataclass(frozen=True)
class Solution:
    """A task's effect with and without adjustment, for one draw of the folds."""

    comparison: Comparison
    plain: Contrast
    adjustment: Adjustment
    predictions: pd.DataFrame | None = None
    leak: str | None = None  # a warning that the covariates give the outcome away
    fit: CrossFit | None = None
    curve: Cumulative | str = ""  # the effect by date, or why there is none


class Attempt(NamedTuple):
    """The covariates' balance can be known even where the metric is undefined."""

    task: Task
    balance: Balance | None
    solution: Solution | UndefinedError


def fits_in_sample(learner: Learner, options: Options) -> bool:
    """Whether g starts from the common line, and so can do without cross-fitting."""
    return learner.refines_line and options.calibrate and options.combine == "pooled"


def solve(
    source: Source,
    tasks: Sequence[Task],
    options: Options,
    learner: Learner,
    tick: Callable[[int], None],
    dates: Dates | None = None,
) -> list[Attempt]:
    """The tasks share one scan, and so one sample and one pass for their predictions."""
    scan = tasks[0].scan
    comparisons = _each(lambda task: Comparison(*task), tasks)
    balances = [None if isinstance(c, UndefinedError) else balance_of(c) for c in comparisons]
    in_sample = fits_in_sample(learner, options)
    solutions = _each(lambda own: _unadjusted(own, in_sample and not options.folds), comparisons)
    is_wanted = any(isinstance(s, Solution) and not s.comparison.quantiles for s in solutions)
    dated = (
        Dated(source, scan, dates.column) if dates and is_wanted and dates.fit_in(scan) else None
    )
    if options.g is not None:
        solutions = _each(_with_given_g, solutions)
    elif scan.request.covariates:
        regress = _regressor(STRATEGIES[options.strategy], in_sample)
        defined = [regress(own.comparison) for own in solutions if isinstance(own, Solution)]
        uses = studies_for(defined, learner, regress) if learner.needs_rows else {}
        fits = cross_fit(source, defined, uses, learner, tick, dated)
        rows = source.sample(scan, None) if options.predictions else None
        solutions = _each(
            lambda own: _with_fit(source, own.plain, next(fits), options, rows),
            solutions,
        )
    solutions = _each(lambda own: _finished(own, dates, dated, options), solutions)
    return list(map(Attempt, tasks, balances, solutions))


def _regressor(strategy: Strategy, in_sample: bool) -> Callable[[Comparison], Regression]:
    """The regressions that it makes share their pair's features."""
    known: dict[int, Features] = {}

    def regress(comparison: Comparison) -> Regression:
        if id(comparison.pair) not in known:
            known[id(comparison.pair)] = Features(comparison, strategy)
        return Regression(comparison, known[id(comparison.pair)], in_sample)

    return regress


def _each(
    stage: Callable[[T], R], values: Sequence[T | UndefinedError]
) -> list[R | UndefinedError]:
    results: list[R | UndefinedError] = []
    for value in values:
        try:
            results.append(value if isinstance(value, UndefinedError) else stage(value))
        except UndefinedError as error:
            results.append(error)
    return results


def _unadjusted(comparison: Comparison, any_folds: bool) -> Solution:
    plain = unadjusted(comparison)
    if comparison.scan.request.covariates and not any_folds:
        require_folds(comparison)
    return Solution(comparison, plain, Adjustment(plain))


def _with_given_g(own: Solution) -> Solution:
    return Solution(own.comparison, own.plain, with_given_g(own.comparison, own.plain))


def _with_fit(
    source: Source, plain: Contrast, fit: CrossFit, options: Options, rows: Rows | None
) -> Solution:
    adjustment = with_fitted_g(fit, plain, options)
    predictions = row_predictions(source, fit, adjustment, rows) if rows else None
    leak = leak_in(fit.regression, adjustment.r_squared)
    return Solution(fit.regression.comparison, plain, adjustment, predictions, leak, fit)


def _finished(
    own: Solution, dates: Dates | None, dated: Dated | None, options: Options
) -> Solution:
    """With its curve if one is asked for, and without its fit, which is large."""
    curve: Cumulative | str = ""
    if dates and own.comparison.quantiles:
        curve = "A quantile cannot be added up by date, so this metric has no curve."
    elif dated:
        curve = cumulative(own.comparison, own.adjustment, own.fit, dated, options)
    elif dates:
        curve = "With so many segments, strata or covariates, the effect by date is left out."
    return replace(own, fit=None, curve=curve)
