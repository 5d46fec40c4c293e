"""Each row's g and predicted treatment effect."""

import numpy as np
import pandas as pd

from optvr.core.moments import Floats, Ints
from optvr.core.scan import Rows
from optvr.core.source import Source
from optvr.inference.adjustment import Adjustment
from optvr.inference.crossfit import CrossFit
from optvr.inference.model import Inputs
from optvr.learners.base import centred


def row_predictions(
    source: Source, fit: CrossFit, adjustment: Adjustment, rows: Rows
) -> pd.DataFrame:
    """Indexed as the table is. The predicted effects average to the estimate."""
    comparison, pair = fit.regression.comparison, fit.regression.comparison.pair
    own, raw = _columns(fit, rows)
    places = np.full(len(comparison.scan.cells), -1)
    places[pair.cells] = np.arange(len(pair.cells))
    stratum, _, fold = pair.index[:, places[rows.cell[own]]]
    inputs, found = np.array([centred(x, stratum) for x in raw]), np.zeros((2, 2, len(own)))
    weights = np.array([adjustment.weights, [*adjustment.blend.values(), 0]])
    for k, loadings in enumerate(np.einsum("ip,pwkc->kiwc", weights, fit.loadings)):
        found[..., fold == k] = loadings @ inputs.reshape(-1, len(own))[:, fold == k]
    gamma, at = comparison.gammas[stratum], comparison.linearization()
    g = centred((1 - gamma) * found[0, 1] + gamma * found[0, 0], stratum)
    g = g if fit.learner.refines_line else centred(g, fold)
    effect = centred(found[1, 1] - found[1, 0], fold)
    assert rows.position is not None
    columns = {
        "g": at.mu_g + g / at.v_g,
        "predicted_effect": adjustment.contrast.effect + effect,
        "fold": pd.Series(comparison.pair.folds).to_numpy()[fold],
    }
    frame = pd.DataFrame(columns, index=rows.position[own]).sort_index()
    return frame.set_axis(source.row_index(frame.index.to_numpy()))


def _columns(fit: CrossFit, rows: Rows) -> tuple[Ints, list[Floats]]:
    """The comparison's rows, and on them what `CrossFit.loadings` weighs."""
    regression = fit.regression
    own = np.flatnonzero(np.isin(rows.cell, regression.comparison.pair.cells))
    origin = np.array([feature.origin for feature in regression.comparison.scan.features])
    outputs: list[Floats] = []
    if fit.model and fit.outputs:
        index, _, found = fit.model.columns(rows.take(own))
        own, outputs = own[index], list(found[list(fit.outputs)])
    return own, [*Inputs(origin, regression.features.fills, False).of(rows, own).T, *outputs]
