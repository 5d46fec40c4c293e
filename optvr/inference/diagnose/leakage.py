"""Covariates that predict the outcome so well that they may have been measured after it.

Adjusting for such a covariate takes the effect itself away. The check of balance need not notice,
since the arms differ in it only as much as they do in the outcome. But a geo's past sales also
predict nearly everything, so only an exact function of the outcome is certain to be a fault.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.core.rows import columns_of, filters_among
from optvr.core.scan import Rows
from optvr.inference.adjust.common_line import flat
from optvr.inference.adjust.regression import Regression
from optvr.inference.design.comparisons import Comparisons, Index

_EXACT, _TRACE, _CURVED_TRACE = 1e-7, 0.005, 0.03  # shares of the variance that are left
_LEAST_DF = 3
_FEWEST_IN_ORDER = 50  # distinct values, for their order to be no accident


class Leak(NamedTuple):
    covariate: str
    is_exact: bool

    def __str__(self) -> str:
        subject = f"The covariates, above all `{self.covariate}`,"
        if self.is_exact:
            return (
                f"{subject} give the outcome exactly, so one was measured after assignment. "
                "Adjusting for it removes the effect itself: leave it out."
            )
        return (
            f"{subject} predict the outcome almost exactly. If all were fixed before assignment, "
            "as a geo's past sales are, the adjusted result stands. If one was measured after it, "
            "adjusting removes the effect itself: read the unadjusted result, and leave it out."
        )


def leaks(
    regression: Regression, r_squared: Floats, sample: Callable[[], Rows]
) -> dict[Index, Leak]:
    """Each comparison in which a line in the covariates, or the model, leaves only a trace."""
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
    is_outcome = _is_outcome(comparisons)
    left_of_outcomes = np.where(is_outcome & np.isfinite(left[..., :p]), left[..., :p], 1)
    is_leaked = (left_of_outcomes.min(axis=-1) < _TRACE) | is_curved
    by_index = {}
    for m, j in comparisons.where(is_leaked & (rank > 0) & (df - rank >= _LEAST_DF)):
        least = left_of_outcomes[m, j].min()
        term = left_of_outcomes[m, j].argmin() if least < _TRACE else p
        closest = features.kept[np.abs(with_features[m, j, term] * features.scale[j]).argmax()]
        in_order = []
        if is_curved[m, j] and least >= _EXACT:
            in_order = _in_order(comparisons, (m, j), is_outcome[m, j], sample())
        covariate = design.scan.features[[*in_order, closest][0]].column
        by_index[m, j] = Leak(covariate, bool(in_order or least < _EXACT))
    return by_index


def _in_order(comparisons: Comparisons, index: Index, is_outcome: Mask, rows: Rows) -> list[int]:
    """The features that only rise, or only fall, as an outcome rises: its log or its root, say."""
    is_used = np.isin(rows.cell, comparisons.design.pairs[index[1]].cells)
    responses, places = rows.responses[comparisons.outcomes[index[0]]][is_used], list[int]()
    for outcome in responses.T[np.flatnonzero(is_outcome)]:
        order = np.argsort(outcome)
        steps = np.diff(rows.features[is_used][order], axis=0)[np.diff(outcome[order]) > 0]
        rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
        places += np.flatnonzero(
            (rises * falls == 0) & (rises + falls >= _FEWEST_IN_ORDER)
        ).tolist()
    return places


def _is_outcome(comparisons: Comparisons) -> Mask:
    """Which terms are outcomes: those that vary, and are no filter and read no covariate."""
    covariates, by_metric = set(comparisons.design.scan.request.covariates), []
    for responses in comparisons.responses:
        filters = filters_among(responses)
        by_metric.append([not (e in filters or covariates & set(columns_of(e))) for e in responses])
    return np.array(by_metric)[:, None] & ~comparisons.is_constant[..., : comparisons.p].all(axis=2)
