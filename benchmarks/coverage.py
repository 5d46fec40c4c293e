"""How often the 95% interval holds the true effect, for the metrics in `metric_specs/`.

The outcomes are skewed and curved in three covariates. The large effect raises the mean by about
40%, differs between units, and changes the spread, the correlation and the trend. The truth is f at
the means of 4 million units, each drawn under both arms.
"""

from __future__ import annotations

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import optvr
from benchmarks.harness import options, print_table, simulate
from benchmarks.worlds import ARMS, DAYS

COVARIATES = ["x0", "x1", "x2"]
CASES = list(product([0.5, 0.1], [0.0, 1.0]))  # treated share, size of the effect


@cache
def metrics(names: tuple[str, ...]) -> list[optvr.Metric]:
    shipped = optvr.load_metrics("builtin")
    shipped["odds_ratio"] = shipped["odds_ratio"].bind(y="bought")
    return [metric for name, metric in shipped.items() if name in names or "all" in names]


def draw(arm: np.ndarray, effect: float, seed: int) -> pd.DataFrame:
    rng, rows, dose = np.random.default_rng([1, seed]), len(arm), effect * arm
    x = rng.uniform(-1.7, 1.7, (3, rows))
    level = np.exp(1 + 0.3 * x[0] + 0.2 * np.abs(x[1]) + dose * (0.3 + 0.1 * x[2]))

    def noise() -> np.ndarray:
        return rng.gamma(16, 1 / 16, rows)

    columns = {
        "y": level * noise(),
        "z": (4 + x[0] + 0.5 * x[1] + 0.4 * dose) * noise(),
        "bought": rng.random(rows) < expit(x[0] + 0.5 * np.abs(x[1]) - 1 + 0.8 * dose),
    }
    for day in DAYS:
        bend = 0.1 * x[2] * (day - 3) + dose * 0.02 * day**2
        columns[f"y{day}"] = level * np.exp(bend) * noise()
    return pd.DataFrame({"arm": arm, **columns, **dict(zip(COVARIATES, x, strict=True))})


@cache
def truths(names: tuple[str, ...], effect: float) -> list[float]:
    both = pd.concat([draw(np.full(4_000_000, arm), effect, 2**31) for arm in (0, 1)])
    return [result.effect for result in optvr.analyze(both, metrics(names), **ARMS)]


def intervals(
    names: tuple[str, ...], learner: str, rows: int, share: float, effect: float, seed: int
) -> list[tuple[float, float]]:
    arm = (np.random.default_rng([0, seed]).random(rows) < share).astype(int)
    settings = {"covariates": COVARIATES, "learner": learner, "seed": seed}
    results = optvr.analyze(draw(arm, effect, seed), metrics(names), **ARMS, **settings)
    return [(result.ci_lower, result.ci_upper) for result in results]


def main() -> None:
    given = options(learner="linear", metrics=["all"], rows=20_000, runs=2000)
    names, columns = tuple(given.metrics), []
    for share, effect in CASES:
        run = partial(intervals, names, given.learner, given.rows, share, effect)
        lower, upper = np.array(simulate(run, given.runs), dtype=float).transpose(2, 0, 1)
        truth = truths(names, effect)
        columns.append([f"{c:.1%}" for c in ((lower <= truth) & (truth <= upper)).mean(axis=0)])
    header = [f"{share:.0%} treated, {'large' if size else 'no'} effect" for share, size in CASES]
    print_table(["metric", *header], zip([m.name for m in metrics(names)], *columns, strict=True))


if __name__ == "__main__":
    main()
