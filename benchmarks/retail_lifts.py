"""Lifts on random splits of real, heavy-tailed spending: each tail, and the true error.

The data is the half-year table of `benchmarks.retail`, with its six covariates. Each split takes
some of the customers at random. The large effect multiplies the treated ones' spending by 1.5.
`opposed` is how often the lift and the difference point opposite ways while either is significant.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import optvr
from benchmarks.harness import DATA, options, print_table, simulate
from benchmarks.retail import load
from benchmarks.worlds import ARMS

STATISTICS = {"spending": "mean({})", "spending per order": "mean({}) / mean(post_orders)"}
LIFTS = {"post_spend": 0.0, "raised": 0.5}
CASES = list(product(STATISTICS, LIFTS))
METRICS = [
    optvr.compile_metric({"statistic": STATISTICS[name].format(column), "effect": effect})
    for name, column in CASES
    for effect in ("lift", "difference")
]
DESIGNS = [(500, 0.5), (None, 0.5), (None, 0.1)]  # how many customers, and the share treated


def split(
    folder: Path, learner: str, size: int | None, share: float, seed: int
) -> list[list[float]]:
    """For each case: both misses, both squared errors, and whether the difference is opposed."""
    frame, rng = load(folder, "half-year"), np.random.default_rng(seed)
    frame = frame.iloc[rng.permutation(len(frame))[:size]]
    arm = rng.permutation(len(frame)) < share * len(frame)
    frame = frame.assign(arm=arm.astype(int), raised=frame.post_spend * (1 + LIFTS["raised"] * arm))
    past = [name for name in frame if name.startswith("pre_")]
    results = optvr.analyze(frame, METRICS, **ARMS, covariates=past, learner=learner, seed=seed)
    return [
        [
            lift.ci_upper < LIFTS[column],
            lift.ci_lower > LIFTS[column],
            lift.effect * difference.effect < 0 and min(lift.pvalue, difference.pvalue) < 0.05,
            (lift.effect - LIFTS[column]) ** 2,
            (lift.effect_unadjusted - LIFTS[column]) ** 2,
        ]
        for (_, column), lift, difference in zip(CASES, results[::2], results[1::2], strict=True)
    ]


def rows(folder: Path, learner: str, splits: int) -> Iterator[list[object]]:
    for size, share in DESIGNS:
        means = np.mean(simulate(partial(split, folder, learner, size, share), splits), axis=0)
        for (name, column), figures in zip(CASES, means, strict=True):
            case = size or "all", f"{share:.0%}", name, f"{LIFTS[column]:+.0%}"
            yield [*case, *(f"{rate:.1%}" for rate in figures[:3]), *np.sqrt(figures[3:])]


if __name__ == "__main__":
    given = options(data=DATA, learner="auto", splits=2000)
    header = "customers, treated, lift of, effect, below, above, opposed, error, unadjusted error"
    print_table(header.split(", "), rows(given.data, given.learner, given.splits))
