"""A comparison's answer does not depend on the others in its batch."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optvr
from optvr import Moments
from tests.inference.samples import ARMS, X, experiment, figures, metric

METRICS = {
    "lift": metric("mean(y)", "lift"),
    "same formulas": metric("mean(z)", "lift"),
    "log": metric("mean(y) / mean(z)", "log_ratio"),
    "own h": metric("var(y)", "ratio", "f * exp(g0 - g1)"),
    "median": metric("median(y)", "lift"),
}
FIELDS = "effect", "std_error", "ci_lower", "ci_upper", "pvalue", "variance_reduction", "r_squared"


def segments(seed):
    """Of unlike sizes and strata. One is undefined, one constant, and one lacks a covariate."""
    data = experiment(900, seed=seed).assign(shop=lambda d: 2 * (d.index // 4) + d.arm)
    data["part"] = np.searchsorted([3, 60, 200, 400, 650], data.index, side="right")
    data["block"] = data.shop // 2 % (1 + data.part % 3)
    data.loc[data.part == 2, "z"] *= -1
    data.loc[data.part == 3, "y"] = 7.0
    data.loc[(data.part == 4) & (data.index % 3 == 0), "x0"] = np.nan
    data.loc[data.part == 5, "x1"] = np.nan
    return data.assign(fold=data.shop // 6 % 3)


@settings(max_examples=6)
@given(
    seed=st.integers(0, 999),
    design=st.sampled_from([{}, {"strata": "block"}, {"cluster": "shop"}]),
    steps=st.sampled_from([{}, {"combine": "average", "calibrate": False}]),
)
def test_each_row_is_the_analysis_of_its_own_metric_and_segment(seed, design, steps):
    data = segments(seed)
    options = {**ARMS, "covariates": X, "learner": "linear", "folds": "fold", **design, **steps}
    for row in optvr.analyze(data, METRICS, **options, by="part"):
        if part := row.segment["part"]:
            named = {row.metric: METRICS[row.metric]}
            (alone,) = optvr.analyze(data[data.part == part], named, **options)
            assert row.reason == alone.reason
            both = np.array([[getattr(r, name) for name in FIELDS] for r in (row, alone)], float)
            np.testing.assert_allclose(*both, rtol=1e-5, atol=1e-9)
        else:
            assert row.reason and row.effect is None


@pytest.mark.parametrize("statistic", ["mean(y)", "mean(y) / mean(z)"])
def test_the_sandwich_agrees_with_the_jitted_estimator(statistic):
    data, lift = experiment(300, 0.3).eval("g = x0 / 10"), metric(statistic, "lift")
    arms = (Moments.of(data.loc[data.arm == arm, [*lift.responses, "g"]]) for arm in (1, 0))
    effect, variance = lift.estimator(*arms)
    assert figures(lift.estimate(data, **ARMS, g="g")) == pytest.approx((effect, variance**0.5))
