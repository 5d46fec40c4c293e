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


def summarize_splits(rows: Sequence[Estimate], splits: int, notes: Sequence[str]) -> ErrorRates:
    """One metric's rates over all its splits and segments. `notes` are added to the warnings."""
    good = [row for row in rows if row.reason is None]
    reason = next((row.reason for row in rows if row.reason), None)
    if len(good) < 2:
        raise UndefinedError(reason)

    def column(name: str) -> np.ndarray:
        return np.array([getattr(row, name) for row in good])

    count, null, alpha = len(good), good[0].null_value, good[0].alpha
    null = float(column("effect_unadjusted").mean()) if null is None else null
    is_miss, is_plain_miss = (
        (column(f"ci_lower{kind}") > null) | (column(f"ci_upper{kind}") < null)
        for kind in ("" if good[0].ci_lower_adjusted is None else "_adjusted", "_unadjusted")
    )
    misses, what = int(is_miss.sum()), "segments of splits" if good[0].segment else "splits"
    squares, plain = ((column(name) - null) ** 2 for name in ("effect", "effect_unadjusted"))
    if not (squares.any() and plain.any()):
        why = " ".join(good[0].warnings[:1])
        raise UndefinedError(f"Metric `{good[0].metric}` has no error in any split. {why}".strip())
    error, left = math.sqrt(squares.mean()), float(squares.mean() / plain.mean())
    smoothed = (misses + 1) / (count + 2)  # so that no misses do not read as no uncertainty
    warnings = [f"{len(rows) - count} {what} gave no estimate. {reason}"] if reason else []
    segments = np.array([", ".join(f"{k} = {v!r}" for k, v in r.segment.items()) for r in good])
    groups = {"": is_miss} | {
        f" in {s}": is_miss[segments == s] for s in sorted(set(segments)) if s
    }
    for where, missed in groups.items():
        if missed.any() and special.bdtrc(missed.sum() - 1, len(missed), alpha) < 0.01 / len(
            groups
        ):
            warnings.append(f"The false-positive rate{where} is above {alpha:g} beyond chance.")
    if warned := [row.warnings[0] for row in good if row.warnings]:
        warnings.append(f"{len(warned)} {what} gave a warning, such as: {warned[0]}")
    return ErrorRates(
        metric=good[0].metric,
        splits=splits,
        undefined=len(rows) - count,
        false_positive_rate=misses / count,
        false_positive_rate_se=math.sqrt(smoothed * (1 - smoothed) / count),
        false_positive_rate_unadjusted=float(is_plain_miss.mean()),
        true_error=error,
        true_error_se=float(squares.std(ddof=1)) / math.sqrt(count) / (2 * error),
        claimed_error=math.sqrt((column("std_error") ** 2).mean()),
        true_error_unadjusted=math.sqrt(plain.mean()),
        variance_reduction=1 - left,
        variance_reduction_se=float(
            (squares - left * plain).std(ddof=1) / plain.mean() / count**0.5
        ),
        warnings=(*warnings, *notes),
    )
