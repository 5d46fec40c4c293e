"""Before an experiment: `plan` sizes it, and `aa` tries the analysis where there is no effect."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from optvr.api import Metrics, inputs_of, to_metrics
from optvr.backends.opening import ReadOptions
from optvr.core.errors import DataError
from optvr.inference.aa import ErrorRates, summarize_splits
from optvr.inference.options import Progress, require_count, require_share
from optvr.inference.power import Plan, Sizing, size_experiment
from optvr.inference.request import Names, names_of
from optvr.rehearsal import Rehearsal
from optvr.results import Records

_MOST_CHUNKS = 100


def plan(
    data: Any,
    metrics: Metrics,
    *,
    covariates: Names | Mapping[str, Names] = (),
    effect: float | None = None,
    n: int | None = None,
    power: float = 0.8,
    alpha: float = 0.05,
    treated_share: float = 0.5,
    learner: Any = "auto",
    seed: int = 0,
    unit: str | None = None,
    cluster: str | None = None,
    read_options: ReadOptions = None,
    progress: Progress | None = None,
) -> Records[Plan]:
    """From past data with no arms, what each set of covariates would save.

    `covariates` is one set of columns, or a dict of sets by name. Give `effect` (the distance
    from no effect, on the metric's scale) to get the sample size, `n` (units in both arms) to get
    the detectable effect, or both to get the power. With neither, `n` is the data's size.
    """
    for name, share in {"power": power, "alpha": alpha, "treated_share": treated_share}.items():
        require_share(name, share)
    require_count("seed", seed, 0)
    if n is not None:
        require_count("n", n, 4)
    if effect is not None and not (isinstance(effect, Real) and 0 < abs(effect) < math.inf):
        raise DataError(f"effect is {effect!r}. Give the change to detect, a number other than 0.")
    if power <= alpha:
        raise DataError(
            f"power is {power}, which is no more than alpha. Ask for more, such as 0.8."
        )
    named, sets = to_metrics(metrics), _covariate_sets(covariates)
    every = [column for columns in sets.values() for column in columns]
    past = Rehearsal(data, named, every, unit=unit, cluster=cluster, read_options=read_options)
    rows = past.frame.rows
    sizing = Sizing(
        effect, rows if n is None and effect is None else n, power, alpha, treated_share
    )
    # A model learns less from a smaller experiment, so it is tried on pieces of that size.
    chunks = int(np.clip(min(rows // (n or rows), past.count // 100), 1, _MOST_CHUNKS))
    plans = []
    for name, columns in sets.items():
        rng = np.random.default_rng(seed)
        settings = {"covariates": columns, "learner": learner, "strategy": "pooled"}
        whole = past.analyze(rng, 0.5, **settings, progress=progress)
        pieces = past.analyze(rng, 0.5, chunks, **settings) if chunks > 1 and columns else whole
        for row in whole:
            own = [piece for piece in pieces if piece.metric == row.metric]
            plans.append(size_experiment(row, own, name, sizing))
    order = [metric.name for metric in named]
    return Records(sorted(plans, key=lambda p: order.index(p.metric)), inputs_of(data, named))


def _covariate_sets(covariates: Any) -> dict[str, tuple[str, ...]]:
    if isinstance(covariates, Mapping) and covariates:
        return {str(name): names_of(columns, "covariates") for name, columns in covariates.items()}
    several = isinstance(covariates, list | tuple) and any(
        isinstance(entry, list | tuple) for entry in covariates
    )
    sets = [
        names_of(columns, "covariates") for columns in (covariates if several else [covariates])
    ]
    return {", ".join(columns) or "none": columns for columns in sets}


def aa(
    data: Any,
    metrics: Metrics,
    *,
    covariates: Names = (),
    splits: int = 200,
    treated_share: float = 0.5,
    learner: Any = "auto",
    strategy: str = "arm_feature",
    alpha: float = 0.05,
    seed: int = 0,
    unit: str | None = None,
    cluster: str | None = None,
    variant: str | None = None,
    control: object = None,
    read_options: ReadOptions = None,
    progress: Progress | None = None,
) -> Records[ErrorRates]:
    """Split the data at random many times, and report how often and how far the analysis errs.

    With `variant` and `control`, only the control arm of a past experiment is used.
    """
    require_count("splits", splits, 2)
    require_count("seed", seed, 0)
    require_share("treated_share", treated_share)
    if (variant is None) != (control is None):
        raise DataError("Give both variant and control, to use one arm's rows, or neither.")
    named, columns = to_metrics(metrics), names_of(covariates, "covariates")
    only = None if variant is None else (variant, control)
    past = Rehearsal(
        data, named, columns, unit=unit, cluster=cluster, read_options=read_options, only=only
    )
    settings = {"covariates": columns, "learner": learner, "strategy": strategy, "alpha": alpha}
    rng, runs = np.random.default_rng(seed), []
    for split in range(splits):
        runs.append(past.analyze(rng, treated_share, **settings))
        if progress:
            progress(split + 1, splits)
    summaries = (summarize_splits(rows) for rows in zip(*runs, strict=True))
    return Records(summaries, inputs_of(data, named))
