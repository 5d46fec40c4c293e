"""Where an engine's own rules would stop a run or change a result. The reference is memory."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import optvr
from tests.backends.reference import WAREHOUSES, experiment, on, to_arrow
from tests.backends.test_agreement import analyze, assert_agrees

FRAME = experiment(120)[["user", "arm", "x", "spend"]]
DESIGN = {"variant": "arm", "unit": "user"}


@pytest.mark.slow
def test_more_sums_than_bigquery_has_columns(bigquery):
    """100 metrics on 77 features need 10,146 columns. One arm lacks a metric in every row."""
    names = [*(f"x{j}" for j in range(77)), *(f"y{j}" for j in range(100))]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 177)), columns=names)
    frame = frame.assign(arm=["NA", "b", "unused"] * 8, user=range(24))
    frame.loc[frame.arm == "unused", "y0"] = None
    bigquery.load("wide", to_arrow(frame))
    mean = optvr.compile_metric({"statistic": "mean(y)", "effect": "difference"})
    options = {**DESIGN, "covariates": names[:77], "treatment": "b", "folds": 2}
    options["metrics"] = [mean.bind(y=name, name=name) for name in names[77:]]
    assert_agrees(analyze(bigquery, table="wide", **options), analyze(frame, **options))


@on(*WAREHOUSES, "spark")
def test_text_that_a_driver_would_rewrite(engine):
    levels = ["100%%", "100%", "${x}", "${spark.app.name}", "%(a)s", "a\\b"] * 20
    frame = FRAME.assign(offer=levels, spend=FRAME.spend + np.arange(120) % 6)
    data, table = engine(frame := frame.rename(columns={"x": "5%% ${x}"}))
    metrics = ["mean(spend)", 'mean(spend * (offer in ("100%%", "${x}")))']
    options = {**DESIGN, "metrics": metrics, "covariates": ["offer", "5%% ${x}"]}
    assert_agrees(analyze(data, **table, **options), analyze(frame, **options))


def test_snowflake_finds_names_as_they_were_typed(snowflake):
    frame = FRAME.drop(columns="arm").assign(testGroup=np.resize(["NA", "b"], len(FRAME)))
    snowflake.load("Exp", to_arrow(frame))
    snowflake.load("Quoted", to_arrow(frame), quoted=True)
    options = {"metrics": "mean(spend)", "variant": "testGroup"}
    expected = analyze(frame, **options)
    for table in ("Analytics.Public.Exp", "exp", "public.Quoted", '"Quoted"'):
        assert_agrees(analyze(snowflake, table=table, **options), expected)
    for more in ({"table": "Analytics.Public.Exp"}, {"table": '"Quoted"', "data": snowflake}):
        query = optvr.sql(**options, **more, dialect="snowflake")
        assert_agrees(
            analyze(snowflake.cursor().execute(query).fetch_pandas_all(), **options), expected
        )


ODD_TEXTS = {
    "a hash": ["3e512", "a41f9", "77b0c"] * 40,
    "a huge number": ["3e512", *map(str, range(119))],
    "a tiny number": ["3e-512", *map(str, range(119))],
    "no date": ["0000-00-00", *(f"2024-01-{1 + day % 28:02}" for day in range(119))],
    "no such day": ["2024-02-30", *(f"2024-01-{1 + day % 28:02}" for day in range(119))],
    "a category": ["2024-02-30", "0000-00-00", "soon", "never", "later"] * 24,
}


@on("postgres")
@pytest.mark.parametrize("case", ODD_TEXTS)
def test_odd_text_is_read_as_in_memory_or_refused_by_name(engine, case):
    data, table = engine(frame := FRAME.assign(odd=ODD_TEXTS[case]))
    options = {**DESIGN, "metrics": "mean(spend)", "covariates": ["x", "odd"]}
    try:
        expected = analyze(frame, **options)
    except optvr.DataError:
        with pytest.raises(optvr.DataError, match=r"[`']odd[`']"):
            analyze(data, **table, **options)
    else:
        assert_agrees(analyze(data, **table, **options), expected)


@on("postgres", "bigquery")
def test_a_tiny_number_is_no_error_and_a_huge_one_is_named(engine):
    tiny = FRAME.assign(
        **{n: FRAME[n].abs().mask(FRAME.index == 5, 1e-170) for n in ("x", "spend")}
    )
    metrics = [
        "mean(spend)",
        "var(spend)",
        "mean(spend * x)",
        "mean(spend ** 2)",
        "mean(log(spend))",
    ]
    data, table = engine(tiny)
    options = {**DESIGN, "metrics": metrics, "covariates": "x"}
    assert_agrees(analyze(data, **table, **options), analyze(tiny, **options))
    data, table = engine(FRAME.assign(x=FRAME.x.mask(FRAME.index == 5, 1e200)))
    with pytest.raises(optvr.DataError, match="`x` are too large"):
        analyze(data, **table, **options | {"metrics": "mean(spend)"})


@on("bigquery")
def test_floats_may_be_clusters_and_strata(engine):
    """BigQuery partitions no window by a float."""
    frame = FRAME.assign(region=FRAME.index % 2 / 2, arm=["NA", "NA", "b", "b"] * 30)
    data, table = engine(pa.Table.from_pandas(frame))
    options = {**DESIGN, "metrics": "median(spend)", "strata": "region", "covariates": "x"}
    assert_agrees(analyze(data, **table, **options), analyze(frame, **options))
