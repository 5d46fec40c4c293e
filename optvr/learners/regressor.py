"""Any scikit-learn regressor as the learner."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from optvr.core.errors import DataError
from optvr.core.moments import Floats
from optvr.learners.base import Training


@dataclass(frozen=True)
class Fitted:
    """One fold's regressors, by arm. Their predictions, less `levels`, are scaled by `v_g`."""

    models: tuple[Any, Any]
    sees_arm: bool
    levels: Floats
    v_g: float

    def predict(self, features: Floats) -> Floats:
        found = np.empty((2, len(features)))
        for arm, model in enumerate(self.models):
            with _blamed_on(model):
                x = _inputs(features, np.full(len(features), arm), self.sees_arm)
                found[arm] = np.reshape(model.predict(x), len(features))
        if not np.isfinite(found).all():
            name = type(self.models[0]).__name__
            raise DataError(f"The learner {name} predicted NaN or infinity. Use another learner.")
        return ((found - self.levels[:, None]) * self.v_g)[None]


def fit_regressor(learner: Any, training: Training, v_g: float) -> Fitted:
    """The regressor is given the target over `v_g`, as the paper defines it."""
    arms, y = training.strategy.arms, training.target / v_g
    x = _inputs(training.features, training.arm, arms == "feature")
    members = [training.arm == arm for arm in (0, 1)]
    if arms == "separate":
        control, treated = (
            _fit(learner, x[rows], y[rows], None, training.seed) for rows in members
        )
    else:
        control = treated = _fit(learner, x, y, training.weights, training.seed)
    levels = np.array([y.mean() if arms == "ignored" else y[rows].mean() for rows in members])
    return Fitted((control, treated), arms == "feature", levels, v_g)


def _inputs(features: Floats, arm: Any, sees_arm: bool) -> Floats:
    return np.column_stack([features, arm]) if sees_arm else features


def _fit(learner: Any, x: Floats, y: Floats, weights: Floats | None, seed: int) -> Any:
    from sklearn.base import clone

    with _blamed_on(learner):
        model = clone(learner, safe=False)
        settings = model.get_params() if hasattr(model, "get_params") else {}
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        if unseeded:
            model.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        steps = getattr(model, "steps", None)  # a pipeline names the step that takes weights
        key = f"{steps[-1][0]}__sample_weight" if steps else "sample_weight"
        model.fit(x, y, **({} if weights is None else {key: weights}))
    return model


@contextmanager
def _blamed_on(learner: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise DataError(
            f"The learner {type(learner).__name__} failed: {error}. It must regress a float target "
            "on a NumPy array, and take sample_weight under a weighted strategy."
        ) from error
