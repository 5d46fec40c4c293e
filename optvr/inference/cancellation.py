"""Cancellation again, at the data's own means, for an h of which it was not proved."""

from collections.abc import Sequence

import numpy as np

from optvr.core.moments import Floats
from optvr.inference.comparison import Comparison

_ROUNDING = 1e-11
_NEGLIGIBLE = 1e-3  # of the standard error


def require_cancellation(
    comparison: Comparison, means: Floats, g_means: Sequence[float], error: float = 0.0
) -> None:
    """Raise unless h equals f at these means of the terms, with g at each of `g_means`."""
    if comparison.metric.cancellation.proved:
        return
    origin = np.append(comparison.origin[: comparison.p], 0)
    local = comparison.kernel.local(means, origin[:-1])
    size = abs(local.value) + np.abs(local.v * (means + origin[:-1])).sum()
    for g in g_means:
        gap = comparison.kernel.h(means, g, origin) - local.value
        if abs(gap) > max(_ROUNDING * (size + abs(g)), _NEGLIGIBLE * error):
            raise comparison.undefined(
                f"cancellation fails at this data's means. With g1 = g0 = {g:.6g}, h - f = "
                f"{gap:.6g}, which would bias the estimate. Correct h, or use the additive "
                "`h: f - g1 + g0`"
            )
