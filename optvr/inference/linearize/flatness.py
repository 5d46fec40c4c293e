"""An f that is flat where the arms are equal, on this data.

The compiler finds an f whose gradient is 0 there. But a divergence between shares has a gradient,
and is flat only along the shares that sum to 1. Its estimate is then positive even with no effect,
and is not normal. So f's curvature is set against its slope, at the arms' pooled means.
"""

import numpy as np

from optvr.core.moments import Floats
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.sandwich import SIGNS

_STEP = 0.01  # of a standard error
_MOST_DIRECTIONS = 64
_BIASED, _FLAT = 0.5, 1.0  # the bias with no effect, in the standard errors that it then has
_ADVICE = "Estimate signed effects, such as the difference in each share."


def check_flatness(plain: Contrast) -> Floats:
    """Take the p-value from each comparison whose f is flat at no effect.

    The result is the bias that f's curvature gives the estimate, or 0 where that is slight.
    """
    comparisons, null = plain.comparisons, plain.comparisons.recipe.null_value
    if comparisons.recipe.ratio_factor or null is None:
        return np.zeros(comparisons.shape)
    sizes = comparisons.design.effective_sizes
    n, mean, cross = comparisons.pooled.total(2)
    equal = comparisons.at(np.repeat(mean[:, :, None], 2, axis=2))
    if np.array_equal(equal.v, plain.point.v):  # f is linear.
        return np.zeros(comparisons.shape)
    covariance = np.nan_to_num(cross / n[..., None, None], posinf=0, neginf=0)
    # By (direction, arm that moves, arm, term), one standard error along each principal axis.
    errors = (
        _axes(covariance)[:, :, :, None, None]
        * (np.eye(2) / np.sqrt(sizes[:, None]))[:, None, ..., None]
    )
    ahead, behind = (
        comparisons.at(equal.means[:, :, None, None] + s * errors) for s in (_STEP, -_STEP)
    )
    bias = (SIGNS * (ahead.v - behind.v) * errors).sum(axis=(2, 3, 4, 5)) / (4 * _STEP)
    variance = (np.einsum("...wp,...pq,...wq->...w", equal.v, covariance, equal.v) / sizes).sum(-1)
    # At a cone's tip, as of a distance, f has a value and no slope.
    relative = np.abs(bias) / np.sqrt(np.where(variance > 0, variance, 0))
    is_null = np.isclose(equal.value, null, rtol=1e-9, atol=1e-6 * np.sqrt(plain.variance))
    is_null &= comparisons.is_mean.all(axis=-1)
    is_flat = is_null & ~(relative < _FLAT) & np.isfinite(bias)
    comparisons.is_tested &= ~is_flat
    comparisons.warn(
        is_flat,
        "There is no p-value: on this data f is flat where the arms are equal, so even with no "
        f"effect its estimate is off to one side. Its interval is widened for that. {_ADVICE}",
    )
    return np.where(is_null & ~(relative < _BIASED) & np.isfinite(bias), bias, 0)


def _axes(covariance: Floats) -> Floats:
    """The main principal axes of the correlations, by (axis, term), at their lengths."""
    spreads = np.sqrt(np.einsum("...pp->...p", covariance))
    products = spreads[..., None] * spreads[..., None, :]
    values, vectors = np.linalg.eigh(np.where(products > 0, covariance / products, 0))
    axes = spreads[..., None] * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.asarray(axes[..., -_MOST_DIRECTIONS:].swapaxes(-1, -2))
