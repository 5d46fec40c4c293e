"""`aa`: an analysis tried where there is no effect."""

from dataclasses import replace
from itertools import count

import numpy as np

from optvr.api.metrics import Metrics, to_metrics
from optvr.api.past import past_data
from optvr.core.past_options import AaOptions
from optvr.core.rules import names_of
from optvr.experiment import Experiment
from optvr.inference.analysis import conclude
from optvr.inference.result import Estimate
from optvr.keywords import keywords_of
from optvr.planning.aa import ErrorRates, summarize_splits
from optvr.results import Records


@keywords_of(AaOptions)
def aa(data: object, metrics: Metrics, given: AaOptions) -> Records[ErrorRates]:
    """Split the data at random many times, and report how often and how far the analysis errs.

    The analysis is the one that `analyze` makes with the same options.

    Args:
        data: Past data, which needs no arms. With `variant` and `control`, only that arm is used.
            With `events` and None here, the logs' last complete window is.
        metrics: Compiled metrics, statistics, specs as dicts, or paths to spec files.

    Returns:
        The `ErrorRates` of each metric.
    """
    options = given.analysis(data)
    experiment = Experiment(data, to_metrics(metrics), options)
    pasts = {past: np.random.default_rng(options.seed) for past in past_data(experiment)}
    estimates, done = {metric.name: list[Estimate]() for metric in experiment.metrics}, count(1)
    for _ in range(given.splits):
        parts = []
        for past, rng in pasts.items():
            with_history = replace(
                options, covariates=(*names_of(options.covariates), *past.history)
            )
            parts.append(past.split(with_history, rng, given.treated_share))
            if given.progress:
                given.progress(next(done), given.splits * len(pasts))
        for estimate in conclude(parts, options).estimates:
            estimates[estimate.metric].append(estimate)
    notes = {
        metric.name: [*past.notes, *past.notes_on_share(given.treated_share)]
        for past in pasts
        for metric in past.metrics
    }
    rates = (summarize_splits(rows, given.splits, notes[name]) for name, rows in estimates.items())
    return Records(rates, experiment.inputs)
