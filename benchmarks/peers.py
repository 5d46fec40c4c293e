"""Other tools' estimates of a difference in the mean of `y` between the values of `arm`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd
from scipy.special import ndtri


class Estimate(NamedTuple):
    effect: float
    std_error: float


def cuped(frame: Any, covariates: Sequence[str], outcome: str = "y") -> Estimate:
    """tea-tasting, which takes one covariate: the first."""
    import tea_tasting

    metric = tea_tasting.Mean(outcome, covariates[0], use_t=False)
    result = metric.analyze(frame, control=0, treatment=1, variant="arm")
    width = result.effect_size_ci_upper - result.effect_size_ci_lower
    return Estimate(float(result.effect_size), float(width) / (2 * ndtri(0.975)))


def lin(frame: pd.DataFrame, covariates: Sequence[str], outcome: str = "y") -> Estimate:
    """Lin's (2013) regression with arm interactions and HC2 errors, in statsmodels."""
    import numpy as np
    from statsmodels.regression.linear_model import OLS

    x, arm = frame[list(covariates)].to_numpy(float), frame[["arm"]].to_numpy(float)
    x = x - x.mean(axis=0)
    design = np.hstack([arm, np.ones_like(arm), x, arm * x])
    fit = OLS(frame[outcome].to_numpy(), design).fit(cov_type="HC2")
    return Estimate(fit.params[0], fit.bse[0])


def mlrate(frame: pd.DataFrame, covariates: Sequence[str]) -> Estimate:
    """cluster-experiments' MLRATE, with default LightGBM."""
    from cluster_experiments import MLRateHandler, OLSAnalysis

    handler = MLRateHandler(_lightgbm(), target_col="y", features=list(covariates), random_state=0)
    analysis = OLSAnalysis(
        target_col="y",
        treatment_col="arm",
        treatment=1,
        covariates=[handler.cupac_outcome_name],
        cov_type="HC1",
        add_covariate_interaction=True,
    )
    result = analysis.get_inference_results(handler.add_covariates(frame), alpha=0.05)
    return Estimate(result.ate, result.std_error)


def double_ml(frame: pd.DataFrame, covariates: Sequence[str]) -> Estimate:
    """DoubleML's interactive model, with default LightGBM and the known, constant propensity."""
    import doubleml
    import numpy as np
    from sklearn.dummy import DummyClassifier

    np.random.seed(0)  # DoubleML draws its folds from the global generator
    data = doubleml.DoubleMLData(frame, "y", "arm", list(covariates))
    model = doubleml.DoubleMLIRM(data, _lightgbm(), DummyClassifier()).fit()
    return Estimate(model.coef[0], model.se[0])


def _lightgbm() -> Any:
    from lightgbm import LGBMRegressor

    threads = os.environ.get("OMP_NUM_THREADS")  # which LightGBM does not read by itself
    return LGBMRegressor(verbose=-1, n_jobs=int(threads) if threads else None)
