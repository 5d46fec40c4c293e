"""Warnings fire where a result is in doubt, stay quiet where it is not, and are said once."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import optvr
from benchmarks import draws, promises
from benchmarks.designs import DESIGNS
from optvr.report.terminal import concerns
from tests.backends.reference import on
from tests.inference.samples import ARMS, X, assert_tails, experiment, metric

LIFT = metric("mean(y)", "lift")


def said(result):
    return " ".join(result.warnings)


def covers(result, truth):
    return result.ci_lower <= truth <= result.ci_upper


@pytest.mark.parametrize(
    "name",
    [
        "spending, 50% of 5,000 treated, +0%",
        "20 clusters an arm, of size 20 exp(z)",
        "50 clusters an arm, one with half the rows",
        "signed values, baseline 4 errors from 0, lift",
        "30 and 60 events, lift",
        "variance ratio, lognormal with sigma 1",
        "quantile 0.9, spending, at the edge of the zeros",
    ],
)
def test_even_arms_that_cover_seldom_warn(name):
    assert np.mean([bool(result.warnings) for result in DESIGNS[name].runs(range(150))]) <= 0.1


def test_a_denominator_of_amounts_is_not_near_zero():
    results = DESIGNS["skewed: that ratio's difference"].runs(range(50))
    assert not any("near zero" in said(result) for result in results)


def test_an_effect_that_varies_with_a_skewed_covariate_is_warned_of():
    results = DESIGNS["20 geos, the difference of a lift of 5%"].runs(range(100))
    assert np.mean(["varies with the covariates" in said(result) for result in results]) > 0.5


@pytest.mark.parametrize("design", [{}, {"cluster": "shop"}], ids=str)
def test_a_dominant_unit_is_named_with_its_share_and_a_remedy(design):
    data = experiment(2000).eval("shop = 2 * (index // 4) + arm")
    data.loc[data.arm.idxmax(), "y"] = 1e5
    result = LIFT.estimate(data, **ARMS, **design, covariates=X)
    assert "`y` is dominated by one" in said(result) and "`cap`" in said(result)
    assert "100% of the variance" in said(result) or "cluster" in design
    assert result.effect > 5 and covers(result, 0.05)


def test_a_large_unit_that_a_covariate_predicts_is_no_doubt():
    data = pd.DataFrame(draws.lognormal_sizes(400, 0.5, 0.5, np.random.default_rng(0)))
    data.loc[0, ["x", "y"]] = 60 * data.x.mean()
    assert "dominated" in said(LIFT.estimate(data, **ARMS))
    assert "dominated" not in said(LIFT.estimate(data, **ARMS, covariates="x"))


@pytest.mark.parametrize("statistic", ["median(o.amount)", "sum(o.sum(amount)) / sum(o.count())"])
def test_one_user_with_most_of_the_events_makes_no_false_effect(statistic):
    rng, users = np.random.default_rng(0), np.arange(2000)
    exposures = pd.DataFrame({"user": users, "arm": users % 2, "t": pd.Timestamp("2024-03-01")})
    amounts = np.append(rng.uniform(20, 80, 2000), rng.uniform(1, 10, 5000))
    orders = pd.DataFrame({"user": np.append(users, [1] * 5000), "amount": amounts})
    logs = {
        "unit": "user",
        "time": "t",
        "events": {"o": orders.assign(t=pd.Timestamp("2024-03-02"))},
    }
    result = optvr.analyze(exposures, statistic, **ARMS, **logs)[0]
    assert result.effect < -0.7 and covers(result, 0) and result.pvalue > 0.05
    assert "dominated by one unit" in said(result)


def divergence(categories, formula="{a} * log({a} / {b})"):
    responses = {f"p{k}": f"page == {k}" for k in range(categories)}
    f = " + ".join(formula.format(a=f"mu1.{name}", b=f"mu0.{name}") for name in responses)
    return optvr.compile_metric({"responses": responses, "f": f, "positive": list(responses)})


@pytest.mark.parametrize(
    ("categories", "formula"), [(20, "{a} * log({a} / {b})"), (4, "{a} ** 2 / {b} - 1 / 4")]
)
def test_a_divergence_has_no_pvalue_and_its_interval_holds_no_effect(categories, formula):
    rng, rows = np.random.default_rng(0), np.arange(100_000)
    data = pd.DataFrame(
        {"arm": rows % 2, "run": rows // 2000, "page": rng.integers(categories, size=100_000)}
    )
    results = optvr.analyze(
        data, divergence(categories, formula), **ARMS, by="run", correction="holm"
    )
    assert all(r.pvalue is None and "There is no p-value" in said(r) for r in results)
    assert np.mean([covers(result, 0) for result in results]) >= 0.95
    assert "not tested" in str(results)


def test_shares_that_do_not_sum_to_1_keep_their_pvalue():
    data = experiment(20_000).eval("page = index % 10")
    assert divergence(3).estimate(data, **ARMS).pvalue > 0.001


@pytest.mark.parametrize(
    ("alternative", "sign", "verdict"), [("less", 1, "loss"), ("greater", -1, "win")]
)
@pytest.mark.parametrize("options", [{}, {"correction": "holm"}, {"always_valid": True}], ids=str)
def test_a_one_sided_test_shows_a_plain_change_on_its_other_side(
    alternative, sign, verdict, options
):
    data, tickets = (
        experiment().eval(f"y = y + {sign} * 3 * arm"),
        {"statistic": "mean(y)", "better": "lower"},
    )
    results = optvr.analyze(data, tickets, **ARMS, alternative=alternative, **options)
    both = optvr.analyze(data, tickets, **ARMS, **options)[0]
    assert results[0].pvalue > 0.5 and f"two-sided p = {both.pvalue:.2g}" in said(results[0])
    assert results[0].ci_lower_two_sided == pytest.approx(both.ci_lower)
    for text in (str(results), results.to_markdown(), results.to_html()):
        assert f" {verdict}" in text and "no clear change" not in text


@pytest.mark.parametrize("effect", ["lift", "log_ratio", "difference"])
@pytest.mark.parametrize("statistic", ["mean(y{t})", "mean(y where day == {t})"])
def test_a_trend_says_that_it_is_a_slope(effect, statistic):
    data = experiment(3000).eval("day = 1 + index % 3\ny = y * (1 - 0.1 * day * arm)")
    spec = {"name": "m", "statistic": statistic, "effect": effect, "trend": {"times": [1, 2, 3]}}
    results = optvr.analyze(data.assign(y1=data.y, y2=data.y, y3=data.z), spec, **ARMS)
    assert "m (slope)" in str(results) and "m (lift)" not in str(results)
    assert "slope" in results.to_markdown() and "slope" in results.to_html()
    shown = results._overview().rows[0].interval
    assert shown.effect == results[0].effect


def test_a_nearly_perfect_predictor_is_a_warning_with_both_readings():
    geos = draws.lognormal_sizes(40, 1, 0.02, np.random.default_rng(0), 0.05)
    leaked = experiment(3000).eval("x = 0.92 * y + 0.02 * z - 0.46 * arm")
    curved = pd.DataFrame(draws.lognormal_sizes(3000, 1, 0.02, np.random.default_rng(0))).eval(
        "x = log(x)"
    )
    for data in (geos, leaked):
        results = optvr.analyze(data, LIFT, **ARMS, covariates="x")
        assert "result stands" in said(results[0]) and "read the unadjusted" in said(results[0])
        assert "ALARM" not in str(results)
    assert "ALARM" not in str(optvr.analyze(curved, LIFT, **ARMS, covariates="x"))


WEIGHTED = {"name": "m", "statistic": "sum(w * y) / sum(w)", "effect": "difference"}


def weighted():
    return experiment(3000).eval("w = exp(x0 / 2)")


def test_a_fixed_column_may_be_a_covariate():
    with pytest.raises(optvr.DataError, match=r"`fixed: \[w\]`"):
        optvr.analyze(weighted(), WEIGHTED, **ARMS, covariates="w")
    fixed = optvr.compile_metric({**WEIGHTED, "fixed": ["w"]})
    result = fixed.estimate(weighted(), **ARMS, covariates="w")
    copied = optvr.analyze(weighted().eval("copy = w"), WEIGHTED, **ARMS, covariates="copy")[0]
    assert (result.effect, result.std_error, result.warnings) == (
        copied.effect,
        copied.std_error,
        (),
    )
    renamed = fixed.bind(w="weight").estimate(
        weighted().eval("weight = w"), **ARMS, covariates="weight"
    )
    assert renamed.effect == result.effect


@on("parquet", "postgres")
@pytest.mark.parametrize("statistic", ["sum(w * y) / sum(w)", "mean(y / w)", "mean(y where w > 1)"])
def test_a_fixed_column_is_checked_for_balance(engine, statistic):
    spec = {"statistic": statistic, "fixed": ["w"]}
    for frame, is_alarm in (
        (weighted()[:600], False),
        (weighted()[:600].eval("w = w + arm / 2"), True),
    ):
        data, options = engine(frame)
        results = optvr.analyze(data, spec, **ARMS, **options)
        (check,) = (check for check in results.checks if check.name == "covariate_balance")
        assert (check.status == "alarm") == ("is listed as fixed" in said(results[0])) == is_alarm


@pytest.mark.parametrize(
    ("fixed", "words"), [(["ww"], "Did you mean"), (["w", "y"], "can have no effect")]
)
def test_a_mistaken_fixed_column_is_refused(fixed, words):
    with pytest.raises(optvr.SpecError, match=words):
        optvr.compile_metric({**WEIGHTED, "fixed": fixed})


def test_one_cause_over_forty_metrics_is_said_once():
    data = experiment(2000).eval("x1 = x1 + arm\ncopy = 2 * y\npart = (index < 2) * 1")
    metrics = {f"m{k}": metric(f"mean(y + {k})") for k in range(40)}
    results = optvr.analyze(
        data, metrics, **ARMS, covariates=["x1", "copy"], learner="linear", by="part"
    )
    stderr = "\n".join(concerns(results, ()))
    assert [check.name for check in results.checks].count("covariate_leakage") == 1
    for text in (str(results), results.to_markdown(), results.to_html(), stderr):
        text = " ".join(text.split())
        assert text.count("cannot be estimated") == 1
        assert 1 <= text.count("the treatment changed it") <= 3
        assert 1 <= text.count("give the outcome exactly") <= 3
    assert all(result.warnings or result.reason for result in results)


def ramp_up():
    return pd.DataFrame(draws.ramp_up(np.random.default_rng(0)))


def test_wasteful_weights_name_the_option_and_its_gain():
    by_size, by_precision = (
        metric().estimate(ramp_up(), **ARMS, strata="block", strata_weights=weights)
        for weights in ("size", "precision")
    )
    precisions = np.array([60 * 5940, 3000 * 3000]) / 6000
    gain = np.sqrt((0.25 / precisions).sum() * precisions.sum())
    assert 'strata_weights="precision"' in said(by_size) and f"{gain:.1f} times" in said(by_size)
    assert "few events" in said(by_size) and not by_precision.warnings


def test_an_arms_size_is_its_effective_one():
    data = experiment(4000).eval("block = index % 2\narm = arm * (block + (index < 12) > 0)")
    assert "are worth only" in said(metric().estimate(data, **ARMS, strata="block"))


def test_always_valid_gives_no_interval_until_there_are_events():
    rows = np.arange(20_000)
    data = pd.DataFrame({"arm": rows % 10 // 9, "y": rows % 101 == 0})
    early, late = (
        optvr.analyze(data[:n], metric(), **ARMS, always_valid=True)[0] for n in (8000, 12_000)
    )
    assert "too few events so far" in early.reason and early.ci_lower is None and covers(late, 0)


def test_always_valid_holds_at_every_look_on_rare_events():
    assert np.mean([promises.sequence_misses(seed) for seed in range(2)]) <= 0.05


def test_holms_intervals_hold_jointly():
    """Ten segments, each with an effect of one standard deviation."""
    assert (
        stats.binomtest(sum(promises.holm_misses(0)), promises.BATCH, 0.05, "greater").pvalue > 0.01
    )


def rare_failures(seed, rows=4000):
    rng, arm = np.random.default_rng(seed), (np.arange(rows) < rows / 10) * 1
    requests = 1 + rng.poisson(3, rows)
    return pd.DataFrame({"arm": arm, "z": requests, "y": requests - (rng.random(rows) < 0.006)})


def rare_in_clusters(seed):
    users = np.repeat(np.arange(1000), 4)
    y = np.random.default_rng(seed).random(4000) < 0.006
    return pd.DataFrame({"arm": (users < 100) * 1, "shop": users + 1000 * seed, "y": y})


@pytest.mark.parametrize(
    ("draw", "spec", "options"),
    [
        (rare_failures, ("mean(y) / mean(z)", "lift"), {}),
        (rare_in_clusters, (), {"cluster": "shop"}),
    ],
    ids=["failures", "clusters"],
)
def test_a_small_arm_that_has_had_no_event_is_no_false_effect(draw, spec, options):
    """It expects 2.4, and so has none in one run of eleven."""
    data = pd.concat([draw(seed).assign(run=seed) for seed in range(400)])
    results = optvr.analyze(data, metric(*spec), **ARMS, by="run", **options)
    assert_tails(results, 0)
    lacking = [result for result in results if result.statistic_treatment % 1 < 1e-12]
    assert len(lacking) > 20 and all("few events" in said(result) for result in lacking)


def test_a_few_bots_are_warned_of_as_one_is():
    data = experiment(2000).assign(z=1 + np.arange(2000) % 3).eval("y = 50 * z + x0")
    data.loc[data.index[data.arm == 1][:2], ["y", "z"]] = 25_000, 5000
    assert "a few huge units" in said(metric("mean(y) / mean(z)").estimate(data, **ARMS))


def test_a_treatment_with_no_event_is_said_to_be_that():
    data = {"arm": np.repeat([0, 1], 1000), "y": np.arange(2000) < 100}
    lift, difference = optvr.analyze(data, [LIFT, metric()], **ARMS)
    assert "-100%" in lift.reason and difference.pvalue < 1e-10


def test_weights_with_no_strata_are_not_ignored_in_silence():
    assert "no effect without" in said(
        LIFT.estimate(experiment(), **ARMS, strata_weights="precision")
    )
