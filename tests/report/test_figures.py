"""Rounding. Expected text is worked out by hand from the rule in each test's name."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from optvr.report.figures import PERCENT, Scale, Unit, pvalue_text, visible

LIFT, DIFFERENCE, RATIO = Scale(PERCENT, 0.0), Scale(Unit(), 0.0), Scale(Unit(), 1.0)


@pytest.mark.parametrize(
    ("scale", "value", "error", "text"),
    [
        (LIFT, 0.04123, 0.011, "+4.1%"),
        (LIFT, 1.1792888, 0.324, "+118%"),
        (DIFFERENCE, -12345.678, 321.0, "-12,346"),
        (DIFFERENCE, 1.234e-9, 2e-10, "+1.23e-09"),
        (DIFFERENCE, 0.0, 0.0, "0"),
        (RATIO, 1.04123, 0.011, "1.041"),
    ],
)
def test_effects_show_the_second_digit_of_their_error(scale, value, error, text):
    assert scale.text(value, error) == text


def test_a_bound_just_past_the_null_is_not_rounded_onto_it():
    assert RATIO.interval(1.0002, 1.4, 0.1) == "1.0002 to 1.40"
    assert LIFT.interval(-0.00003, math.inf, 0.01) == "above -0.003%"


@pytest.mark.parametrize(
    ("pvalue", "text"),
    [(2.26e-19, "2e-19"), (0.0, "<1e-300"), (0.3173, "0.32"), (0.04996, "0.04996"), (1.0, "1.0")],
)
def test_pvalues(pvalue, text):
    assert pvalue_text(pvalue) == text


@given(st.floats(-1e-3, 1e-3).filter(lambda gap: abs(gap) > 1e-6), st.sampled_from([0.01, 0.05]))
def test_a_pvalue_stays_on_its_side_of_alpha(gap, alpha):
    assert (float(pvalue_text(alpha + gap, alpha)) < alpha) == (gap < 0)


@given(st.floats(-1e30, 1e30), st.floats(1e-10, 10), st.sampled_from([LIFT, DIFFERENCE]))
def test_rounding_is_small_beside_the_error(value, share, scale):
    error = max(abs(value), 1e-30) * share
    shown = float(scale.text(value, error).replace(",", "").rstrip("%"))
    assert shown / (100 if scale is LIFT else 1) == pytest.approx(value, abs=error / 19)


@pytest.mark.parametrize(
    ("format", "value", "error", "text"),
    [
        ("percent", 0.005726, 0.001, "0.57%"),
        ("percent", 0.005726, 0.0003, "0.573%"),
        ("$", -1234.56, 4.0, "-$1,234.56"),
        ("€", 1234.56, 40.0, "€1,235"),
        ("ms", 312.44, 2.0, "312.4 ms"),
        (None, 1000.012, 0.02, "1,000.012"),
        (None, 0.25, None, "0.2500"),
    ],
)
def test_values_are_in_their_format_to_the_second_digit_of_their_error(format, value, error, text):
    assert Unit.of(format).text(value, error) == text


def test_only_characters_that_steer_are_spelled_out():
    assert visible("é 👨‍🎨\x1b[2J\n\u202e") == r"é 👨‍🎨\x1b[2J\n\u202e"
