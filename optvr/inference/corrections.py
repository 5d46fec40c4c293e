"""Corrections for many tests: p-values, and intervals that agree with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optvr.core.moments import Floats
from optvr.core.options import Options
from optvr.inference.estimate import Row
from optvr.inference.intervals import interval
from optvr.inference.result import Estimate


def corrected(rows: Sequence[Row], options: Options) -> list[Estimate]:
    """The family is every row of the analysis that has a p-value."""
    estimates = [row.estimate for row in rows]
    family = [i for i, estimate in enumerate(estimates) if estimate.pvalue is not None]
    if options.correction is None or not family:
        return estimates
    correct = _holm if options.correction == "holm" else _benjamini_hochberg
    pvalues, alphas = correct(np.array([estimates[i].pvalue for i in family]), options.alpha)
    for i, pvalue, alpha in zip(family, np.minimum(pvalues, 1), alphas, strict=True):
        estimate, contrast, n, _ = rows[i]
        assert contrast is not None
        lower, upper, _ = interval(contrast, estimate.null_value, n, options, alpha)
        estimates[i] = replace(
            estimate,
            pvalue_adjusted=float(pvalue),
            ci_lower_adjusted=lower,
            ci_upper_adjusted=upper,
        )
    return estimates


def _holm(pvalues: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The adjusted p-values, and the level at which the steps reached each test, or stopped."""
    ranked = np.sort(pvalues)
    rank, left = np.searchsorted(ranked, pvalues), np.arange(len(ranked), 0, -1)
    adjusted = np.maximum.accumulate(ranked * left)[rank]
    return adjusted, alpha / (len(ranked) - np.minimum(rank, (adjusted < alpha).sum()))


def _benjamini_hochberg(pvalues: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The level controls the false coverage rate (Benjamini and Yekutieli, 2005)."""
    ranked, count = np.sort(pvalues), len(pvalues)
    stepped = np.minimum.accumulate((ranked * count / np.arange(1, count + 1))[::-1])[::-1]
    adjusted = stepped[np.searchsorted(ranked, pvalues)]
    return adjusted, np.full(count, alpha * max((adjusted < alpha).sum(), 1) / count)
