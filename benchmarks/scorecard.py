"""A whole scorecard, against tea-tasting: twenty lifts, three arms, 15 covariates and unit ids.

The metrics are 12 means and 8 ratios of Poisson counts that share each unit's level. tea-tasting is
given each metric's own past columns. Times are the least of two calls, after a small one.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import optvr
from benchmarks.harness import fastest, options, print_table, timed

RATIOS = [(j, j + 4) for j in range(8)]
COVARIATES = [*(f"pre_{j}" for j in range(12)), "country", "device", "age"]
DESIGN = {"variant": "arm", "control": 0, "unit": "unit", "covariates": COVARIATES}


def table(rows: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    level = rng.standard_normal(rows)
    rates = [np.exp(0.8 * level + 0.5 * rng.standard_normal(rows) - 1 + j / 8) for j in range(12)]
    counts = {f"{period}_{j}": rng.poisson(rates[j]) for j in range(12) for period in ("pre", "y")}
    others = {
        "country": rng.choice([f"country {k}" for k in range(30)], rows),
        "device": rng.choice(["phone", "tablet", "desktop"], rows),
        "age": rng.uniform(18, 80, rows),
    }
    ids = {"unit": rng.permutation(rows), "arm": rng.integers(0, 3, rows)}
    return pd.DataFrame(ids | counts | others)


def metrics() -> list[optvr.Metric]:
    mean, ratio = (
        optvr.compile_metric({"statistic": statistic, "effect": "lift"})
        for statistic in ("mean(y)", "mean(y) / mean(z)")
    )
    means = [mean.bind(y=f"y_{j}", name=f"y_{j}") for j in range(12)]
    return means + [ratio.bind(y=f"y_{j}", z=f"y_{k}", name=f"y_{j}/y_{k}") for j, k in RATIOS]


def tea_tasting(frame: pd.DataFrame) -> object:
    import tea_tasting as tt

    means = {f"y_{j}": tt.Mean(f"y_{j}", f"pre_{j}") for j in range(12)}
    ratios = {
        f"y_{j}/y_{k}": tt.RatioOfMeans(f"y_{j}", f"y_{k}", f"pre_{j}", f"pre_{k}")
        for j, k in RATIOS
    }
    return tt.Experiment(means | ratios, variant="arm").analyze(frame, 0, all_variants=True)


def rows_of(rows: int, learners: list[str], by: str | None = None) -> Iterator[list[object]]:
    frame = table(rows)
    theirs = None if by else fastest(partial(tea_tasting, frame), 2)
    for learner in learners:
        run = partial(optvr.analyze, frame, metrics(), **DESIGN, learner=learner, by=by)
        first, results = timed(run)
        ours = min(first, fastest(run, 1))
        saved = f"{results.to_pandas().variance_reduction.mean():.1%}"
        yield [f"{rows:,}", by, learner, ours, theirs, theirs and ours / theirs, saved]


def main() -> None:
    given = options(rows=[1_000_000, 100_000], learners=["linear", "auto"])
    optvr.analyze(table(5000), metrics(), **DESIGN)  # the imports, and JAX's compilation
    cases = [*((rows, None) for rows in given.rows), (min(given.rows), "country")]
    print_table(
        ["units", "by", "learner", "seconds", "tea-tasting", "times its time", "variance saved"],
        (row for rows, by in cases for row in rows_of(rows, given.learners, by)),
    )


if __name__ == "__main__":
    main()
