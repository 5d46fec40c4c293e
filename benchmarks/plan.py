"""The variance reduction that `plan` expects from past data, and what a new experiment gets."""

from __future__ import annotations

from functools import partial

import numpy as np

import optvr
from benchmarks.harness import options, print_table, simulate
from benchmarks.worlds import ARMS, COVARIATES, WORLDS


def reductions(name: str, rows: int, seed: int) -> list[float]:
    world = WORLDS[name]
    both = world.sample(2 * rows, 2 * seed)
    past = both[both.arm == 0].drop(columns="arm")
    (expected,) = optvr.plan(past, world.metric, covariates=COVARIATES)
    later = world.metric.estimate(world.sample(rows, 2 * seed + 1), **ARMS, covariates=COVARIATES)
    return [100 * expected.variance_reduction, 100 * later.variance_reduction]


def row(name: str, rows: int, seeds: int) -> list[object]:
    planned, got = np.transpose(simulate(partial(reductions, name, rows), seeds))
    figures = planned.mean(), got.mean(), np.abs(planned - got).max()
    return [name, *(f"{figure:.1f}" for figure in figures)]


if __name__ == "__main__":
    worlds = ["linear", "curved", "revenue", "click-through", "trend"]
    given = options(worlds=worlds, rows=50_000, seeds=4)
    print_table(
        ["world", "planned, %", "later, %", "largest gap in one seed, points"],
        (row(name, given.rows, given.seeds) for name in given.worlds),
    )
