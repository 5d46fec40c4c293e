"""What useless covariates cost: the true error over the unadjusted one, and coverage."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from benchmarks.harness import options, print_table, simulate
from benchmarks.worlds import ARMS, COVARIATES, WORLDS

TRUE_EFFECT = 0.1


def errors(rows: int, share: float, learner: str, seed: int) -> list[float]:
    world = WORLDS["noise"]
    frame = world.sample(rows, seed, share)
    result = world.metric.estimate(frame, **ARMS, covariates=COVARIATES, learner=learner, seed=seed)
    squares = [(effect - TRUE_EFFECT) ** 2 for effect in (result.effect, result.effect_unadjusted)]
    return [*squares, result.ci_lower <= TRUE_EFFECT <= result.ci_upper]


def row(rows: int, share: float, learner: str, runs: int) -> list[object]:
    adjusted, plain, covered = np.mean(
        simulate(partial(errors, rows, share, learner), runs), axis=0
    )
    return [f"{rows:,}", f"{share:.0%}", np.sqrt(adjusted / plain), f"{covered:.1%}"]


if __name__ == "__main__":
    given = options(rows=[200, 500, 2000], shares=[0.5, 0.1], learner="auto", runs=1000)
    print_table(
        ["rows", "treated", "true error / unadjusted", "coverage"],
        (row(*case, given.learner, given.runs) for case in product(given.rows, given.shares)),
    )
