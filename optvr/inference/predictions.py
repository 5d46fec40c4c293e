"""Each row's g and predicted treatment effect."""

import numpy as np
import pandas as pd

from optvr.core.scan import Rows
from optvr.core.source import Source
from optvr.inference.adjustment import Adjustment
from optvr.inference.crossfit import CrossFit
from optvr.learners.base import centred


def row_predictions(
    source: Source, fit: CrossFit, adjustment: Adjustment, rows: Rows
) -> pd.DataFrame:
    """Indexed as the table is. The predicted effects average to the estimate."""
    comparison, predictor = fit.features.comparison, fit.predictor
    own, (stratum, _, fold), found = predictor.predict(rows)
    weights = np.array(adjustment.weights)
    at = comparison.linearization()
    g = centred(weights @ predictor.mix(found, stratum), stratum)
    g = g if fit.learner.refines_line else centred(g, fold)
    blend = np.array(list(adjustment.blend.values()))
    effect = centred(blend @ (found[:-1, 1] - found[:-1, 0]), fold)
    assert rows.position is not None
    columns = {
        "g": at.mu_g + g / at.v_g,
        "predicted_effect": adjustment.contrast.effect + effect,
        "fold": pd.Series(comparison.pair.folds).to_numpy()[fold],
    }
    frame = pd.DataFrame(columns, index=rows.position[own]).sort_index()
    return frame.set_axis(source.row_index(frame.index.to_numpy()))
