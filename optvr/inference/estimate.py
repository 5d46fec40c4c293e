"""Each comparison's figures, over all the draws of the folds."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from optvr.core.options import Options
from optvr.inference.interval.critical import Ends, bounds, pvalues_of
from optvr.inference.interval.pivot import mean_of
from optvr.inference.result import Estimate
from optvr.inference.rows import Row

_LEEWAY = 1.1  # how far a standard error may be from that at the adjusted means


def finished(repeats: Sequence[Sequence[Row]], options: Options, alerts: list[str]) -> list[Row]:
    """Each comparison over all the draws of the folds, with its figures and these alerts."""
    rows = [_mean_of(draws) for draws in zip(*repeats, strict=True)]
    adjusted, plain = ([row.pivots[i] for row in rows if row.pivots] for i in (0, 1))
    ends = (bounds(pivots, options, options.alpha) for pivots in (adjusted, plain))
    tests = zip(pvalues_of(adjusted, options), *ends, strict=True)
    for place, row in enumerate(rows):
        estimate = _with_figures(row, *next(tests)) if row.pivots else row.estimate
        estimate = replace(estimate, warnings=(*estimate.warnings, *alerts)) if alerts else estimate
        rows[place] = row._replace(estimate=estimate)
    return rows


def _mean_of(draws: Sequence[Row]) -> Row:
    """One comparison's mean over the draws of the folds, or its reason in any of them."""
    if not (row := min(draws, key=lambda draw: len(draw.pivots))).pivots:
        return row
    pivot, plain = mean_of([draw.pivots[0] for draw in draws]), mean_of(row.pivots[1:])
    # The adjustment may have moved a denominator onto its zeros.
    row = row._replace(pivots=(pivot if math.isfinite(pivot.effect) else plain, plain))
    if len(estimates := [draw.estimate for draw in draws]) == 1:
        return row
    parts = dict.fromkeys(part for estimate in estimates for part in estimate.blend)
    scores = [estimate.r_squared for estimate in estimates if estimate.r_squared is not None]
    if frames := [e.predictions for e in estimates if e.predictions is not None]:
        averaged = ["g", "predicted_effect"]
        frames[0][averaged] = np.mean([frame[averaged] for frame in frames], axis=0)
    blend = {part: fmean(estimate.blend.get(part, 0) for estimate in estimates) for part in parts}
    mean = replace(row.estimate, r_squared=fmean(scores) if scores else None, blend=blend)
    return row._replace(estimate=mean)


def _with_figures(row: Row, pvalue: float | None, ends: Ends, plain_ends: Ends) -> Estimate:
    estimate, (pivot, plain) = row.estimate, row.pivots
    values = estimate.statistic_control, estimate.statistic_treatment
    if row.recipe and pivot.effect != plain.effect:
        share = estimate.n_treatment / (estimate.n_control + estimate.n_treatment)
        values = row.recipe.arm_values(*values, float(pivot.effect), share)
    # Two errors compare only at the same means. So this one is taken at the raw means too, as far
    # as that does not misstate it.
    at_raw, at_adjusted = math.sqrt(pivot.left * plain.variance), math.sqrt(pivot.variance)
    return replace(
        estimate,
        effect=float(pivot.effect),
        std_error=min(max(at_raw, at_adjusted / _LEEWAY), at_adjusted * _LEEWAY),
        ci_lower=ends[0],
        ci_upper=ends[1],
        pvalue=pvalue,
        effect_unadjusted=float(plain.effect),
        std_error_unadjusted=math.sqrt(plain.variance),
        ci_lower_unadjusted=plain_ends[0],
        ci_upper_unadjusted=plain_ends[1],
        variance_reduction=float(1 - pivot.left) if plain.variance else 0.0,
        statistic_control_adjusted=values[0],
        statistic_treatment_adjusted=values[1],
    )
