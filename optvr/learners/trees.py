"""Boosted trees, sized to the data, stopped early, and dropped if they do not help."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optvr.core.moments import Floats
from optvr.core.threads import thread_pools

MIN_ROWS = 1000
_PATIENCE = 8
_LEAST_GAIN = 0.002


@dataclass(frozen=True)
class Trees:
    """`gain` is the share of the variance that they removed from rows they were not grown on."""

    booster: Any
    scale: float
    gain: float

    def predict(self, x: Floats) -> Floats:
        with _one_thread():
            return np.asarray(self.booster.predict(x) * self.scale)

    @property
    def baseline(self) -> float:
        return float(self.booster._baseline_prediction.item())

    @property
    def nodes(self) -> list[np.ndarray]:
        """Each tree's records. A prediction is `scale` times the baseline and the leaves' sum.

        scikit-learn has no public way to give them, so a test holds the two together.
        """
        return [tree.nodes for (tree,) in self.booster._predictors]


def _one_thread() -> Any:
    """Folds and batches are spread over the cores already, and OpenMP crawls on a busy machine."""
    return thread_pools("openmp").limit(limits=1)


def fit_trees(x: Floats, y: Floats, weights: Floats | None, seed: int) -> Trees | None:
    """The rows must come in random order: the last of them decide when to stop."""
    scale = float(y.std()) if len(y) >= MIN_ROWS else 0.0
    if not scale > 0:
        return None
    from sklearn.ensemble import HistGradientBoostingRegressor

    cut = len(y) - int(min(len(y) / 5, max(10_000, len(y) / 10)))
    booster = HistGradientBoostingRegressor(
        learning_rate=0.1,
        max_iter=400,
        max_leaf_nodes=int(np.clip(np.sqrt(cut) / 8, 6, 48)),
        min_samples_leaf=int(np.clip(np.sqrt(cut) / 3, 20, 100)),
        early_stopping=True,
        n_iter_no_change=_PATIENCE,
        tol=5e-5,
        random_state=seed % 2**32,
    )
    y = y / scale
    fit, check = (None, None) if weights is None else (weights[:cut], weights[cut:])
    with _one_thread():
        booster.fit(x[:cut], y[:cut], fit, X_val=x[cut:], y_val=y[cut:], sample_weight_val=check)
    before, after = booster.validation_score_[[0, -1]]  # negated losses
    gain = float(1 - after / before) if before else 0.0
    return Trees(booster, scale, gain) if gain > _LEAST_GAIN else None
