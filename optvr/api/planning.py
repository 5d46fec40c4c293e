"""Before an experiment: `plan` sizes it, and `aa` tries the analysis where there is no effect."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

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
    Sizing,
    Splitting,
    StrategyName,
)
from optvr.core.request import RANDOM_ARM
from optvr.core.rules import COLUMNS, names_of
from optvr.experiment import Experiment
from optvr.inference.aa import ErrorRates, summarize_splits
from optvr.inference.power import Plan, size_experiment
from optvr.results import Records

_MOST_CHUNKS = 100


def plan(
    data: object,
    metrics: Metrics,
    *,
    covariates: Names | Iterable[Names] | Mapping[str, Names] = (),
    effect: float | None = Sizing.effect,
    n: int | None = Sizing.n,
    power: float = Sizing.power,
    alpha: float = Options.alpha,
    treated_share: float = Sizing.treated_share,
    learner: str | Regressor | None = Options.learner,
    seed: int = Options.seed,
    unit: str | None = None,
    cluster: str | None = None,
    missing: Missing = Options.missing,
    table: str | None = None,
    engine: EngineName | None = None,
    read_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Records[Plan]:
    """From past data with no arms, what each set of covariates would save.

    `covariates` is one set of columns, or a dict of sets by name. Give `effect` (the distance
    from no effect, on the metric's scale) to get the sample size, `n` (units in both arms) to get
    the detectable effect, or both to get the power. With neither, `n` is the data's size. The
    data and the other options are as for `analyze`.
    """
    sizing = Sizing(effect=effect, n=n, power=power, treated_share=treated_share)
    sets = _covariate_sets(covariates)
    options = Options(
        variant=RANDOM_ARM,
        control=False,
        covariates=[column for columns in sets.values() for column in columns],
        alpha=alpha,
        learner=learner,
        strategy="pooled",
        seed=seed,
        unit=unit,
        cluster=cluster,
        missing=missing,
        table=table,
        engine=engine,
        read_options=read_options,
    )
    if sizing.power <= options.alpha:
        raise DataError(
            f"power is {power}, which is no more than alpha. Ask for more, such as 0.8."
        )
    experiment = Experiment(data, to_metrics(metrics), options)
    past = PastData.of(experiment)
    rows = past.table.rows
    sizing = replace(sizing, n=rows) if n is None and effect is None else sizing
    # A model learns less from a smaller experiment, so it is tried on pieces of that size.
    chunks = int(np.clip(min(rows // (n or rows), past.count // 100), 1, _MOST_CHUNKS))
    plans = []
    for name, columns in sets.items():
        rng, own = np.random.default_rng(seed), replace(options, covariates=columns)
        whole = past.split(replace(own, progress=progress), rng, 0.5)
        pieces = past.split(own, rng, 0.5, chunks) if chunks > 1 and columns else whole
        for row in whole:
            alike = [piece for piece in pieces if piece.metric == row.metric]
            plans.append(size_experiment(row, alike, name, sizing))
    order = [metric.name for metric in experiment.metrics]
    return Records(sorted(plans, key=lambda p: order.index(p.metric)), experiment.inputs)


def _covariate_sets(covariates: object) -> dict[str, tuple[str, ...]]:
    def checked(columns: object) -> tuple[str, ...]:
        return names_of(COLUMNS.check("covariates", columns))

    if isinstance(covariates, Mapping) and covariates:
        return {str(name): checked(columns) for name, columns in covariates.items()}
    entries = covariates if isinstance(covariates, list | tuple) else ()
    several = any(isinstance(entry, list | tuple) for entry in entries)
    sets = map(checked, entries if several else [covariates])
    return {", ".join(columns) or "none": columns for columns in sets}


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
