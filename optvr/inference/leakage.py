"""Covariates that predict the outcome too well to have been measured before it.

Adjusting for such a covariate takes the effect itself away. The check of balance need not notice,
since the arms differ in it only as much as they do in the outcome.
"""

import numpy as np

from optvr.core.row_printing import render
from optvr.core.rows import columns_of, filters_among
from optvr.inference.features import Regression

_TRACE = 0.005  # of the variance
_CURVED_TRACE = 0.03
_LEAST_DF = 3


def leak_in(regression: Regression, r_squared: float | None) -> str | None:
    """A warning, if a line in the covariates or the fitted model leaves only a trace."""
    comparison, d = regression.comparison, regression.comparison.d
    spectrum, products = regression.features.spectrum, regression.products
    kept = spectrum.values > 1e-10 * spectrum.values.max(initial=0)
    explained = spectrum.along(products[d:, :d])[:, kept] ** 2 @ (1 / spectrum.values[kept])
    along, rank = products[:d, d:] * spectrum.scale[:, None], kept.sum()
    total, df = products.diagonal()[d:], comparison.n.sum() - len(comparison.n) - 1
    if not rank or df - rank < _LEAST_DF:
        return None
    left = (total - explained) * df / (df - rank)
    covariates = set(comparison.scan.request.covariates)
    responses = list(comparison.metric.responses.values())
    filters = filters_among(responses)
    for term, expr in enumerate(responses):
        # A stable denominator may be a covariate, and has a warning of its own.
        is_outcome = not (covariates & set(columns_of(expr)) or comparison.constant[:, term].all())
        if is_outcome and expr not in filters and left[term] < _TRACE * total[term]:
            return _warning(regression, along[:, term], f"`{render(expr)}`")
    # A model follows the log or the square of an outcome less closely, but far better than a line.
    if r_squared is not None and 1 - r_squared < min(_CURVED_TRACE, left[-1] / total[-1] / 3):
        return _warning(regression, along[:, -1], "the metric")
    return None


def _warning(regression: Regression, correlations: np.ndarray, outcome: str) -> str:
    closest = regression.comparison.scan.features[int(np.abs(correlations).argmax())].column
    return (
        f"The covariates, above all `{closest}`, predict {outcome} almost exactly. If one was "
        "measured after assignment, adjusting for it removes the effect itself: leave it out."
    )
