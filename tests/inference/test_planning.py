"""`plan` against closed forms and statsmodels, and `aa` against a simulation's truth."""

import numpy as np
import pytest
from statsmodels.stats.power import NormalIndPower

import optvr
from tests.inference.samples import X, experiment, metric

PAST = experiment(20_000, share=0).drop(columns="arm")


def test_the_reduction_of_each_set_is_its_share_of_the_variance():
    sets = {"all": X, "one": ["x0"], "useless": ["x2"]}
    plans = optvr.plan(PAST, metric(), covariates=sets, learner="linear")
    found = {plan.covariates: plan.variance_reduction for plan in plans}
    assert found == pytest.approx({"all": 2 / 3, "one": 1 / 3, "useless": 0}, abs=0.02)


@pytest.mark.parametrize("given", [{"effect": 0.1}, {"n": 5000}, {"effect": 0.1, "n": 5000}])
@pytest.mark.parametrize(("suffix", "spread"), [("", 1), ("_unadjusted", np.sqrt(3))])
def test_size_effect_and_power_agree_with_statsmodels(given, suffix, spread):
    (plan,) = optvr.plan(PAST, metric(), covariates=X, learner="linear", treated_share=0.2, **given)
    n, effect, power = (getattr(plan, name + suffix) for name in ("n", "effect", "power"))
    expected = NormalIndPower().power(effect / spread, 0.2 * n, alpha=0.05, ratio=4)
    assert power == pytest.approx(expected, abs=0.015)


def test_aa_finds_the_true_error_and_the_nominal_rate():
    (found,) = optvr.aa(PAST[:2000], metric(), covariates=X, learner="linear", splits=300)
    assert found.false_positive_rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 300))
    assert found.true_error == pytest.approx(np.sqrt(4 / 2000), abs=3 * found.true_error_se)
    assert found.true_error_se == pytest.approx(found.true_error / np.sqrt(2 * 300), rel=0.25)
    assert found.variance_reduction == pytest.approx(2 / 3, abs=3 * found.variance_reduction_se)
