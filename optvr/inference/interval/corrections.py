"""Corrections for many tests: p-values, and intervals that agree with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optvr.core.moments import Floats
from optvr.core.options import Options
from optvr.inference.interval.critical import bounds
from optvr.inference.interval.pivot import Pivot
from optvr.inference.result import Estimate


def corrected(
    estimates: Sequence[Estimate], pivots: Sequence[Sequence[Pivot]], options: Options
) -> list[Estimate]:
    """The estimates with their corrected figures. The family is all that have a p-value."""
    estimates = list(estimates)
    family = {
        i: pivots[i][0] for i, estimate in enumerate(estimates) if estimate.pvalue is not None
    }
    if options.correction is None or not family:
        return estimates
    correct = _holm if options.correction == "holm" else _benjamini_hochberg
    pvalues, alphas = correct(np.array([estimates[i].pvalue for i in family]), options.alpha)
    ends = bounds(list(family.values()), options, alphas)
    for i, pvalue, (lower, upper) in zip(
        family, np.minimum(pvalues, 1).tolist(), ends, strict=True
    ):
        estimates[i] = replace(
            estimates[i], pvalue_adjusted=pvalue, ci_lower_adjusted=lower, ci_upper_adjusted=upper
        )
    return estimates


def _holm(pvalues: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The adjusted p-values, and the level at which the steps reached each test, or stopped."""
    ranked = np.sort(pvalues)
    rank, left = np.searchsorted(ranked, pvalues), np.arange(len(ranked), 0, -1)
    adjusted = np.maximum.accumulate(ranked * left)[rank]
    return adjusted, alpha / (len(ranked) - np.minimum(rank, (adjusted < alpha).sum()))


def _benjamini_hochberg(pvalues: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The adjusted p-values, and one level that controls the false coverage rate (Benjamini and
    Yekutieli, 2005)."""
    ranked, count = np.sort(pvalues), len(pvalues)
    stepped = np.minimum.accumulate((ranked * count / np.arange(1, count + 1))[::-1])[::-1]
    adjusted = stepped[np.searchsorted(ranked, pvalues)]
    return adjusted, np.full(count, alpha * max((adjusted < alpha).sum(), 1) / count)
