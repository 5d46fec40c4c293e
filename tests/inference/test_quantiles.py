"""Quantiles, against NumPy, a bootstrap, closed forms and simulations' truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import optvr
from benchmarks.designs import DESIGNS
from tests.inference.samples import ARMS, X, by_arm, experiment, metric


def quantile(values, level):
    return np.quantile(values, level, method="inverted_cdf", axis=-1)


def two_arms(control, treated):
    arm = np.repeat([0, 1], [len(control), len(treated)])
    return pd.DataFrame({"arm": arm, "y": np.append(control, treated)})


@given(st.integers(0, 999), st.sampled_from([0.1, 0.25, 0.5, 0.7]), st.integers(0, 2))
def test_the_statistic_is_numpys_inverted_cdf(seed, level, digits):
    rng = np.random.default_rng(seed)
    data = two_arms(*(rng.normal(0, 3, size).round(digits) for size in (100, 130 + seed % 11)))
    result = metric(f"quantile(y, {level})").estimate(data, **ARMS)
    treated, control = (quantile(values, level) for values in by_arm(data, "y"))
    assert (result.statistic_treatment, result.statistic_control) == pytest.approx(
        (treated, control)
    )
    assert result.ci_lower <= treated - control + 1e-9 <= result.ci_upper + 2e-9


@pytest.mark.parametrize(
    ("statistic", "of"),
    [
        ("median(y)", lambda y: quantile(y, 0.5)),
        ("quantile(y, 0.75) - quantile(y, 0.25)", lambda y: quantile(y, 0.75) - quantile(y, 0.25)),
        ("median(y) / mean(y)", lambda y: quantile(y, 0.5) / y.mean(axis=-1)),
        ("mean(y where y > 10)", lambda y: (y * (y > 10)).sum(axis=-1) / (y > 10).sum(axis=-1)),
    ],
)
def test_the_error_agrees_with_a_bootstrap(statistic, of):
    data, rng = experiment(20_000), np.random.default_rng(0)
    treated, control = (of(rng.choice(y, (400, len(y)))) for y in by_arm(data, "y"))
    result = metric(statistic).estimate(data, **ARMS)
    assert result.std_error == pytest.approx(np.std(treated - control), rel=0.15)


@pytest.mark.parametrize(("learner", "saved"), [("linear", 4 / (3 * np.pi)), ("auto", 0.465)])
def test_covariates_save_what_they_explain_of_the_indicator(learner, saved):
    """With R^2 = 2/3 for y, a line explains 2 R^2 / pi of it, and any curve 2 asin(R^2) / pi."""
    result = metric("median(y)").estimate(experiment(20_000), **ARMS, covariates=X, learner=learner)
    assert result.variance_reduction == pytest.approx(saved, abs=0.025)
    assert result.effect == pytest.approx(0.5, abs=3 * result.std_error)


def test_the_target_is_the_indicator_over_the_density():
    data = experiment(40_000)
    target = pd.Series(metric("median(y)").target(data, **ARMS))[data.arm == 0]
    is_below = data.y[data.arm == 0] <= quantile(data.y[data.arm == 0], 0.5)
    step = target[~is_below].mean() - target[is_below].mean()
    assert abs(step) == pytest.approx(1 / stats.norm.pdf(0, scale=np.sqrt(3)), rel=0.15)
    assert "density" in str(metric("median(y)").explain())


def test_each_segment_has_its_own_quantile():
    data = experiment().assign(side=lambda d: d.x0 > 0)
    for result in optvr.analyze(data, "median(y)", **ARMS, by="side"):
        treated, control = by_arm(data[data.side == result.segment["side"]], "y")
        assert result.effect == pytest.approx(quantile(treated, 0.5) / quantile(control, 0.5) - 1)


def test_strata_with_different_shares_do_not_confound():
    rng = np.random.default_rng(0)
    block = np.repeat([0, 1], 4000)
    arm = rng.random(8000) < 0.2 + 0.6 * block
    data = pd.DataFrame({"arm": arm * 1, "block": block, "y": block + rng.normal(size=8000)})
    result = metric("median(y)").estimate(data, **ARMS, strata="block")
    assert result.ci_lower < 0 < result.ci_upper < 0.2


def test_a_quantile_inside_a_mass_says_so():
    values = np.append(np.zeros(900), np.arange(1.0, 101))
    result = metric("median(y)").estimate(two_arms(values, 2 * values), **ARMS)
    assert (result.effect, result.ci_lower, result.ci_upper, result.pvalue) == (0, 0, 0, 1)
    assert "inside a mass of tied values: `y` is 0 for 90.0%" in " ".join(result.warnings)


def test_too_few_values_give_a_reason_and_no_interval():
    data = two_arms(np.arange(50.0), np.arange(50.0) + 1)
    (result,) = optvr.analyze(data, "quantile(y, 0.99)", **ARMS)
    assert result.ci_lower is None
    assert "quantile(y, 0.99)" in result.reason
    assert "50" in result.reason


def test_plan_and_aa_take_a_quantile():
    """The median of n normal values has the variance pi sigma^2 / (2 n)."""
    data, median = experiment(8000, share=0), metric("median(y)")
    error = np.sqrt(2 * np.pi * 3 / (2 * 4000))
    (plan,) = optvr.plan(data, median)
    assert plan.effect == pytest.approx(2.8 * error, rel=0.2)
    (test,) = optvr.aa(data, median, splits=60)
    assert test.false_positive_rate < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in DESIGNS if name.startswith("quantile")])
def test_coverage(name):
    design = DESIGNS[name]
    results = [design.run(seed) for seed in range(300)]
    assert np.mean([r.ci_upper < design.truth for r in results]) < 0.05
    assert np.mean([r.ci_lower > design.truth for r in results]) < 0.05
