"""Every command opens data one way, and none repeats a password."""

import socket
import traceback
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from click.testing import CliRunner

import optvr
from optvr.cli import cli
from tests.backends.reference import experiment, on

SECRET = "hunter2secret"
METRIC = optvr.compile_metric({"name": "m", "statistic": "mean(spend)", "effect": "lift"})
ARMS = {"variant": "arm", "control": "NA", "treatment": "b"}
CALLS = {
    "analyze": lambda data, **more: optvr.analyze(data, METRIC, **ARMS, **more)[0].effect,
    "estimate": lambda data, **more: METRIC.estimate(data, **ARMS, **more).effect,
    "target": lambda data, **more: np.nanmax(METRIC.target(data, **ARMS, **more)),
    "plan": lambda data, **more: optvr.plan(data, METRIC, unit="user", **more)[0].effect,
    "aa": lambda data, **more: optvr.aa(data, METRIC, splits=3, unit="user", **more)[0].true_error,
}
FORMS = [
    "postgresql://me:{secret}@127.0.0.1:{port}/db",
    "postgres+psycopg://me:a@{secret}@127.0.0.1:{port}/db",
    "postgresql://me:a/{secret}@127.0.0.1:{port}/db",
    "postgresql://127.0.0.1:{port}/db?user=me&password={secret}",
    "host=127.0.0.1 port={port} user=me password={secret}",
    "host=127.0.0.1 port={port} password='a {secret}",
    "jdbc:postgresql://127.0.0.1:{port}/db?user=me&password={secret}",
    "jdbc:sqlserver://127.0.0.1:{port};user=me;password={secret}",
    "mysql://me:{secret}@127.0.0.1:{port}/db",
    "me:{secret}@127.0.0.1:{port}/db",
]


@pytest.fixture(params=FORMS)
def address(request):
    """Of a port that this test holds, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield request.param.format(secret=SECRET, port=held.getsockname()[1])


def test_no_error_holds_a_password(address):
    calls = [
        *CALLS.values(),
        lambda data, **_: optvr.sql(METRIC, table="t", variant="a", data=data),
    ]
    for data in (address, Path(address), [address], ["a.csv", Path(address)]):
        for call in calls:
            for options in ({}, {"table": "units"}):
                with pytest.raises(optvr.DataError) as caught:
                    call(data, **options)
                assert SECRET not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(optvr.SpecError) as caught:
        optvr.analyze(METRIC, address, **ARMS)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize(
    "line",
    [
        "analyze ADDRESS --metrics builtin:lift --variant arm --control a --table units",
        "analyze ADDRESS ADDRESS --metrics builtin:lift --variant arm --control a",
        "analyze a.csv --metrics ADDRESS --variant arm --control a",
        "plan ADDRESS --metrics builtin:lift",
        "aa ADDRESS --metrics builtin:lift --table units",
        "check builtin:lift --data ADDRESS --table units --format json",
        "check ADDRESS --format json",
        "sql --metrics builtin:lift --table units --variant arm --data ADDRESS",
        "schema ADDRESS",
        "ADDRESS",
    ],
)
def test_no_command_prints_a_password(address, line):
    run = CliRunner().invoke(cli, [word.replace("ADDRESS", address) for word in line.split()])
    assert isinstance(run.exception, SystemExit) and run.exit_code == 2
    assert SECRET not in run.output


@on("parquet", "csv", "duckdb", "relation", "postgres", "spark")
def test_every_function_takes_what_analyze_takes(engine):
    frame = experiment(300)
    data, options = engine(frame)
    for name, call in CALLS.items():
        assert call(data, **options) == pytest.approx(call(frame), rel=1e-9), name


def test_a_result_from_a_database_holds_no_password(postgres, postgres_url):
    table = postgres[1](experiment(100))
    results = optvr.analyze(postgres_url, METRIC, **ARMS, table=table)
    shown = [results.to_html(), results.to_json(), str(results), str(results.inputs)]
    assert urlsplit(postgres_url).password not in "".join(shown)
    line = ["check", "builtin:lift", "--data", postgres_url, "--table", table]
    assert "no column `y`" in CliRunner().invoke(cli, line).output
