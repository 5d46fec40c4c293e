"""Intervals and p-values: Welch's t, and always-valid ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from optvr.core.options import Options
from optvr.inference.contrast import Contrast

DEFAULT_PLANNED_N = 10_000


class Interval(NamedTuple):
    lower: float
    upper: float
    pvalue: float | None


def interval(
    found: Contrast, null: float | None, n: float, options: Options, alpha: float
) -> Interval:
    """`n` counts the randomized units in the two arms."""
    error, sides = math.sqrt(found.variance), 2 if options.alternative == "two-sided" else 1
    start = null or 0.0
    z = found.scale.z(found.effect - start, error)
    z = {"two-sided": abs(z), "greater": z, "less": -z}[options.alternative]
    if options.always_valid:
        progress = n / (options.planned_n or DEFAULT_PLANNED_N)
        reach, pvalue = _sequence(z, progress, options.alpha, alpha, sides)
    else:
        reach = -special.stdtrit(found.df, alpha / sides)
        pvalue = sides * special.stdtr(found.df, -z)
    lower, upper = found.scale.bounds(found.effect - start, error, reach)
    return Interval(
        -math.inf if options.alternative == "less" else float(start + lower),
        math.inf if options.alternative == "greater" else float(start + upper),
        # A p-value too small for a float is reported as the smallest one, and never as 0.
        None if null is None else float(min(1, max(pvalue, np.finfo(float).tiny))),
    )


def _sequence(
    z: float, progress: float, tuned: float, alpha: float, sides: int
) -> tuple[float, float]:
    """The half-width in standard errors, and the p-value, of the asymptotic confidence sequence.

    Waudby-Smith, Arbour, Sinha, Kennedy and Ramdas (2024), "Time-uniform central limit theory
    and asymptotic confidence sequences". `t` is their t * rho^2, with rho tuned so that the
    interval is tightest where `progress` is 1 and alpha is `tuned`.
    """
    tuning = -2 * math.log(min(2 * tuned / sides, 0.5))
    t = progress * (tuning + math.log(tuning + 1))
    scale, root = 2 * (t + 1) / t, math.sqrt(t + 1)
    evidence = max(z, 0) ** 2 / scale
    if sides == 2:
        return math.sqrt(scale * math.log(root / alpha)), root * math.exp(-evidence)
    pvalue = root * math.exp(-evidence) / (-2 * math.expm1(-evidence)) if evidence else 1.0
    return math.sqrt(scale * math.log1p(root / (2 * alpha))), pvalue
