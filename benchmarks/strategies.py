"""The modelling strategies' variance, as a multiple of the oracle's, averaged over seeds.

In `uneven` the arms depend on different covariates; in `curved` they differ by a constant.
"""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from benchmarks.harness import options, print_table, simulate
from benchmarks.worlds import ARMS, COVARIATES, WORLDS
from optvr.learners.strategy import STRATEGIES


def variances(name: str, rows: int, share: float, seed: int) -> list[float]:
    world = WORLDS[name]
    estimate = partial(world.metric.estimate, world.sample(rows, seed, share), **ARMS, seed=seed)
    fitted = [estimate(covariates=COVARIATES, strategy=strategy) for strategy in STRATEGIES]
    return [result.std_error**2 for result in (estimate(g="oracle"), *fitted)]


def row(name: str, share: float, rows: int, seeds: int) -> list[object]:
    oracle, *others = np.mean(simulate(partial(variances, name, rows, share), seeds), axis=0)
    return [name, f"{share:.0%}", *(other / oracle for other in others)]


if __name__ == "__main__":
    given = options(worlds=["curved", "uneven"], shares=[0.5, 0.1, 0.01], rows=20_000, seeds=6)
    print_table(
        ["world", "treated", *STRATEGIES],
        (row(*case, given.rows, given.seeds) for case in product(given.worlds, given.shares)),
    )
