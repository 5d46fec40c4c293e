"""Each row's g and predicted treatment effect."""

import numpy as np
import pandas as pd

from optvr.core.moments import Floats, Ints
from optvr.core.scan import Rows
from optvr.core.source import Source
from optvr.inference.adjust.adjustment import Adjustment, level_of_g
from optvr.inference.adjust.crossfit import CrossFit
from optvr.inference.design.comparisons import Index
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.linearize.exact import linearization
from optvr.inference.sandwich import SIGNS
from optvr.learners.base import centred


def row_predictions(
    source: Source, adjustment: Adjustment, index: Index, rows: Rows
) -> pd.DataFrame:
    """Each row's g and predicted effect in one comparison, indexed as the table is. h on that g
    gives the estimate again, and the predicted effects average to it."""
    fit, contrast = adjustment.fit, adjustment.contrast
    assert fit and rows.position is not None
    comparisons = fit.comparisons
    pair, (used, inputs) = fit.design.pairs[index[1]], _inputs(fit, index, rows)
    v, means, level = contrast.point.v[index], contrast.point.means, 0.0
    if contrast.is_corrected and comparisons.recipe.is_additive:
        v, means = _secant(contrast, fit.regression.plain, index), comparisons.means
    elif contrast.is_corrected:
        level = level_of_g(contrast)[index]
    cell = pair.places(fit.design.scan)[rows.cell[used]]
    loadings, constants = adjustment.parts_of_g(index, pair.index)
    g = np.vecdot((v.ravel() @ loadings)[cell], inputs) + (constants @ v.ravel())[cell]
    stratum, _, fold = pair.index[:, cell]
    by_fold = adjustment.weights[index] @ np.diff(fit.by_arm[index], axis=0)[0]
    slopes = by_fold @ fit.features.imputation(inputs.shape[1])[index[1]]
    each = zip(slopes.T, inputs.T, strict=True)
    effect = sum((by[fold] * centred(x, stratum) for by, x in each), np.zeros(len(used)))
    at = linearization(comparisons, index, means)
    columns = {
        "g": at.mu_g + (g - level) / at.v_g,
        "predicted_effect": contrast.effect[index] + centred(effect, fold),
        "fold": pd.Series(pair.folds).to_numpy()[fold],
    }
    frame = pd.DataFrame(columns, index=rows.position[used]).sort_index()
    return frame.set_axis(source.row_index(frame.index.to_numpy()))


def _secant(contrast: Contrast, plain: Contrast, index: Index) -> Floats:
    """The v's nearest to the point's with which f - g1 + g0 is exactly f at the corrected means."""
    v, raw = contrast.point.v[index], plain.point.means[index]
    imbalance = SIGNS * (raw - contrast.point.means[index])
    remainder = (plain.effect - contrast.effect)[index] - (v * imbalance).sum()
    if abs(remainder) <= 1e-14 * np.abs(v * raw).sum():
        return v
    spread = np.einsum("wpp->wp", plain.comparisons.pooled.cross[index])
    direction = np.where(spread > 0, imbalance / spread, 0)
    return np.asarray(v + remainder * direction / (direction * imbalance).sum())


def _inputs(fit: CrossFit, index: Index, rows: Rows) -> tuple[Ints, Floats]:
    """The places of the comparison's rows, and their inputs before any gaps are filled."""
    mapped, scan = fit.input_map(index), fit.design.scan
    used = np.flatnonzero(np.isin(rows.cell, fit.design.pairs[index[1]].cells))
    if mapped.fitted:
        order, _, lines = mapped.fitted.model.columns(rows.take(used))
        used, values = used[order], lines.T
    else:
        values = rows.features[used] - np.array([feature.origin for feature in scan.features])
    read = mapped.columns[: -fit.comparisons.p]
    return used, values[:, read] @ mapped.matrix[: fit.by_arm.shape[-1], : len(read)].T
