"""`optvr sql`, and its result on the way back through `optvr analyze`."""

import json

import duckdb
import pytest
from click.testing import CliRunner

from optvr.cli import cli
from tests.backends.reference import experiment

DESIGN = ["--variant", "arm", "--unit", "user", "--covariates", "gappy,country,is_new"]
DECLARED = ["--levels", "country=NO,it's,a\\b%", "--type", "is_new=boolean"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.yaml").write_text("{name: spend, statistic: mean(spend), effect: lift}")
    experiment(600).to_parquet("units.parquet")
    with duckdb.connect("shop.duckdb") as connection:
        connection.execute("CREATE TABLE units AS FROM 'units.parquet'")
    return lambda command, *args: CliRunner().invoke(cli, [command, "--metrics", "m.yaml", *args])


def answer(query):
    with duckdb.connect("shop.duckdb", read_only=True) as connection:
        return connection.sql(query).df()


def figures(run, *args):
    done = run("analyze", *args, "--control", "NA", "--learner", "linear", "--format", "json")
    assert done.exit_code == 0, done.output
    return [
        row[key] for row in json.loads(done.stdout)["results"] for key in ("effect", "std_error")
    ]


@pytest.mark.parametrize(
    "known", [DECLARED, ["--data", "shop.duckdb"], ["--data", "units.parquet"]]
)
def test_the_saved_result_gives_what_the_table_gives(run, known):
    answer(run("sql", "--table", "units", *DESIGN, *known).stdout).to_csv("saved.csv")
    expected = pytest.approx(figures(run, "units.parquet", *DESIGN), rel=1e-8)
    assert figures(run, "saved.csv", "--variant", "arm") == expected
    assert figures(run, "shop.duckdb", "--table", "units", *DESIGN) == expected


def test_targets_go_to_a_file(run, tmp_path):
    flags = ["--variant", "arm", "--control", "NA", "--treatment", "b", "--output", "q.sql"]
    assert run("sql", "--table", "units", "--target", *flags).stdout == ""
    rows = answer((tmp_path / "q.sql").read_text())
    assert set(rows.arm) == {"NA", "b"}
    assert rows.target_spend.notna().all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--dialect", "oracle"], "no dialect 'oracle'"),
        (["--levels", "country"], "country=US,GB"),
        (["--target"], "needs --control"),
        (["--target", "--control", "NA"], "--covariates has no bearing"),
        (["--data", "absent.csv"], "no such file"),
        (["--output", "m.yaml"], "m.yaml"),
    ],
)
def test_a_bad_call_exits_with_2(run, flags, message):
    done = run("sql", "--table", "units", *DESIGN, *flags)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
