"""Caps, against values worked out by hand and NumPy."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import optvr
from benchmarks.draws import lognormal_sizes
from tests.inference.samples import ARMS, by_arm, experiment, figures, metric

MOSTLY_ZEROS = pd.DataFrame({"arm": np.arange(1000) % 2, "y": [0] * 995 + [10, 20, 30, 40, 1000]})


def test_one_threshold_serves_all_the_arms():
    data = experiment().assign(arm=lambda d: d.arm + (d.x0 > 1.5) * (2 - d.arm))
    top = np.quantile(data.y, 0.9, method="inverted_cdf")
    results = optvr.analyze(data, metric("mean(cap(y, 0.9))"), **ARMS)
    treated, control = (values.clip(upper=top).mean() for values in by_arm(data, "y"))
    assert results[0].effect == pytest.approx(treated - control)
    for (cap,) in (result.caps for result in results):
        assert (cap["upper"], cap["units"], cap["held_down"]) == (top, 2000, 200)
    assert f"held down to {top:.10g} in 200 of 2,000 units" in " ".join(str(results).split())
    assert json.loads(pd.read_csv(io.StringIO(results.to_csv())).caps[0]) == cap


def test_a_cap_of_zero_is_explained():
    (result,) = optvr.analyze(MOSTLY_ZEROS, "mean(cap(y, 0.8))", **ARMS)
    assert "The cap of `y` is 0" in result.reason
    assert "nonzero=true" in result.reason


def test_a_cap_among_values_that_are_not_zero():
    result = metric("mean(cap(y, 0.8, nonzero=true))").estimate(MOSTLY_ZEROS, **ARMS)
    assert (result.caps[0]["upper"], result.caps[0]["held_down"]) == (40, 1)
    assert (result.statistic_control + result.statistic_treatment) / 2 == pytest.approx(0.14)


def test_a_cap_hides_no_infinite_value():
    data = experiment().assign(y=lambda d: d.y.mask(d.index == 7, np.inf))
    with pytest.raises(optvr.DataError, match=r"missing|infinite"):
        metric("mean(cap(y, 0.9))").estimate(data, **ARMS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "effect", "options"),
    [
        ("mean(cap(y, 0.9))", "difference", {}),
        ("mean(cap(y, 0.9))", "difference", {"covariates": "x"}),
        ("mean(cap(y, 0.9))", "lift", {"covariates": "x", "cluster": "shop"}),
        ("mean(cap(y, 0.95, lower=0.2) where kept)", "difference", {"covariates": "x"}),
        ("var(cap(y, 0.9))", "difference", {}),
    ],
)
def test_the_standard_error_has_the_thresholds_error(statistic, effect, options):
    """Against the spread of the estimates. The treatment doubles y, so the cap moves the effect."""
    results = []
    for seed in range(250):
        data = pd.DataFrame(lognormal_sizes(800, 1, 0.2, np.random.default_rng(seed), 1))
        data = data.assign(shop=data.index // 2, kept=data.index % 4 > 0)
        results.append(
            metric(statistic, effect).estimate(data, **ARMS, learner="linear", **options)
        )
    claimed = np.sqrt(np.mean([result.std_error**2 for result in results]))
    assert claimed == pytest.approx(np.std([result.effect for result in results]), rel=0.1)


@pytest.mark.parametrize("engine", ["auto", "duckdb"])
@pytest.mark.parametrize("condition", ["", " where amount > 900"])
def test_a_cap_on_events_has_the_error_of_that_cap_on_clustered_rows(engine, condition):
    """Every user has two orders, so the mean of their sum is twice that of an order."""
    rows = pd.DataFrame(lognormal_sizes(1200, 1, 0.2, np.random.default_rng(0), 1))
    orders = rows.assign(user=rows.index // 2, amount=rows.y, t=pd.Timestamp("2024-03-02"))
    exposures = orders[["user", "arm"]].drop_duplicates().assign(t=pd.Timestamp("2024-03-01"))
    logs = {
        "unit": "user",
        "time": "t",
        "events": {"o": orders},
        "history": "none",
        "engine": engine,
    }
    of_events = metric(f"mean(o.sum(cap(amount, 0.8){condition}))").estimate(
        exposures, **ARMS, **logs
    )
    of_rows = "mean(cap(amount, 0.8))"
    if condition:
        of_rows = f"mean(cap(amount, 0.8){condition}) * mean(amount > 900)"
    expected = metric(of_rows).estimate(orders, **ARMS, cluster="user")
    assert figures(of_events) == pytest.approx(2 * np.array(figures(expected)), rel=1e-6)
    fixed = metric(of_rows.replace("cap(amount, 0.8)", f"min(amount, {expected.caps[0]['upper']})"))
    assert expected.std_error > 1.02 * fixed.estimate(orders, **ARMS, cluster="user").std_error
