"""One row of an analysis, on its way from a comparison to an `Estimate`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import UndefinedError
from optvr.core.scan import Scan
from optvr.inference.adjustment import Adjustment, with_fitted_g, with_given_g
from optvr.inference.checks import ALARM, Balance, balance_of
from optvr.inference.comparison import Comparison, Pair
from optvr.inference.contrast import average, unadjusted
from optvr.inference.crossfit import CrossFit
from optvr.inference.intervals import interval
from optvr.inference.options import Options
from optvr.inference.result import Estimate
from optvr.inference.warnings import cautions
from optvr.learners.auto import choose_folds

if TYPE_CHECKING:
    import pandas as pd


class Finding:
    """One metric on one pair of arms, with one set of folds. `reason` marks it as undefined."""

    def __init__(
        self, metric: CompiledMetric, scan: Scan, outcome: int, pair: Pair, options: Options
    ) -> None:
        self.metric, self.scan, self.outcome, self.options = metric, scan, outcome, options
        self.units = pair.by_arm(scan.units)
        self.pair = (
            pair.with_folds(choose_folds(self.units.sum())) if options.choose_folds else pair
        )
        self.reason: str | None = None
        self.fit: CrossFit | None = None
        self.balance: Balance | None = None
        self.predictions: pd.DataFrame | None = None
        try:
            self.comparison = Comparison(metric, scan, outcome, self.pair)
            self.balance = balance_of(self.comparison)
            self.plain = unadjusted(self.comparison)
            if scan.request.covariates:
                self.fit = CrossFit(self.comparison, options)
        except UndefinedError as error:
            self.reason = str(error)

    def adjust(self) -> None:
        """To be called once the models are trained."""
        try:
            if self.fit:
                self.adjustment = with_fitted_g(self.fit, self.plain, self.options)
            elif self.reason is None and self.options.given_g:
                self.adjustment = with_given_g(self.comparison, self.plain)
            elif self.reason is None:
                self.adjustment = Adjustment(self.plain)
        except UndefinedError as error:
            self.reason = str(error)

    def heading(self) -> Estimate:
        """The fields that a row has even when it has no figures."""
        dropped = self.pair.by_arm(self.scan.tables[self.outcome].missing)
        return Estimate(
            metric=self.metric.name,
            variant=self.pair.arms[1],
            control=self.pair.arms[0],
            segment=dict(zip(self.scan.request.by, self.pair.segment, strict=True)),
            n_control=int(self.units[0]),
            n_treatment=int(self.units[1]),
            dropped_control=int(dropped[0]),
            dropped_treatment=int(dropped[1]),
            null_value=self.metric.null_value,
            alpha=float(self.options.alpha),
            alternative=self.options.alternative,
            always_valid=bool(self.options.always_valid),
        )

    def warnings(self, heading: Estimate) -> list[str]:
        found = cautions(self.comparison, self.plain)
        if self.balance and self.balance.pvalue < ALARM:
            found.append(self.balance.warning())
        if heading.dropped_control or heading.dropped_treatment:
            found.append(
                f"Rows with a missing outcome were dropped: {heading.dropped_control} in control "
                f"and {heading.dropped_treatment} in treatment."
            )
        return found


def to_estimate(repeats: list[Finding]) -> Estimate:
    """The mean over repeated cross-fits of one row."""
    first, heading = repeats[0], repeats[0].heading()
    if reason := next((finding.reason for finding in repeats if finding.reason), None):
        return replace(heading, reason=reason)
    adjustments = [finding.adjustment for finding in repeats]
    found = average([adjustment.contrast for adjustment in adjustments], independent=False)
    n, null = first.comparison.n.sum(), first.metric.null_value
    adjusted, plain = (interval(c, null, n, first.options) for c in (found, first.plain))
    statistics = [float(x) if np.isfinite(x) else None for x in first.comparison.local.statistics]
    warnings = [*first.warnings(heading), *adjustments[0].warnings]
    return replace(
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
        warnings=tuple(warnings),
        **(_model_fields(repeats) if first.fit else {}),
    )


def _model_fields(repeats: list[Finding]) -> dict[str, Any]:
    adjustments, predictions = [finding.adjustment for finding in repeats], repeats[0].predictions
    parts = dict.fromkeys(part for adjustment in adjustments for part in adjustment.blend)
    fits = [a.r_squared for a in adjustments if a.r_squared is not None]
    if predictions is not None:
        averaged = ["g", "predicted_effect"]
        frames = [f.predictions[averaged] for f in repeats if f.predictions is not None]
        predictions[averaged] = np.mean(frames, axis=0)
    return {
        "folds": len(repeats[0].pair.folds),
        "r_squared": float(np.mean(fits)) if fits else None,
        "blend": {p: float(np.mean([a.blend.get(p, 0) for a in adjustments])) for p in parts},
        "predictions": predictions,
    }
