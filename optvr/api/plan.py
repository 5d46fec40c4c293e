"""`plan`: the size, power or detectable effect of an experiment to come."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import tzinfo
from functools import cache
from statistics import fmean

import numpy as np

from optvr.api.metrics import Metrics, to_metrics
from optvr.api.past import PastData, arm_to_use, past_data
from optvr.core.errors import DataError, UndefinedError
from optvr.core.logs import Instant, Length, Logs
from optvr.core.options import (
    Alternative,
    Crossovers,
    Effects,
    EngineName,
    Immature,
    Missing,
    Names,
    Options,
    Progress,
    Regressor,
    Sizes,
    Sizing,
)
from optvr.core.rules import COLUMNS, names_of
from optvr.experiment import Experiment
from optvr.inference.power import Plan, PowerCurve
from optvr.inference.result import Estimate
from optvr.results import Records

_LEAST_PIECE = 20


def plan(
    data: object,
    metrics: Metrics,
    *,
    covariates: Names | Iterable[Names] | Mapping[str, Names] = (),
    effect: Effects = Sizing.effect,
    n: Sizes = Sizing.n,
    power: float = Sizing.power,
    alpha: float = Options.alpha,
    alternative: Alternative = Options.alternative,
    arms: int = Sizing.arms,
    treated_share: float = Sizing.treated_share,
    learner: str | Regressor | None = Options.learner,
    seed: int = Options.seed,
    unit: str | None = None,
    cluster: str | None = None,
    missing: Missing = Options.missing,
    variant: str | None = None,
    control: object = None,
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
) -> Records[Plan]:
    """Size an experiment from past data, with each set of covariates and without any.

    Give `effect` to get the sample size, `n` to get the detectable effect, or both to get the
    power. With neither, `n` is the data's size. Options that are not listed here are as for
    `analyze`.

    Args:
        data: Past data, which needs no arms. With `variant` and `control`, only that arm is used.
            With `events` and None here, the logs' last complete window stands for the experiment.
        metrics: Compiled metrics, statistics, specs as dicts, or paths to spec files.
        covariates: One set of columns, or a dict of sets by name.
        effect: The distance from no effect on the metric's scale, as 0.05 or "5%", or a list.
        n: The units in all the arms together, or a list of such sizes.
        power: The power to aim for.
        arms: The number of arms, including the control.
        treated_share: A treatment arm's share of the units in that arm and the control.

    Returns:
        A `Plan` for each metric, set of covariates, effect and size.
    """
    sizing = Sizing(effect=effect, n=n, power=power, arms=arms, treated_share=treated_share)
    sets = _covariate_sets(covariates)
    options = Options(
        variant=arm_to_use(data, variant, control),
        control=control,
        covariates=[column for columns in sets.values() for column in columns],
        alpha=alpha,
        alternative=alternative,
        learner=learner,
        strategy="pooled",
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
    _require_sense(sizing, options)
    experiment = Experiment(data, to_metrics(metrics), options)
    plans = list[Plan]()
    for past in past_data(experiment):
        for name, own in _ways(past, sets, options):
            wholes = past.split(replace(own, progress=progress), np.random.default_rng(seed), 0.5)
            for metric, whole in zip(past.metrics, wholes, strict=True):
                plans += _plans(replace(past, metrics=[metric]), whole, name, sizing, own)
    order = [metric.name for metric in experiment.metrics]
    return Records(sorted(plans, key=lambda p: order.index(p.metric)), experiment.inputs)


def _ways(
    past: PastData, sets: Mapping[str, tuple[str, ...]], options: Options
) -> Iterator[tuple[str, Options]]:
    """Each set by its name. History from logs is added to each, and CUPED is shown beside them."""
    if past.cuped:
        yield "CUPED", replace(options, covariates=past.cuped, learner="linear")
    for name, columns in sets.items():
        title = "optvr" + f" with {name}" * bool(columns) if past.history else name
        yield title, replace(options, covariates=(*columns, *past.history))


def _require_sense(sizing: Sizing, options: Options) -> None:
    if sizing.power <= options.alpha:
        raise DataError(
            f"power is {sizing.power}, which is no more than alpha. Ask for more, such as 0.8."
        )
    for effect, _ in sizing.questions(0):
        if effect and options.alternative == ("less" if effect > 0 else "greater"):
            raise DataError(
                f"A test with alternative={options.alternative!r} cannot detect an effect of "
                f"{effect:g}. Change its sign, or the alternative."
            )


def _plans(
    past: PastData, whole: Estimate, name: str, sizing: Sizing, options: Options
) -> Iterator[Plan]:
    """One for each effect and size. `whole` is the analysis of an even split of all the data."""
    if whole.reason:
        raise UndefinedError(whole.reason)
    plain = PowerCurve(past.outlook(options), sizing, options)
    is_lift = past.metrics[0].proof.is_lift

    @cache
    def adjusted(n: int | None) -> PowerCurve:
        """A model learns less from a smaller experiment, so it is tried on pieces of that size."""
        members = past.count * (sum(sizing.shares) * n / past.table.rows if n else 1)
        size, pieces = max(round(members), _LEAST_PIECE), [whole]
        if options.covariates and 2 * size <= past.count:
            found = past.split(options, np.random.default_rng(options.seed), 0.5, size)
            pieces = [piece for piece in found if piece.reason is None] or pieces
        return replace(plain, left=1 - fmean(piece.variance_reduction or 0 for piece in pieces))

    for effect, n in sizing.questions(past.table.rows):
        curve = adjusted(n or adjusted(None).solve(effect, None).n)
        ours, theirs = curve.solve(effect, n), plain.solve(effect, n)
        warnings = [*whole.warnings, *(past.notes if name != "CUPED" else ())]
        if is_lift and effect and effect >= 1:
            warnings.append(
                f"The effect {effect:g} is a lift of {effect:+.0%}. For {effect:g}%, write that, "
                f"or {effect / 100:g}."
            )
        if math.isinf(theirs.effect):
            warnings.append("With so few units, no effect that the metric can have is detectable.")
        yield Plan(
            metric=whole.metric,
            covariates=name,
            variance_reduction=1 - curve.left,
            n=ours.n,
            n_unadjusted=theirs.n,
            power=ours.power,
            power_unadjusted=theirs.power,
            effect=ours.effect,
            effect_unadjusted=theirs.effect,
            warnings=tuple(warnings),
            is_lift=is_lift,
        )


def _covariate_sets(covariates: object) -> dict[str, tuple[str, ...]]:
    def checked(columns: object) -> tuple[str, ...]:
        return names_of(COLUMNS.check("covariates", columns))

    if isinstance(covariates, Mapping) and covariates:
        return {str(name): checked(columns) for name, columns in covariates.items()}
    entries = covariates if isinstance(covariates, list | tuple) else ()
    several = any(isinstance(entry, list | tuple) for entry in entries)
    sets = map(checked, entries if several else [covariates])
    return {", ".join(columns) or "none": columns for columns in sets}
