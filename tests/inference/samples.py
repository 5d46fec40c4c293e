"""Small simulated experiments, and the metrics that the tests share."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import optvr

ARMS = {"variant": "arm", "control": 0}
X = ["x0", "x1", "x2"]


@cache
def metric(statistic="mean(y)", effect="difference", h=None):
    return optvr.compile_metric({"statistic": statistic, "effect": effect}, h)


def experiment(rows=2000, share=0.5, seed=0):
    """`y` has a true difference of 0.5, of whose variance a line in X explains 2/3."""
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=(3, rows)), (rng.random(rows) < share).astype(int)
    y = 10 + x[0] + x[1] + 0.5 * arm + rng.normal(size=rows)
    z = 20 + 2 * x[0] - x[2] + rng.normal(size=rows)
    return pd.DataFrame({"arm": arm, "y": y, "z": z, **dict(zip(X, x, strict=True))})


def figures(result):
    return result.effect, result.std_error


def by_arm(data, column):
    """The treated rows' values, then the control's."""
    return [data[column][data.arm == arm] for arm in (1, 0)]


def assert_covers(results, truth):
    """Within three Monte Carlo standard errors of 95%."""
    covered = np.mean([result.ci_lower <= truth <= result.ci_upper for result in results])
    assert covered == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / len(results)))


def assert_tails(results, truth):
    """At most 3.5% on each side, allowing two Monte Carlo standard errors."""
    most = 0.035 + 2 * np.sqrt(0.035 / len(results))
    assert not any(result.reason for result in results)
    assert np.mean([result.ci_upper < truth for result in results]) <= most
    assert np.mean([result.ci_lower > truth for result in results]) <= most
