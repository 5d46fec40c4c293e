"""Intervals and p-values: Welch's t, and always-valid ones."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from optvr.core.moments import Floats
from optvr.core.options import Options
from optvr.inference.interval.pivot import Pivot

DEFAULT_PLANNED_N = 10_000
Ends = tuple[float, float]


def critical_values(df: Floats, n: Floats, options: Options, alpha: float) -> Floats:
    """What a test statistic must reach at the level alpha, with `n` randomized in the two arms."""
    if not options.always_valid:
        return np.asarray(-special.stdtrit(df, alpha / sides_of(options)))
    t = _time(n, options)
    threshold = np.sqrt(t + 1) / alpha
    evidence = np.log(threshold) if sides_of(options) == 2 else np.log1p(threshold / 2)
    return np.asarray(np.sqrt(2 * (t + 1) / t * evidence))


@np.errstate(all="ignore")
def bounds(each: Sequence[Pivot], options: Options, alpha: float) -> list[Ends]:
    """Each comparison's interval, at a level that need not be the options' own."""
    if not each:
        return []
    pivots = Pivot.stack(each)
    lower, upper = pivots.bounds(critical_values(pivots.df, pivots.n, options, alpha))
    lower[:] = -math.inf if options.alternative == "less" else lower
    upper[:] = math.inf if options.alternative == "greater" else upper
    return list(zip(lower.tolist(), upper.tolist(), strict=True))


@np.errstate(all="ignore")
def pvalues_of(each: Sequence[Pivot], options: Options) -> list[float | None]:
    """Each comparison's p-value, which is never 0, or None where its metric has no null value."""
    if not each:
        return []
    z = (pivots := Pivot.stack(each)).z()
    z = {"two-sided": np.abs(z), "greater": z, "less": -z}[options.alternative]
    if options.always_valid:
        t = _time(pivots.n, options)
        evidence = np.maximum(z, 0) ** 2 * t / (2 * (t + 1))
        p = np.sqrt(t + 1) * np.exp(-evidence)
        p = p if sides_of(options) == 2 else p / np.abs(2 * np.expm1(-evidence))
    else:
        p = sides_of(options) * special.stdtr(pivots.df, -z)
    p = np.clip(p, np.finfo(float).tiny, 1).tolist()
    return [None if math.isnan(null) else x for null, x in zip(pivots.null, p, strict=True)]


def sides_of(options: Options) -> int:
    return 2 if options.alternative == "two-sided" else 1


def _time(n: Floats, options: Options) -> Floats:
    """t rho^2 in the asymptotic confidence sequence, which is tightest at `planned_n` units.

    Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024), "Time-uniform central limit theory and
    asymptotic confidence sequences".
    """
    tuning = -2 * math.log(min(2 * options.alpha / sides_of(options), 0.5))
    return n / (options.planned_n or DEFAULT_PLANNED_N) * (tuning + math.log(tuning + 1))
