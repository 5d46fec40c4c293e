"""How an analysis errs over many random splits of data with no effect."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from optvr.core.errors import UndefinedError
from optvr.inference.result import Estimate


@dataclass(frozen=True)
class ErrorRates:
    """One metric over the splits. Each `_se` is a Monte Carlo standard error.

    `true_error` is the root mean squared distance of the estimates from no effect, and
    `claimed_error` the root mean square of their standard errors.
    """

    metric: str
    splits: int
    undefined: int
    false_positive_rate: float
    false_positive_rate_se: float
    false_positive_rate_unadjusted: float
    true_error: float
    true_error_se: float
    claimed_error: float
    true_error_unadjusted: float
    variance_reduction: float
    variance_reduction_se: float
    warnings: tuple[str, ...]


def summarize_splits(rows: Sequence[Estimate]) -> ErrorRates:
    good = [row for row in rows if row.reason is None]
    reason = next((row.reason for row in rows if row.reason), None)
    if len(good) < 2:
        raise UndefinedError(reason)

    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in good])

    count, null, alpha = len(good), good[0].null_value, good[0].alpha
    null = float(column("effect_unadjusted").mean()) if null is None else null
    misses, plain_misses = (
        int(((column(f"ci_lower{kind}") > null) | (column(f"ci_upper{kind}") < null)).sum())
        for kind in ("", "_unadjusted")
    )
    squares, plain = ((column(name) - null) ** 2 for name in ("effect", "effect_unadjusted"))
    if not (squares.any() and plain.any()):
        why = " ".join(good[0].warnings[:1])
        raise UndefinedError(f"Metric `{good[0].metric}` has no error in any split. {why}".strip())
    error, left = math.sqrt(squares.mean()), float(squares.mean() / plain.mean())
    smoothed = (misses + 1) / (count + 2)  # so that no misses do not read as no uncertainty
    warnings = [f"{len(rows) - count} splits gave no estimate. {reason}"] if reason else []
    if misses and special.bdtrc(misses - 1, count, alpha) < 0.01:
        warnings.append(f"The false-positive rate is above {alpha:g} beyond chance.")
    if warned := [row.warnings[0] for row in good if row.warnings]:
        warnings.append(f"{len(warned)} splits gave a warning, such as: {warned[0]}")
    return ErrorRates(
        metric=good[0].metric,
        splits=len(rows),
        undefined=len(rows) - count,
        false_positive_rate=misses / count,
        false_positive_rate_se=math.sqrt(smoothed * (1 - smoothed) / count),
        false_positive_rate_unadjusted=plain_misses / count,
        true_error=error,
        true_error_se=float(squares.std(ddof=1)) / math.sqrt(count) / (2 * error),
        claimed_error=math.sqrt((column("std_error") ** 2).mean()),
        true_error_unadjusted=math.sqrt(plain.mean()),
        variance_reduction=1 - left,
        variance_reduction_se=float(
            (squares - left * plain).std(ddof=1) / plain.mean() / count**0.5
        ),
        warnings=tuple(warnings),
    )
