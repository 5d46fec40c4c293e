"""`plan` against closed forms and statsmodels, and `aa` against a simulation's truth."""

import numpy as np
import pytest
from statsmodels.stats.power import NormalIndPower

import optvr
from tests.inference.samples import ARMS, X, experiment, metric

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


DRAWS = {
    "rate": lambda rng, ratio: rng.random(len(ratio)) < 0.05 * ratio,
    "count": lambda rng, ratio: rng.poisson(rng.gamma(2, 0.2, len(ratio)) * ratio),
    "amount": lambda rng, ratio: rng.gamma(2, 1, len(ratio)) * ratio,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "kind", "effect", "ratio", "settings"),
    [
        ("rate", "lift", "20%", 1.2, {}),
        ("rate", "difference", -0.015, 0.7, {"treated_share": 0.25, "alternative": "less"}),
        ("count", "log_ratio", np.log(1.4), 1.4, {"arms": 3}),
        ("amount", "lift", 0.5, 1.5, {}),
    ],
)
def test_the_planned_power_is_the_one_that_analyze_has(outcome, kind, effect, ratio, settings):
    rng, own = np.random.default_rng(0), metric("mean(y)", kind)
    (plan,) = optvr.plan({"y": DRAWS[outcome](rng, np.ones(10**6))}, own, effect=effect, **settings)
    rows = plan.n * 2 // settings.get("arms", 2)
    arm = (np.arange(rows) < settings.get("treated_share", 0.5) * rows).astype(int)
    test = {**ARMS, "alternative": settings.get("alternative", "two-sided")}
    tables = ({"arm": arm, "y": DRAWS[outcome](rng, ratio**arm)} for _ in range(2000))
    power = np.mean([own.estimate(table, **test).pvalue < 0.05 for table in tables])
    assert power == pytest.approx(0.8, abs=0.025)  # The Monte Carlo error is 0.009.


def test_a_lift_on_a_rate_needs_what_the_log_scale_says():
    past, lift = {"y": np.arange(100_000) % 20 == 0}, metric("mean(y)", "lift")
    (plan,) = optvr.plan(past, lift, effect="20%")
    expected = 2 * (0.95 / 0.05 + 0.94 / 0.06) * ((1.96 + 0.8416) / np.log(1.2)) ** 2
    assert plan.n == pytest.approx(expected, rel=0.001)
    assert optvr.plan(past, lift, n=plan.n)[0].effect == pytest.approx(0.2, rel=0.001)
    assert optvr.plan(past, lift, effect=0.2, arms=4)[0].n == pytest.approx(2 * plan.n, abs=2)
    assert optvr.plan(past, lift, n=4)[0].effect == np.inf
    with pytest.raises(optvr.DataError, match="cannot change by 30"):
        optvr.plan(past, lift, effect=30)


def test_several_effects_and_sizes_and_a_lift_as_a_percentage():
    plans = optvr.plan(PAST, metric("mean(y)", "lift"), effect=["1%", 2], n=[100, 1000])
    assert [(p.effect, p.n) for p in plans] == [(0.01, 100), (0.01, 1000), (2, 100), (2, 1000)]
    assert "+1.00%" in str(plans) and "+200%" in plans[2].warnings[0] and not plans[0].warnings


def test_aa_finds_the_true_error_and_the_nominal_rate():
    (found,) = optvr.aa(PAST[:2000], metric(), covariates=X, learner="linear", splits=300)
    assert found.false_positive_rate == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 300))
    assert found.true_error == pytest.approx(np.sqrt(4 / 2000), abs=3 * found.true_error_se)
    assert found.true_error_se == pytest.approx(found.true_error / np.sqrt(2 * 300), rel=0.25)
    assert found.variance_reduction == pytest.approx(2 / 3, abs=3 * found.variance_reduction_se)
