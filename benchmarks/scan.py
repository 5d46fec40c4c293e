"""One metric and the linear learner on 10 million rows with unit ids, in memory and from files.

Each time is the least of a few calls, after one that pays for the imports and JAX's compilation.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl

import optvr
from benchmarks import peers
from benchmarks.harness import fastest, options, print_table
from benchmarks.worlds import ARMS, COVARIATES

METRIC = optvr.compile_metric("mu1 - mu0").bind(y="y")
Case = tuple[str, Callable[[], object], str, Callable[[], object]]


def table(rows: int, covariates: list[str]) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {name: rng.standard_normal(rows) for name in covariates}
    arm = rng.integers(0, 2, rows)
    y = 10 + 0.1 * arm + sum(columns.values()) + rng.standard_normal(rows)
    return pd.DataFrame({"user": rng.permutation(rows), "arm": arm, "y": y, **columns})


def ours(data: object, covariates: list[str]) -> Callable[[], object]:
    settings = {"unit": "user", "covariates": covariates, "learner": "linear"}
    return partial(optvr.analyze, data, METRIC, **ARMS, **settings)


def frames(rows: int, folder: Path) -> Iterator[Case]:
    one = COVARIATES[:1]
    numbered = table(rows, one)
    tables = {
        "pandas, integer ids": numbered,
        "pandas, text ids": numbered.assign(user="user-" + numbered.user.astype(str)),
        "polars, integer ids": pl.from_pandas(numbered),
    }
    for name, frame in tables.items():
        yield name, ours(frame, one), "tea-tasting", partial(peers.cuped, frame, one)


def files(rows: int, folder: Path) -> Iterator[Case]:
    frame, parquet, csv = pl.from_pandas(table(rows, COVARIATES)), folder / "a.pq", folder / "a.csv"
    frame.write_parquet(parquet)
    frame.head(rows * 3 // 10).write_csv(csv)
    del frame

    def sum_columns() -> object:
        return duckdb.execute("SELECT SUM(COLUMNS(*)) FROM read_csv(?)", [str(csv)]).fetchall()

    reading = partial(pl.read_parquet, parquet)
    yield "Parquet, ten covariates", ours(parquet, COVARIATES), "polars reading it", reading
    yield "30% of it as CSV", ours(csv, COVARIATES), "DuckDB summing it", sum_columns


def compare(case: Case, repeats: int) -> list[object]:
    name, work, peer, peers_work = case
    seconds, theirs = fastest(work, repeats), fastest(peers_work, repeats)
    return [name, seconds, peer, theirs, seconds / theirs]


def main() -> None:
    given = options(rows=10_000_000, repeats=3, kinds=["frames", "files"])
    ours(table(1000, COVARIATES), COVARIATES)()
    with tempfile.TemporaryDirectory() as folder:
        kinds = ({"frames": frames, "files": files}[kind] for kind in given.kinds)
        cases = (case for kind in kinds for case in kind(given.rows, Path(folder)))
        header = ["table", "seconds", "peer", "its seconds", "times its time"]
        print_table(header, (compare(case, given.repeats) for case in cases))


if __name__ == "__main__":
    main()
