"""Cells to values. Each expected value is what a person reads in the cell."""

import math

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optvr.backends.memory.labels import to_labels
from optvr.core.columns.numerals import parse_numeral
from optvr.core.errors import DataError

NAN = math.nan


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "+2", " 3 ", "1e3", ".5", "4000000000"], [1, 2, 3, 1000, 0.5, 4e9]),
        (["1", "NA", "n/a", "NULL", "", "#N/A", "NaN", "None", "."], [1, *[NAN] * 8]),
        (["inf", "-Infinity", "1,5"], [math.inf, -math.inf, 1.5]),
        (["1,234.5", "1,000", "12,34,567"], [1234.5, 1000, 1234567]),
        (["1.234,5", "1.000", "1,5E-3"], [1234.5, 1000, 0.0015]),
        (["1\u202f234,5", "1'000"], [1234.5, 1000]),
        (["$1,200.00", "-$3", "($4.50)", "7"], [1200, -3, -4.5, 7]),
        (["3,5 €", "\u22122 €", "5-"], [3.5, -2, -5]),
        (["12.5%", "0", "100 %"], [0.125, 0, 1]),
        (["'12", '=""13""', "\uff11\uff14"], [12, 13, 14]),
        (["1.234", "5.678"], [1.234, 5.678]),
        (["TRUE", "false", "", "1"], [1, 0, NAN, 1]),
        (["Yes", "no"], [1, 0]),
        (["t", "f"], [1, 0]),
    ],
)
def test_numbers_and_booleans(column, cells, expected):
    assert column(cells) == pytest.approx(expected, nan_ok=True, rel=1e-15)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1", "2.5", "oops"], "line 4.*'oops' is not a number"),
        (["true", "false", "maybe"], "line 4.*'maybe' is not a yes or no"),
        (["1", "0x10", "1_0", "2", "3"], "line 3.*'0x10' is not a number, and 1 more"),
    ],
)
def test_a_stray_word_does_not_make_numbers_text(column, cells, message):
    with pytest.raises(DataError, match=message):
        column(cells)


@pytest.mark.parametrize(
    "cells", [["NA", "EU", "APAC"], ["NO", "SE"], ["F", "F"], ["a", "b", "3"], ["1.2.3", "1.2.10"]]
)
def test_text_stays_text(column, cells):
    assert column(cells) == cells


def test_categories_keeps_codes_as_text(column):
    assert column(["01", "2", "3+"], categories="y") == ["01", "2", "3+"]


@pytest.mark.parametrize(
    ("cells", "between", "message"),
    [
        (["5", "1,234"], ",", "line 3, column `y`: '1,234' is 1234 with.*1.234 with.*--decimal"),
        (["1.234", "5.678"], ";", "line 2.*--decimal"),
        (["987", "1.234"], "\t", "line 3.*--decimal"),
        (["1.5", "2.5", "3,5"], ",", "line 4.*'3,5' is not a number with '.'"),
        (["5%", "0.07"], ",", "different units"),
        (["$5", "€7"], ",", "different units"),
        (["01/02/2024", "03/04/2024"], ",", "line 2.*day first or month first.*--date-order"),
        (["13/02/2024", "14/02/2024", "02/13/2024"], ",", "line 4.*not a date in the order"),
        (["2024-01-05", "2024-01-06", "soon"], ",", "line 4.*'soon' is not a date"),
    ],
)
def test_two_readings_are_never_guessed_between(column, cells, between, message):
    with pytest.raises(DataError, match=message):
        column(cells, between=between)


def test_the_decimal_mark_comes_from_the_option_or_from_other_used_columns(read, column):
    assert column(["1,234"], decimal="point") == [1234]
    assert column(["1,234"], decimal="comma") == [1.234]
    assert column(["1.234"], decimal="comma") == [1234]
    assert read("arm;n;y\na;1.234;2,5\n", ["n", "y"])["n"].tolist() == [1234]
    assert read("arm;n;y\na;1.234;2.5\n", ["n", "y"])["n"].tolist() == [1.234]


def test_doubt_in_an_unused_column_is_no_obstacle(read):
    assert read("arm;y;day;n\na;1;01/02/2024;1.234\n", ["y"])["y"].tolist() == [1]


@pytest.mark.parametrize(
    ("cells", "options", "first"),
    [
        (["2024-02-01", ""], {}, "2024-02-01"),
        (["2024-02-01T10:00:00+02:00"], {}, "2024-02-01 08:00"),
        (["2024-02-01 10:00:00.5 UTC"], {}, "2024-02-01 10:00:00.5"),
        (["01.02.2024", "25.02.2024"], {}, "2024-02-01"),
        (["2/1/2024 12:30 AM", "2/25/2024 1:00 PM"], {}, "2024-02-01 00:30"),
        (["01/02/24"], {"date_order": "dmy"}, "2024-02-01"),
        (["01/02/24"], {"date_order": "mdy"}, "2024-01-02"),
        (["1-Feb-24", "Feb 2, 2024", "3rd February 2024", "2024/02/04"], {}, "2024-02-01"),
    ],
)
def test_dates(column, cells, options, first):
    assert column(cells, **options)[0] == pytest.approx(
        pd.Timestamp(first).timestamp() / 86400, 1e-15
    )


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0", "1", " 1 "], [0, 1, 1]),
        (["0.0", "1", "1,0"], [0, 1, 1]),
        (["0.5", "1"], [0.5, 1]),
        (["NA", "None", "null"], ["NA", "None", "null"]),
        (["007", "7"], ["007", "7"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1e3", "1000"], ["1e3", "1000"]),
        (["nan", "inf", "1"], ["nan", "inf", "1"]),
        (["9007199254740993", "9007199254740992"], ["9007199254740993", "9007199254740992"]),
        (["e\u0301", "é"], ["é", "é"]),
    ],
)
def test_labels(column, cells, expected):
    assert column(cells, label=True) == expected


def test_only_an_empty_label_is_missing(column):
    assert pd.isna(column(["NA", " ", "b"], label=True)).tolist() == [False, True, False]


def test_ids_rounded_by_a_spreadsheet_are_refused(column):
    with pytest.raises(DataError, match=r"line 3.*spreadsheet has rounded"):
        column(["17", "1.23457E+15"], label=True)


@given(st.sets(st.from_regex(r"-?[0-9]{1,20}", fullmatch=True), min_size=1))
def test_distinct_ids_stay_distinct(ids):
    assert len(set(to_labels(pa.chunked_array([list(ids)]), in_file=True).codes)) == len(ids)


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_amounts_come_back(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_numeral(text).values[marks[1]] == cents / 100


@pytest.mark.parametrize("label", [True, False])
def test_a_no_break_space_makes_no_second_value(column, label):
    assert column(["New\u00a0York", "New York"], label=label) == ["New York"] * 2
