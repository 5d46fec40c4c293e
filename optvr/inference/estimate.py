"""From the attempts at one row of an analysis to its `Estimate`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.options import Options
from optvr.inference.checks import ALARM
from optvr.inference.contrast import average
from optvr.inference.intervals import interval
from optvr.inference.result import Estimate
from optvr.inference.stages import Attempt, Solution, Task
from optvr.inference.warnings import warnings_for


def to_estimate(repeats: Sequence[Attempt], options: Options) -> Estimate:
    """The mean over the draws of the folds. The row is undefined if it is in any of them."""
    heading, solutions = _heading(repeats[0].task, options), []
    for attempt in repeats:
        if isinstance(attempt.solution, UndefinedError):
            return replace(heading, reason=str(attempt.solution))
        solutions.append(attempt.solution)
    first = solutions[0]
    found = average([own.adjustment.contrast for own in solutions], independent=False)
    n, null = first.comparison.n.sum(), heading.null_value
    adjusted, plain = (interval(own, null, n, options) for own in (found, first.plain))
    statistics = [float(x) if np.isfinite(x) else None for x in first.comparison.local.statistics]
    estimate = replace(
        heading,
        effect=found.effect,
        std_error=math.sqrt(found.variance),
        ci_lower=adjusted.lower,
        ci_upper=adjusted.upper,
        pvalue=adjusted.pvalue,
        effect_unadjusted=first.plain.effect,
        std_error_unadjusted=math.sqrt(first.plain.variance),
        ci_lower_unadjusted=plain.lower,
        ci_upper_unadjusted=plain.upper,
        variance_reduction=1 - found.variance / first.plain.variance,
        statistic_control=statistics[0] if statistics else None,
        statistic_treatment=statistics[1] if statistics else None,
        warnings=tuple(_warnings(repeats[0], first, heading)),
    )
    return _with_model(estimate, solutions) if options.covariates else estimate


def _heading(task: Task, options: Options) -> Estimate:
    """The fields that a row has even when it has no figures."""
    metric, scan, outcome, pair = task
    units, dropped = pair.by_arm(scan.units), pair.by_arm(scan.tables[outcome].missing)
    return Estimate(
        metric=metric.name,
        variant=pair.arms[1],
        control=pair.arms[0],
        segment=dict(zip(scan.request.by, pair.segment, strict=True)),
        n_control=int(units[0]),
        n_treatment=int(units[1]),
        dropped_control=int(dropped[0]),
        dropped_treatment=int(dropped[1]),
        null_value=metric.null_value,
        alpha=options.alpha,
        alternative=options.alternative,
        always_valid=options.always_valid,
    )


def _warnings(attempt: Attempt, solution: Solution, heading: Estimate) -> Iterator[str]:
    yield from warnings_for(solution.comparison, solution.plain)
    if attempt.balance and attempt.balance.pvalue < ALARM:
        yield attempt.balance.warning()
    if heading.dropped_control or heading.dropped_treatment:
        yield (
            f"Rows with a missing outcome were dropped: {heading.dropped_control} in control "
            f"and {heading.dropped_treatment} in treatment."
        )
    yield from solution.adjustment.warnings


def _with_model(estimate: Estimate, solutions: Sequence[Solution]) -> Estimate:
    adjustments, predictions = [own.adjustment for own in solutions], solutions[0].predictions
    parts = dict.fromkeys(part for adjustment in adjustments for part in adjustment.blend)
    fits = [own.r_squared for own in adjustments if own.r_squared is not None]
    if predictions is not None:
        averaged, predictions = ["g", "predicted_effect"], predictions.copy()
        frames = [own.predictions[averaged] for own in solutions if own.predictions is not None]
        predictions[averaged] = np.mean(frames, axis=0)
    return replace(
        estimate,
        folds=len(solutions[0].comparison.pair.folds),
        r_squared=float(np.mean(fits)) if fits else None,
        blend={part: float(np.mean([a.blend.get(part, 0) for a in adjustments])) for part in parts},
        predictions=predictions,
    )
