"""Arms, segments, clusters, strata and looks, against SciPy, statsmodels and tea-tasting."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import tea_tasting
from scipy import stats
from statsmodels.stats.multitest import multipletests

import optvr
from tests.inference.samples import ARMS, X, by_arm, experiment, figures, metric


def assert_covers(results, truth):
    """Within three Monte Carlo standard errors of 95%."""
    covered = np.mean([result.ci_lower <= truth <= result.ci_upper for result in results])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / len(results)))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_welchs_test(alternative):
    data = experiment(60, 0.3)
    found = metric().estimate(data, **ARMS, alternative=alternative, alpha=0.1)
    peer = stats.ttest_ind(*by_arm(data, "y"), equal_var=False, alternative=alternative)
    expected = peer.pvalue, *peer.confidence_interval(0.9)
    assert (found.pvalue, found.ci_lower, found.ci_upper) == pytest.approx(expected, rel=1e-9)


def test_a_tiny_pvalue_keeps_its_digits():
    noise = np.tile([-1.0, 1.0], 500_000)
    arm = np.repeat([0, 1], 500_000)
    found = metric().estimate(pd.DataFrame({"arm": arm, "y": noise + 9 * 0.002 * arm}), **ARMS)
    assert found.pvalue == pytest.approx(2 * stats.norm.sf(9), rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("statistic", "peer"),
    [("mean(y)", tea_tasting.Mean("y")), ("mean(y) / mean(z)", tea_tasting.RatioOfMeans("y", "z"))],
)
def test_unadjusted_results_agree_with_tea_tasting(statistic, peer):
    data = experiment(300, 0.2)
    found, theirs = metric(statistic).estimate(data, **ARMS), peer.analyze(data, 0, 1, "arm")
    expected = theirs.effect_size, theirs.effect_size_ci_lower, theirs.effect_size_ci_upper
    assert (found.effect, found.ci_lower, found.ci_upper) == pytest.approx(expected, rel=1e-9)
    assert found.pvalue == pytest.approx(theirs.pvalue, rel=1e-7)


@pytest.mark.parametrize(("correction", "method"), [("holm", "holm"), ("bh", "fdr_bh")])
def test_corrections_over_metrics_and_arms(correction, method):
    data = experiment(600).eval("arm = arm + 2 * (index % 3 == 0)")
    results = optvr.analyze(data, [metric(), metric("mean(z)")], **ARMS, correction=correction)
    assert len(results) == 6
    expected = multipletests([result.pvalue for result in results], method=method)[1]
    np.testing.assert_allclose([result.pvalue_adjusted for result in results], expected)


def test_an_arm_or_a_segment_gets_the_result_of_its_own_rows():
    data = experiment(3000).eval("arm = arm + 2 * (index % 5 == 0)")
    data["city"] = np.where(data.index < 2, "tiny", np.where(data.index % 2, "north", "south"))
    settings = {**ARMS, "covariates": X, "learner": "linear"}
    results = optvr.analyze(data, metric(), **settings, by="city")
    assert len(results) == 9
    for result in results:
        if result.segment["city"] == "tiny":
            assert result.effect is None and result.reason
        else:
            own = data[(data.city == result.segment["city"]) & data.arm.isin([0, result.variant])]
            assert figures(result) == pytest.approx(figures(metric().estimate(own, **settings)))


def clustered(seed, clusters=200):
    rng = np.random.default_rng(seed)
    shop = np.repeat(np.arange(clusters), rng.integers(1, 12, clusters))
    arm, shared, known = (
        (rng.random(clusters) < 0.4)[shop],
        *rng.normal(size=(2, clusters))[:, shop],
    )
    x = known + rng.normal(size=len(shop))
    y = 0.5 * arm + x + shared + rng.normal(size=len(shop))
    return pd.DataFrame({"shop": shop, "arm": arm.astype(int), "x": x, "y": y})


def test_clustered_errors_agree_with_statsmodels():
    data = clustered(0)
    found = metric().estimate(data, **ARMS, cluster="shop")
    fits = [
        smf.ols("y ~ 1", rows).fit(cov_type="cluster", cov_kwds={"groups": rows.shop})
        for _, rows in data.groupby("arm")
    ]
    assert found.std_error == pytest.approx(np.hypot(*(fit.bse.iloc[0] for fit in fits)), rel=1e-9)
    joint = smf.ols("y ~ arm", data).fit(cov_type="cluster", cov_kwds={"groups": data.shop})
    assert figures(found) == pytest.approx((joint.params.arm, joint.bse.arm), rel=0.005)


def test_coverage_with_clusters():
    settings = {**ARMS, "cluster": "shop", "covariates": ["x"], "learner": "linear"}
    assert_covers([metric().estimate(clustered(seed), **settings) for seed in range(400)], 0.5)


def test_folds_keep_a_cluster_together():
    data = clustered(0)
    found = metric().estimate(data, **ARMS, cluster="shop", covariates=["x"], predictions=True)
    assert found.predictions.fold.groupby(data.shop).nunique().max() == 1


@pytest.mark.parametrize(("effect", "truth"), [("difference", 2), ("lift", 2 / 20)])
def test_coverage_with_strata_of_unlike_shares_and_baselines(effect, truth):
    def run(seed):
        rng = np.random.default_rng(seed)
        rich, x = rng.random(1500) < 0.5, rng.normal(size=1500)
        arm = (rng.random(1500) < np.where(rich, 0.5, 0.1)).astype(int)
        y = 10 + 20 * rich + arm * (1 + 2 * rich) + 2 * x + rng.normal(size=1500)
        data = pd.DataFrame({"arm": arm, "rich": rich, "x": x, "y": y})
        settings = {"strata": "rich", "covariates": ["x"], "learner": "linear"}
        return metric("mean(y)", effect).estimate(data, **ARMS, **settings)

    assert_covers([run(seed) for seed in range(400)], truth)


@pytest.mark.slow
def test_always_valid_intervals_hold_over_fifty_looks():
    looks = np.concatenate([np.full(n, n) for n in range(100, 5001, 100)])
    rows = np.concatenate([np.arange(n) for n in range(100, 5001, 100)])

    def ever_misses(seed, **settings):
        data = experiment(5000, seed=seed).iloc[rows].assign(look=looks)
        results = optvr.analyze(data, metric(), **ARMS, by="look", **settings)
        return any(not result.ci_lower <= 0.5 <= result.ci_upper for result in results)

    assert sum(ever_misses(seed, always_valid=True, planned_n=2000) for seed in range(80)) <= 6
    assert sum(ever_misses(seed) for seed in range(40)) > 6  # about 32% for fixed-time intervals


def test_the_always_valid_width_is_the_published_one():
    """The normal-mixture margin of Waudby-Smith et al., with rho tuned for 1,000 units."""
    found = metric().estimate(experiment(3000), **ARMS, always_valid=True, planned_n=1000)
    t, rho2 = 3000, (-2 * np.log(0.05) + np.log(1 - 2 * np.log(0.05))) / 1000
    width = np.sqrt(2 * (t * rho2 + 1) / (t**2 * rho2) * np.log(np.sqrt(t * rho2 + 1) / 0.05))
    assert found.ci_upper - found.effect == pytest.approx(found.std_error * np.sqrt(t) * width)


@pytest.mark.parametrize(
    ("counts", "shares", "status"),
    [
        ([9500, 500], [0.95, 0.05], "ok"),
        ([9400, 600], [0.95, 0.05], "alarm"),
        ([500, 500, 0], [1 / 3] * 3, "alarm"),
        ([520, 480], [0.5, 0.5], "ok"),
    ],
)
def test_sample_ratio_mismatch(counts, shares, status):
    data = experiment(sum(counts)).assign(arm=np.repeat(range(len(counts)), counts))
    checks = optvr.analyze(data, metric(), **ARMS, shares=dict(enumerate(shares))).checks
    (check,) = (check for check in checks if check.name == "sample_ratio")
    expected = stats.chisquare(counts, np.multiply(shares, sum(counts))).pvalue
    assert (check.status, check.pvalue) == (status, pytest.approx(expected, abs=0, rel=1e-9))
