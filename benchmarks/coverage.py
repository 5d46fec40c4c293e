"""How often the 95% interval lies below the truth, how often above, and how often it warns.

The first table has the designs of `benchmarks/designs.py`, with their root mean square errors. The
second has the metrics in `metric_specs/`,
on outcomes that are skewed and curved in three covariates. Its large effect raises
the mean by about 40%, differs between units, and changes the spread, the correlation and the trend.
The truth there is f at the means of 4 million units, each drawn under both arms.
"""

from __future__ import annotations

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import optvr
from benchmarks.designs import DESIGNS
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


def errors(result: optvr.Result, truth: float) -> list[float]:
    """Whether the interval is below the truth, is above it and warns, and the squared error."""
    if result.reason:
        return [False, False, True, 0]
    misses = result.ci_upper < truth, result.ci_lower > truth
    return [*misses, bool(result.warnings), (result.effect - truth) ** 2]


def of_design(name: str, learner: str, seed: int) -> list[float]:
    return errors(DESIGNS[name].run(seed, learner), DESIGNS[name].truth)


def of_metrics(
    names: tuple[str, ...], learner: str, rows: int, share: float, effect: float, seed: int
) -> list[list[float]]:
    arm = (np.random.default_rng([0, seed]).random(rows) < share).astype(int)
    settings = {"covariates": COVARIATES, "learner": learner, "seed": seed}
    results = optvr.analyze(draw(arm, effect, seed), metrics(names), **ARMS, **settings)
    return list(map(errors, results, truths(names, effect)))


def percentages(shares: np.ndarray) -> list[str]:
    return [f"{share:.1%}" for share in shares[:2]] + [f"{shares[2]:.0%}"]


def main() -> None:
    given = options(learner="linear", designs=[""], metrics=["all"], rows=20_000, runs=2000)
    chosen = [name for name in DESIGNS if any(part in name for part in given.designs)]
    rates = (np.mean(simulate(partial(of_design, n, given.learner), given.runs), 0) for n in chosen)
    rows = (
        [n, *percentages(means), means[3] ** 0.5] for n, means in zip(chosen, rates, strict=True)
    )
    print_table(["design", "below", "above", "warns", "error"], rows)
    if not metrics(names := tuple(given.metrics)):
        return
    columns = []
    for case in CASES:
        found = simulate(partial(of_metrics, names, given.learner, given.rows, *case), given.runs)
        columns.append([", ".join(percentages(own)) for own in np.mean(found, axis=0)])
    header = [f"{share:.0%} treated, {'large' if size else 'no'} effect" for share, size in CASES]
    print_table(["metric", *header], zip([m.name for m in metrics(names)], *columns, strict=True))


if __name__ == "__main__":
    main()
