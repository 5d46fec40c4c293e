"""`optvr plan`. The oracle is the textbook sample size for a difference of two means."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

from optvr.cli import cli


@pytest.fixture
def past(tmp_path):
    """x explains half of y's variance, and `noise` none."""
    x, noise, error = np.random.default_rng(0).normal(size=(3, 4000))
    frame = pd.DataFrame({"x": x, "noise": noise, "y": 10 + x + error})
    frame.to_csv(tmp_path / "past.csv", index=False)
    return frame


def plan(folder, flags):
    call = ["plan", str(folder / "past.csv"), "--metrics", "builtin:difference", *flags.split()]
    return CliRunner().invoke(cli, [*call, "--learner", "linear"], catch_exceptions=False)


def test_each_set_of_covariates_gets_a_sample_size(past, tmp_path):
    run = plan(
        tmp_path, "--effect 10% --power 0.9 --covariates x,noise --covariates noise --format json"
    )
    useful, useless = json.loads(run.stdout)["results"]
    textbook = 4 * past.y.var() * (stats.norm.ppf([0.975, 0.9]).sum() / 0.1) ** 2
    assert useful["n_unadjusted"] == pytest.approx(textbook, rel=0.01)
    assert useful["n"] == pytest.approx(textbook / 2, rel=0.08)
    assert useless["n"] == pytest.approx(textbook, rel=0.02)


def test_the_table_names_the_set_and_shows_both_figures(past, tmp_path):
    shown = " ".join(plan(tmp_path, "--n 5000 --covariates x").stdout.split())
    assert "adjusted unadjusted difference (covariates: x)" in shown
    assert "units 5,000 5,000" in shown


def test_an_effect_must_be_a_number(past, tmp_path):
    run = plan(tmp_path, "--effect big")
    assert run.exit_code == 2 and "'big' is not a number" in run.stderr
