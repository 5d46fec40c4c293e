"""Promises that are not about one interval, for `benchmarks/coverage.py`.

Each function takes a batch's seed, and says for each of its runs whether the event happened.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd

import optvr
from benchmarks.draws import MEAN_SPENDING, spending
from benchmarks.worlds import ARMS

BATCH = 100  # runs
DIFFERENCE = optvr.compile_metric({"statistic": "mean(y)", "effect": "difference"})


def holm_misses(seed: int) -> list[bool]:
    rng, rows, missed = np.random.default_rng(seed), np.arange(1000), []
    for _ in range(BATCH):
        data = {"arm": rows % 2, "part": rows // 100, "y": rows % 2 + rng.normal(size=1000)}
        results = optvr.analyze(data, DIFFERENCE, **ARMS, by="part", correction="holm")
        missed.append(any(not r.ci_lower_adjusted <= 1 <= r.ci_upper_adjusted for r in results))
    return missed


def sequence_misses(seed: int) -> list[bool]:
    run, place = np.divmod(np.arange(BATCH * 20_000), 20_000)
    y = np.random.default_rng(seed).random(len(run)) < 0.01
    data, missed = pd.DataFrame({"arm": place % 10 // 9, "run": run, "y": y}), []
    for units in range(2000, 20_001, 2000):
        results = optvr.analyze(
            data[place < units], DIFFERENCE, **ARMS, by="run", always_valid=True
        )
        missed.append([not (r.reason or r.ci_lower <= 0 <= r.ci_upper) for r in results])
    return np.any(missed, axis=0).tolist()


@cache
def planned_units(share: float, lift: float) -> int:
    past = {"y": spending(1_000_000, 0, np.random.default_rng(2**31))["y"]}
    return optvr.plan(past, DIFFERENCE, effect=lift * MEAN_SPENDING, treated_share=share)[0].n


def detections(share: float, lift: float, seed: int) -> list[bool]:
    rng, units = np.random.default_rng(seed), planned_units(share, lift)
    sizes = units - round(share * units), round(share * units)
    tables = (pd.DataFrame(spending(*sizes, rng, lift)).assign(run=run) for run in range(BATCH))
    return [r.pvalue < 0.05 for r in optvr.analyze(pd.concat(tables), DIFFERENCE, **ARMS, by="run")]


# What is counted, how often it should happen, and the function that finds it.
PROMISES = [
    (
        "one of Holm's intervals misses, in ten segments with large effects",
        "at most 5%",
        holm_misses,
    ),
    (
        "an always-valid interval misses at one of ten looks; 1% convert, 10% treated",
        "at most 5%",
        sequence_misses,
    ),
    *(
        (
            f"the planned size finds a difference of {lift:+.0%} in spending, {share:.0%} treated",
            "80%",
            partial(detections, share, lift),
        )
        for share, lift in ((0.5, 0.3), (0.1, 0.3), (0.1, -0.3))
    ),
]
