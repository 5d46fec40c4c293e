"""How far a skewed outcome makes an interval lean, so that it errs mostly on one side.

By the Edgeworth expansion of a t statistic, each tail of a 95% interval errs by 2.5% plus or minus
phi(z) (2 z^2 + 1) / 6 times the estimate's skewness. With equal arms and no effect, the two arms'
skews cancel.
"""

import numpy as np

from optvr.core.row_printing import render
from optvr.inference.comparison import Comparison
from optvr.inference.contrast import Contrast

_Z = 1.96
_DENSITY = 0.0584  # of the normal distribution at _Z
_MOST_LEAN = 0.007


def skew_warnings(comparison: Comparison, plain: Contrast) -> list[str]:
    whole, v = comparison.terms.columns(slice(comparison.p)).total(), comparison.local.v
    spreads = np.sqrt(np.maximum(np.einsum("wpp->wp", whole.cross), 0) / whole.n[:, None])
    term = int(np.abs(v * spreads).sum(axis=0).argmax())
    variances = np.maximum(np.einsum("wp,wpq,wq->w", v, whole.cross, v), 0) / whole.n**2
    if term in comparison.quantiles or not (spreads[:, term].all() and variances.any()):
        return []
    # The larger arm shows the shape best, and both arms are taken to have it.
    skewness = np.average(_skewness(comparison, term, spreads[:, term]), weights=whole.n)
    leans = np.sign(v[:, term]) * skewness * (2 * _Z**2 + 1) / 6 / np.sqrt(whole.n)
    # The log scale straightens some of that.
    if logged := plain.scale.logged(0, 1):
        leans -= _Z**2 / 2 * np.sqrt(variances) * logged[1]
    elif (
        comparison.metric.effect_kind == "log_ratio" and not comparison.metric.definition.templates
    ):
        leans -= _Z**2 / 2 * np.sqrt(variances)
    shares = (variances / variances.sum() + whole.n[::-1] / whole.n.sum()) / 2
    lean = _DENSITY * np.diff(leans * shares**1.5)[0]
    if abs(lean) < _MOST_LEAN:
        return []
    response = render(list(comparison.metric.responses.values())[term])
    return [
        f"`{response}` is too skewed for arms of these sizes, so the interval may not cover as "
        f"stated. It lies {'below' if lean > 0 else 'above'} the truth more often than it should."
    ]


def _skewness(comparison: Comparison, term: int, spread: np.ndarray) -> np.ndarray:
    """Each arm's, without third moments: that of the beta distribution with the same range, mean
    and variance, plus what the two extreme units add. For two values the first part is exact."""
    mean, n = comparison.terms.total().mean[:, term], comparison.n.sum(axis=0)
    below, above = mean - comparison.low[:, term], comparison.high[:, term] - mean
    if comparison.clustered:  # The extremes are of totals, so only a floor at 0 tells anything.
        has_floor = comparison.low[:, term] + comparison.origin[term] == 0
        variation = np.divide(spread, mean, np.ones(2), where=has_floor & (mean > 0))
        return np.asarray(2 * np.maximum(variation - 1 / variation, 0))
    below, above = below / spread, above / spread
    return np.asarray(2 * (above - below) / (above * below + 1) + (above**3 - below**3) / n)
