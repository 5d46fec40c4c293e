"""Covariates that predict the outcome too well to have been measured before it.

Adjusting for such a covariate takes the effect itself away. The check of balance need not notice,
since the arms differ in it only as much as they do in the outcome.
"""

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.core.row_printing import render
from optvr.core.rows import columns_of, filters_among
from optvr.inference.adjust.common_line import flat
from optvr.inference.adjust.regression import Regression
from optvr.inference.design.comparisons import Comparisons, Index

_TRACE = 0.005  # of the variance
_CURVED_TRACE = 0.03
_LEAST_DF = 3


def leaks(regression: Regression, r_squared: Floats) -> dict[Index, str]:
    """A warning wherever a line in the covariates, or the fitted model, leaves only a trace."""
    comparisons, features = regression.comparisons, regression.features
    design, d, p = features.design, len(features.kept), comparisons.p
    # Each term, and then the metric's target, as weights on each arm's terms.
    terms = np.broadcast_to(np.tile(np.eye(p), 2), (*comparisons.shape, p, 2 * p))
    weights = np.concatenate([terms, flat(regression.plain.point.v)[:, :, None]], axis=2)
    with_features = weights @ regression.products[..., d:, :d]
    total = np.vecdot(weights @ regression.products[..., d:, d:], weights)
    values, components = features.spectrum
    is_kept = values > 1e-10 * values.max(axis=1, keepdims=True, initial=0)
    inverse = np.where(is_kept, 1 / values, 0)[:, None]
    explained = np.vecdot((with_features @ components) ** 2, inverse)
    rank, df = is_kept.sum(axis=1), design.arm_sizes.sum(axis=1) - design.n.shape[1] - 1
    left = (1 - explained / total) * (df / (df - rank))[:, None]
    # A model follows the log or the square of an outcome less closely, but far better than a line.
    is_curved = 1 - r_squared < np.minimum(_CURVED_TRACE, left[..., -1] / 3)
    is_leaked = np.dstack([(left[..., :p] < _TRACE) & _is_outcome(comparisons), is_curved])
    warnings = {}
    for m, j in comparisons.where(is_leaked.any(axis=-1) & (rank > 0) & (df - rank >= _LEAST_DF)):
        term = int(is_leaked[m, j].argmax())
        closest = features.kept[np.abs(with_features[m, j, term] * features.scale[j]).argmax()]
        outcome = f"`{render(comparisons.responses[m][term])}`" if term < p else "the metric"
        warnings[m, j] = (
            f"The covariates, above all `{design.scan.features[closest].column}`, predict "
            f"{outcome} almost exactly. If one was measured after assignment, adjusting for it "
            "removes the effect itself: leave it out."
        )
    return warnings


def _is_outcome(comparisons: Comparisons) -> Mask:
    """Which terms are outcomes: those that vary, and are no filter and read no covariate."""
    covariates, by_metric = set(comparisons.design.scan.request.covariates), []
    for responses in comparisons.responses:
        filters = filters_among(responses)
        by_metric.append([not (e in filters or covariates & set(columns_of(e))) for e in responses])
    return np.array(by_metric)[:, None] & ~comparisons.is_constant.all(axis=2)
