"""`aa`: an analysis tried where there is no effect."""

from collections.abc import Mapping

import numpy as np

from optvr.api.metrics import Metrics, to_metrics
from optvr.api.past import PastData
from optvr.core.errors import DataError
from optvr.core.options import (
    EngineName,
    Missing,
    Names,
    Options,
    Progress,
    Regressor,
    Splitting,
    StrategyName,
)
from optvr.core.request import RANDOM_ARM
from optvr.experiment import Experiment
from optvr.inference.aa import ErrorRates, summarize_splits
from optvr.results import Records


def aa(
    data: object,
    metrics: Metrics,
    *,
    covariates: Names = (),
    splits: int = Splitting.splits,
    treated_share: float = Splitting.treated_share,
    learner: str | Regressor | None = Options.learner,
    strategy: StrategyName = Options.strategy,
    alpha: float = Options.alpha,
    seed: int = Options.seed,
    unit: str | None = None,
    cluster: str | None = None,
    variant: str | None = None,
    control: object = None,
    missing: Missing = Options.missing,
    table: str | None = None,
    engine: EngineName | None = None,
    read_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Records[ErrorRates]:
    """Split the data at random many times, and report how often and how far the analysis errs.

    With `variant` and `control`, only the control arm of a past experiment is used. The data and
    the other options are as for `analyze`.
    """
    splitting = Splitting(splits=splits, treated_share=treated_share)
    if (variant is None) != (control is None):
        raise DataError("Give both variant and control, to use one arm's rows, or neither.")
    options = Options(
        variant=RANDOM_ARM if variant is None else variant,
        control=control,
        covariates=covariates,
        alpha=alpha,
        learner=learner,
        strategy=strategy,
        seed=seed,
        unit=unit,
        cluster=cluster,
        missing=missing,
        table=table,
        engine=engine,
        read_options=read_options,
    )
    experiment = Experiment(data, to_metrics(metrics), options)
    past, rng, runs = PastData.of(experiment), np.random.default_rng(seed), []
    for split in range(splitting.splits):
        runs.append(past.split(options, rng, splitting.treated_share))
        if progress:
            progress(split + 1, splitting.splits)
    return Records(map(summarize_splits, zip(*runs, strict=True)), experiment.inputs)
