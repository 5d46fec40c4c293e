"""What a report says of where it came from, and what it must never say."""

import hashlib
from datetime import UTC, datetime
from importlib.metadata import version

import pandas as pd
import pytest

import optvr
from optvr.core.logs import EventLog
from optvr.results import Results

QUERY = "select * from (values ('ann@example.com', 'hunter2')) as t(email, secret)"


class Learner:
    def __repr__(self):
        return "hunter2"


@pytest.mark.parametrize(
    ("settings", "shown"),
    [
        (
            {"data": "postgresql://me:hunter2@db/shop", "table": "a.units"},
            "the table a.units in a postgresql:// address",
        ),
        ({"data": "host=db password=hunter2"}, "a database"),
        ({"data": "a.duckdb", "table": QUERY}, hashlib.sha256(QUERY.encode()).hexdigest()[:12]),
        ({"data": pd.DataFrame({"a": ["hunter2"]})}, "a pandas DataFrame"),
        ({"data": [{"a": "hunter2"}]}, "dict"),
        ({"events": {"orders": EventLog("postgresql://me:hunter2@db", QUERY, "at")}}, "time: at"),
        ({"learner": Learner(), "progress": Learner()}, "learner: Learner"),
    ],
)
def test_no_password_and_no_row(result, settings, shown):
    results = Results([result()], [], {}, settings=settings)
    for text in (results.to_html(), results.to_markdown().replace("`", "")):
        assert shown in text and "hunter2" not in text and "ann@" not in text


def test_the_version_the_date_the_files_and_the_options_that_were_set(tmp_path):
    pd.DataFrame({"arm": [0, 1] * 4, "y": range(1, 9)}).to_csv(path := tmp_path / "units.csv")
    days = {f"{datetime.now(UTC):%Y-%m-%d}"}
    results = optvr.analyze(path, "mean(y)", variant="arm", control=0, correction="bh", seed=3)
    days.add(f"{datetime.now(UTC):%Y-%m-%d}")
    page = results.to_html()
    assert f"optvr {version('optvr')}" in page and any(day in page for day in days)
    assert "units.csv" in page and str(tmp_path) not in page
    assert results.to_markdown().endswith(
        "- Options: `variant: arm`, `control: 0`, `alpha: 0.05`, `correction: bh`, `seed: 3`\n"
    )
