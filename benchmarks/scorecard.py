"""A whole scorecard, against tea-tasting: twenty lifts, three arms, 15 covariates and unit ids.

The metrics are 12 means and 8 ratios of Poisson counts that share each unit's level. tea-tasting is
given each metric's own past columns. Memory is the most that NumPy and Python held at once.
"""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Iterator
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


METRICS = metrics()


def tea_tasting(frame: pd.DataFrame) -> object:
    import tea_tasting as tt

    means = {f"y_{j}": tt.Mean(f"y_{j}", f"pre_{j}") for j in range(12)}
    ratios = {
        f"y_{j}/y_{k}": tt.RatioOfMeans(f"y_{j}", f"y_{k}", f"pre_{j}", f"pre_{k}")
        for j, k in RATIOS
    }
    return tt.Experiment(means | ratios, variant="arm").analyze(frame, 0, all_variants=True)


def analyze(frame: pd.DataFrame, learner: str, **settings: object) -> Callable[[], optvr.Results]:
    chosen = settings.pop("metrics", METRICS)
    return partial(optvr.analyze, frame, chosen, **DESIGN, learner=learner, **settings)


def against_tea_tasting(sizes: list[int], learners: list[str]) -> Iterator[list[object]]:
    for frame in map(table, sizes):
        theirs = fastest(partial(tea_tasting, frame), 3)
        for learner in learners:
            first, results = timed(run := analyze(frame, learner))
            ours = min(first, fastest(run, 1))
            saved = f"{results.to_pandas().variance_reduction.mean():.1%}"
            yield [f"{len(frame):,}", learner, ours, theirs, ours / theirs, saved]


def by_country(rows: int, learners: list[str]) -> Iterator[list[object]]:
    """Both tools get a polars frame, and tea-tasting is called once for each country."""
    import polars as pl

    frame = pl.from_pandas(table(rows))
    theirs = fastest(lambda: [tea_tasting(part) for part in frame.partition_by("country")], 3)
    for learner in learners:
        ours = fastest(analyze(frame, learner, by="country"), 3)
        yield [learner, ours, theirs, ours / theirs]


def growth(rows: int, learners: list[str]) -> Iterator[list[object]]:
    """A tenth of the metrics or segments, and then all. The rows are compared above."""
    frame = table(rows)
    for learner in learners:
        whole, three, thirty, two = (
            fastest(analyze(frame, learner, **settings), repeats)
            for settings, repeats in [
                ({}, 2),
                ({"by": "device"}, 1),
                ({"by": "country"}, 1),
                ({"metrics": METRICS[11:13]}, 2),
            ]
        )
        yield [learner, whole / two, thirty / three, thirty / whole]


def memory(rows: int, learners: list[str]) -> Iterator[list[object]]:
    frame = table(rows)
    size = frame.memory_usage(deep=True).sum()
    for learner in learners:
        tracemalloc.start()
        analyze(frame, learner)()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [learner, size / 1e6, peak / 1e6, peak / size]


def main() -> None:
    given = options(rows=[1_000_000, 100_000], learners=["linear", "auto"])
    analyze(table(5000), "auto")()  # the imports, and JAX's compilation
    print_table(
        ["units", "learner", "seconds", "tea-tasting", "times its time", "variance saved"],
        against_tea_tasting(given.rows, given.learners),
    )
    print_table(
        ["learner", "seconds by country", "tea-tasting in a loop", "times its time"],
        by_country(min(given.rows), given.learners),
    )
    print_table(
        ["learner", "20 metrics / 2", "30 segments / 3", "30 segments / none"],
        growth(min(given.rows), given.learners),
    )
    print_table(
        ["learner", "table, MB", "most held besides, MB", "times the table"],
        memory(max(given.rows), given.learners),
    )


if __name__ == "__main__":
    main()
