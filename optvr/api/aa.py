"""`aa`: an analysis tried where there is no effect."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import tzinfo
from itertools import count

import numpy as np

from optvr.api.metrics import Metrics, to_metrics
from optvr.api.past import arm_to_use, past_data
from optvr.core.logs import Instant, Length, Logs
from optvr.core.options import (
    Crossovers,
    EngineName,
    Immature,
    Missing,
    Names,
    Options,
    Progress,
    Regressor,
    Splitting,
    StrategyName,
)
from optvr.core.rules import names_of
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
    events: Logs | None = None,
    time: str | None = None,
    start: Instant | None = None,
    end: Instant | None = None,
    delay: Length | None = None,
    window: Length | None = None,
    immature: Immature = Options.immature,
    crossovers: Crossovers = Options.crossovers,
    history: Length = Options.history,
    timezone: str | tzinfo = Options.timezone,
    table: str | None = None,
    engine: EngineName | None = None,
    read_options: Mapping[str, object] | None = None,
    progress: Progress | None = None,
) -> Records[ErrorRates]:
    """Split the data at random many times, and report how often and how far the analysis errs.

    Options that are not listed here are as for `analyze`.

    Args:
        data: Past data, which needs no arms. With `variant` and `control`, only that arm is used.
            With `events` and None here, the logs' last complete window is.
        metrics: Compiled metrics, statistics, specs as dicts, or paths to spec files.
        splits: How many times the arms are drawn.
        treated_share: The share of the units that each split calls treated.

    Returns:
        The `ErrorRates` of each metric.
    """
    splitting = Splitting(splits=splits, treated_share=treated_share)
    options = Options(
        variant=arm_to_use(data, variant, control),
        control=control,
        covariates=covariates,
        alpha=alpha,
        learner=learner,
        strategy=strategy,
        seed=seed,
        unit=unit,
        cluster=cluster,
        missing=missing,
        events=events,
        time=time,
        start=start,
        end=end,
        delay=delay,
        window=window,
        immature=immature,
        crossovers=crossovers,
        history=history,
        timezone=timezone,
        table=table,
        engine=engine,
        read_options=read_options,
    )
    experiment = Experiment(data, to_metrics(metrics), options)
    pasts, found, done = list(past_data(experiment)), {}, count(1)
    for past in pasts:
        own = replace(options, covariates=(*names_of(options.covariates), *past.history))
        rng, runs = np.random.default_rng(seed), []
        for _ in range(splitting.splits):
            runs.append(past.split(own, rng, splitting.treated_share))
            if progress:
                progress(next(done), splitting.splits * len(pasts))
        for rates in map(summarize_splits, zip(*runs, strict=True)):
            found[rates.metric] = replace(rates, warnings=(*rates.warnings, *past.notes))
    return Records((found[metric.name] for metric in experiment.metrics), experiment.inputs)
