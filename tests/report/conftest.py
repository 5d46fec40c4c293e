import math

import pytest

import optvr
from optvr.inference.result import Check
from optvr.results import Result, Results

HOSTILE = '<img src=x onerror="alert(1)">[bold red]\x1b[31m'


def _result(effect=0.04, error=0.01, plain_error=0.02, **fields):
    """A result made by hand, with intervals of two standard errors each way."""
    figures = {
        "metric": "spend",
        "variant": "B",
        "control": "A",
        "effect": effect,
        "std_error": error,
        "ci_lower": effect - 2 * error,
        "ci_upper": effect + 2 * error,
        "pvalue": math.erfc(abs(effect) / error / math.sqrt(2)),
        "effect_unadjusted": effect,
        "std_error_unadjusted": plain_error,
        "ci_lower_unadjusted": effect - 2 * plain_error,
        "ci_upper_unadjusted": effect + 2 * plain_error,
        "variance_reduction": 1 - (error / plain_error) ** 2,
        "n_control": 12_000,
        "n_treatment": 11_950,
        "statistic_control": 25.0,
        "statistic_treatment": 26.0,
        "statistic_control_adjusted": 25.0,
        "statistic_treatment_adjusted": 25.0 * (1 + effect),
        "null_value": 0.0,
    }
    return Result(**figures | fields)


@pytest.fixture(scope="session")
def result():
    return _result


@pytest.fixture(scope="session")
def lift():
    spec = {"name": "spend", "statistic": "mean(spend)", "effect": "lift"}
    return optvr.compile_metric(spec | {"description": "Spend <b>per</b> user."})


@pytest.fixture(scope="session")
def awkward(lift):
    """Segments, hostile and long labels, a reason, a warning, an open interval and an alarm."""
    web, phone = {"channel": "Web"}, {"channel": None}
    rows = [
        _result(0.09, segment=web, pvalue_adjusted=6.8e-19),
        _result(
            -0.01, variant=HOSTILE, segment=web, pvalue_adjusted=0.32, warnings=("Few events.",)
        ),
        _result(variant="=1+1", segment=phone, ci_upper=math.inf, ci_upper_unadjusted=math.inf),
        Result(
            metric="spend",
            variant="a very long arm name " * 6 + "end",
            control="A",
            segment=phone,
            n_control=12_000,
            n_treatment=1,
            reason="This arm has 1 unit, and a variance needs 2.",
        ),
    ]
    checks = [
        Check(name="sample_ratio", status="alarm", message="Arm <B> is too small.", pvalue=1e-9),
        Check(name="covariate_balance", status="ok", message="No covariate differs.", pvalue=0.4),
    ]
    return Results(rows, checks, {"spend": lift}, "holm")
