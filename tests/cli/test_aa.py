"""`optvr aa`. The oracle is the textbook standard error of a difference of two means."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from optvr.cli import cli


@pytest.fixture
def aa(tmp_path):
    """Runs the command on 400 control rows of variance 1, and 400 wild treated ones."""
    y = np.random.default_rng(0).normal(size=400)
    y = (y - y.mean()) / y.std(ddof=1)
    frame = pd.DataFrame({"arm": np.repeat([0, 1], 400), "y": np.r_[y, 100 * y]})
    frame.to_csv(tmp_path / "data.csv", index=False)
    call = ["aa", str(tmp_path / "data.csv"), "--metrics", "builtin:difference", "--splits", "40"]
    return lambda flags: CliRunner().invoke(cli, [*call, *flags.split()], catch_exceptions=False)


def test_only_the_control_rows_are_split(aa):
    (record,) = json.loads(aa("--variant arm --control 0 --format json").stdout)["results"]
    assert record["splits"] == 40
    assert record["claimed_error"] == pytest.approx(np.sqrt(1 / 200 + 1 / 200), rel=0.02)


def test_the_table_gives_monte_carlo_errors(aa):
    line = next(line for line in aa("").stdout.splitlines() if "false positive rate" in line)
    assert "% +/- " in line


def test_variant_needs_control(aa):
    run = aa("--variant arm")
    assert run.exit_code == 2 and "together" in run.stderr
