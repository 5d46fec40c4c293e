"""A/A splits of real, heavy-tailed spending: the true variance, the claimed one, and coverage.

Variances are shares of the unadjusted estimate's true variance. The data is the Online Retail set
of Chen, Sain and Guo (2012), summed by customer.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import optvr
from benchmarks import peers
from benchmarks.harness import DATA, options, print_table, simulate
from benchmarks.worlds import ARMS

METHODS = ["unadjusted", "auto", "linear", "CUPED (tea-tasting)", "Lin"]


@cache
def load(path: Path) -> tuple[pd.DataFrame, optvr.Metric]:
    spec = {"statistic": "mean(post_spend)", "effect": "difference"}
    return pd.read_csv(path), optvr.compile_metric(spec)


def split(path: Path, share: float, seed: int) -> list[tuple[float, float, bool]]:
    frame, metric = load(path)
    arm = np.random.default_rng(seed).permutation(len(frame)) < share * len(frame)
    frame = frame.assign(arm=arm.astype(int))
    past = [name for name in frame if name.startswith("pre_")]
    estimate = partial(metric.estimate, frame, **ARMS, seed=seed)
    ours = [estimate(), *(estimate(covariates=past, learner=name) for name in ("auto", "linear"))]
    others = peers.cuped(frame, ["pre_spend"], "post_spend"), peers.lin(frame, past, "post_spend")
    return [
        *((r.effect, r.std_error, r.ci_lower <= 0 <= r.ci_upper) for r in ours),
        *((*r, abs(r.effect) <= ndtri(0.975) * r.std_error) for r in others),
    ]


def rows(path: Path, shares: list[float], splits: int) -> Iterator[list[object]]:
    for share in shares:
        true, claimed, covered = np.square(simulate(partial(split, path, share), splits)).mean(0).T
        for i, name in enumerate(METHODS):
            yield [
                f"{share:.0%}",
                name,
                true[i] / true[0],
                claimed[i] / true[0],
                f"{covered[i]:.1%}",
            ]


if __name__ == "__main__":
    given = options(data=DATA / "online_retail_prepost.csv", shares=[0.5, 0.1], splits=1500)
    header = ["treated", "method", "true variance", "claimed", "coverage"]
    print_table(header, rows(given.data, given.shares, given.splits))
