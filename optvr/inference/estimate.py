"""From the attempts at one row of an analysis to its `Estimate`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.options import Options
from optvr.inference.checks import ALARM
from optvr.inference.contrast import Contrast, average
from optvr.inference.cumulative import Cumulative
from optvr.inference.intervals import interval
from optvr.inference.quantiles import inverted, mass_warnings
from optvr.inference.result import Estimate
from optvr.inference.stages import Attempt, Solution, Task
from optvr.inference.values import adjusted_values
from optvr.inference.warnings import warnings_for


class Row(NamedTuple):
    """An estimate, with what is needed to test it again. `n` counts what was randomized."""

    estimate: Estimate
    contrast: Contrast | None = None
    n: float = 0
    curve: Cumulative | str = ""


def to_row(repeats: Sequence[Attempt], options: Options, alerts: Sequence[str]) -> Row:
    """The mean over the draws of the folds. The row is undefined if it is in any of them."""
    heading, solutions = _heading(repeats[0].task, options, alerts), []
    for attempt in repeats:
        if isinstance(attempt.solution, UndefinedError):
            return Row(
                replace(heading, reason=" ".join([str(attempt.solution), *_causes(attempt.task)]))
            )
        solutions.append(attempt.solution)
    first = solutions[0]
    found = average([own.adjustment.contrast for own in solutions], independent=False)
    n, null, base = first.comparison.n.sum(), heading.null_value, first.plain
    if first.comparison.quantiles:
        found, base = (inverted(first.comparison, own, first.plain) for own in (found, base))
    adjusted, plain = (interval(own, null, n, options, options.alpha) for own in (found, base))
    comparison = first.comparison
    statistics = [float(x) if np.isfinite(x) else None for x in comparison.local.statistics]
    values = control, treatment = statistics or [None, None]
    if found.effect != base.effect:
        share = heading.n_treatment / (heading.n_control + heading.n_treatment)
        kind = comparison.metric.effect_kind
        values = list(adjusted_values(kind, control, treatment, found.effect, share))
    estimate = replace(
        heading,
        effect=found.effect,
        std_error=math.sqrt(found.variance),
        ci_lower=adjusted.lower,
        ci_upper=adjusted.upper,
        pvalue=adjusted.pvalue,
        effect_unadjusted=base.effect,
        std_error_unadjusted=math.sqrt(base.variance),
        ci_lower_unadjusted=plain.lower,
        ci_upper_unadjusted=plain.upper,
        variance_reduction=1 - found.variance / base.variance if base.variance else 0.0,
        statistic_control=control,
        statistic_treatment=treatment,
        statistic_control_adjusted=values[0],
        statistic_treatment_adjusted=values[1],
        warnings=(*_warnings(repeats[0], first), *heading.warnings),
    )
    estimate = _with_model(estimate, solutions) if options.covariates else estimate
    return Row(estimate, found, n, first.curve)


def _causes(task: Task) -> Iterator[str]:
    """Of the row's warnings, those that may be why it has no estimate."""
    yield from (n.text for n in task.scan.notes if n.may_explain and n.metric == task.metric.name)
    yield from mass_warnings(task)


def _heading(task: Task, options: Options, alerts: Sequence[str]) -> Estimate:
    """The fields that a row has even when it has no figures."""
    metric, scan, outcome, pair = task
    units, dropped = pair.by_arm(scan.units), pair.by_arm(scan.tables[outcome].missing)
    clusters = (
        pair.by_arm(scan.tables[outcome].moments.n).tolist() if scan.request.cluster else None
    )
    notes = [note.text for note in scan.notes if note.metric in (None, metric.name)]
    if dropped.any():
        notes.append(
            f"Rows with a missing outcome were dropped: {dropped[0]} in control and {dropped[1]} "
            "in treatment."
        )
    if any(pair.unmatched):
        notes.append(
            f"Strata with no unit in one of the arms were dropped: {pair.unmatched[0]} rows in "
            f"control and {pair.unmatched[1]} in treatment."
        )
    return Estimate(
        metric=metric.name,
        variant=pair.arms[1],
        control=pair.arms[0],
        segment=dict(zip(scan.request.by, pair.segment, strict=True)),
        n_control=int(units[0]),
        n_treatment=int(units[1]),
        dropped_control=int(dropped[0] + pair.unmatched[0]),
        dropped_treatment=int(dropped[1] + pair.unmatched[1]),
        n_clusters_control=clusters and clusters[0],
        n_clusters_treatment=clusters and clusters[1],
        warnings=(*notes, *mass_warnings(task), *alerts),
        caps=tuple(cap._asdict() for cap in scan.tables[outcome].caps),
        null_value=metric.null_value,
        alpha=options.alpha,
        alternative=options.alternative,
        always_valid=options.always_valid,
    )


def _warnings(attempt: Attempt, solution: Solution) -> Iterator[str]:
    yield from warnings_for(solution.comparison, solution.plain)
    if attempt.balance and attempt.balance.pvalue < ALARM:
        yield attempt.balance.warning()
    if solution.leak:
        yield solution.leak
    yield from solution.adjustment.warnings
    if solution.adjustment.contrast is not solution.plain:
        diagnostics = attempt.task.metric.proof.diagnostics
        yield from (d.message for d in diagnostics if d.code == "singular-at-no-effect")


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
