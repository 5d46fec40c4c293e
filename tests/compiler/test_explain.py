"""The derivation reads as the paper writes it."""

import json

import pytest
from click.testing import CliRunner

import optvr
from optvr.cli import cli

PAPER = {
    "difference": {
        "f": "mu1 - mu0",
        "h": "(mu1 - g1) - (mu0 - g0)",
        "constraint": "mu_g = (1 - gamma)*mu1 + gamma*mu0",
        "target": {"treatment": "y", "control": "y"},
    },
    "lift": {
        "f": "mu1/mu0 - 1",
        "v_b": {"y": "-mu1/mu0**2"},
        "mu_g": "1",
        "target": {"treatment": "y/mu1", "control": "y/mu0"},
    },
    "ratio_of_ratios": {
        "mu_g": "0",
        "target": {"treatment": "y/mu1.y - z/mu1.z", "control": "y/mu0.y - z/mu0.z"},
    },
    "log_variance_ratio": {
        "f": "log(mu1.y2 - mu1.y**2) - log(mu0.y2 - mu0.y**2)",
        "h": "f - g1 + g0",
        "v_a": {"y": "-2*mu1.y/(mu1.y2 - mu1.y**2)", "y2": "1/(mu1.y2 - mu1.y**2)"},
        "target": {
            "treatment": "(y2 - 2*mu1.y*y)/(mu1.y2 - mu1.y**2)",
            "control": "(y2 - 2*mu0.y*y)/(mu0.y2 - mu0.y**2)",
        },
    },
    # Not in the paper: the slope of the log odds is 1 / (p (1 - p)).
    "odds_ratio": {
        "target": {"treatment": "y/(mu1*(1 - mu1))", "control": "y/(mu0*(1 - mu0))"},
        "mu_g": "(1 - gamma)/(1 - mu1) + gamma/(1 - mu0)",
    },
}


@pytest.mark.parametrize("name", PAPER)
def test_the_forms_are_the_papers(name):
    run = CliRunner().invoke(cli, ["explain", f"builtin:{name}", "--format", "json"])
    (shown,) = json.loads(run.stdout)["metrics"]
    assert {key: shown[key] for key in PAPER[name]} == PAPER[name]


def test_every_shipped_f_reads_back_as_the_same_function():
    for metric in optvr.load_metrics("builtin").values():
        again = optvr.compile_metric(
            metric.explain().to_dict()["f"], responses=list(metric.responses)
        )
        assert (again.f - metric.f).expand() == 0


def test_a_notebook_gets_latex():
    latex = optvr.compile_metric("mu1 - mu0", name="a_b & c").explain()._repr_latex_()
    assert r"f &= \mu_{1} - \mu_{0}" in latex
    assert r"\text{a\_b \& c}" in latex
