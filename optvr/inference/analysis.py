"""A whole analysis: every metric, arm and segment from shared passes over a source."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import NamedTuple

from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import DataError
from optvr.core.options import Options
from optvr.core.request import Request
from optvr.core.scan import Label, Scan
from optvr.core.source import Source
from optvr.core.threads import one_blas_thread
from optvr.inference.arms import arms_of, choose_arms, listed, lookalikes
from optvr.inference.checks import Balance, covariate_balance, repeated_ids, sample_ratio
from optvr.inference.comparison import Pair, pairs_of
from optvr.inference.corrections import corrected
from optvr.inference.dates import Dates
from optvr.inference.estimate import Row, to_row
from optvr.inference.heterogeneity import heterogeneity
from optvr.inference.missing import complete_scans, dropped_rows, require_complete, without_arm
from optvr.inference.result import Check, Estimate
from optvr.inference.stages import Attempt, Solution, Task, fits_in_sample, solve
from optvr.inference.timeline import Timeline
from optvr.learners.base import Learner
from optvr.learners.registry import learner_for

_FEWEST_TO_CROSS_FIT = 100


class Analysis(NamedTuple):
    estimates: list[Estimate]
    checks: list[Check]
    timeline: Timeline | None = None


class Part(NamedTuple):
    """What one table gave for some of the metrics, before they are corrected as one family."""

    rows: list[Row]
    ratio: Check
    balances: list[Balance]
    checks: list[Check]


def run_analysis(
    source: Source,
    metrics: Sequence[CompiledMetric],
    request: Request,
    options: Options,
    one_treatment: bool = False,
) -> Analysis:
    return conclude([analyze_part(source, metrics, request, options, one_treatment)], options)


def conclude(parts: Sequence[Part], options: Options) -> Analysis:
    rows = [row for part in parts for row in part.rows]
    ratio = min((part.ratio for part in parts), key=lambda check: check.status != "alarm")
    balance = covariate_balance([own for part in parts for own in part.balances])
    checks = [check for part in parts for check in part.checks]
    return Analysis(corrected(rows, options), [ratio, balance, *checks, *heterogeneity(rows)])


@one_blas_thread()
def analyze_part(
    source: Source,
    metrics: Sequence[CompiledMetric],
    request: Request,
    options: Options,
    one_treatment: bool = False,
    dates: Dates | None = None,
) -> Part:
    """With `one_treatment`, more arms than two are refused before any model is fitted.

    With `dates`, each row also gets its effect by date, from the first draw of the folds.
    """
    learner = learner_for(options.learner, has_rows=source.gives_rows)
    _require_support(source, learner, options)
    if request.covariates and options.folds is None:
        request = replace(request, folds=learner.scan_folds)
    revisited = bool(request.covariates) and learner.needs_rows
    request = replace(request, drops_by_outcome=options.missing == "drop", revisited=revisited)
    scan = source.scan(request)
    control, treatments = choose_arms(scan, options.control, options.treatment, one_treatment)
    arms = [control, *treatments]
    if options.missing == "error":
        require_complete(source, scan, arms)
    ratio = sample_ratio(scan, options.shares)
    run = _Run(source, metrics, arms, options, learner, count(1))
    repeats = [run.attempts(scan, dates)]
    for repeat in range(1, options.repeats if request.covariates else 1):
        repeats.append(run.attempts(source.scan(replace(request, seed=request.seed + repeat))))
    balances = {(a.task.pair.segment, a.task.pair.arms): a.balance for a in repeats[0] if a.balance}
    ids = list(islice(repeated_ids(source.count_ids(request)), 1))
    alerts = [*_alerts(scan, ratio, options), *(check.message for check in ids)]
    rows = [to_row(row, options, alerts) for row in zip(*repeats, strict=True)]
    checks = [*dropped_rows(scan, arms), *ids, *_leaks(repeats[0])]
    return Part(rows, ratio, list(balances.values()), checks)


def _require_support(source: Source, learner: Learner, options: Options) -> None:
    is_served = source.gives_rows or (source.runs_models and learner.refines_line)
    if options.covariates and learner.needs_rows and not is_served:
        served = '"linear" or "auto"' if source.runs_models else '"linear"'
        raise DataError(
            f'learner="{learner.name}" needs rows. {source.title} gives only moments. '
            f"Use learner={served}."
        )
    if options.predictions and not source.names_rows:
        raise DataError("predictions are made only for a table in memory. Leave the option out.")
    if options.predictions and not options.covariates:
        raise DataError("predictions come from the model of the covariates. Name some covariates.")


@dataclass(frozen=True)
class _Run:
    """What stays the same for every draw of the folds. `arms` begins with the control."""

    source: Source
    metrics: Sequence[CompiledMetric]
    arms: list[Label]
    options: Options
    learner: Learner
    fitted: Iterator[int]

    def attempts(self, scan: Scan, dates: Dates | None = None) -> list[Attempt]:
        """One for each metric, segment and treatment, in that order."""
        scans = complete_scans(self.source, scan, self.arms)
        distinct = {id(own): own for own, _ in scans}
        pairs = {key: self._pairs(own) for key, own in distinct.items()}
        tasks = [
            Task(metric, own, place, pair)
            for metric, (own, place) in zip(self.metrics, scans, strict=True)
            for pair in pairs[id(own)]
        ]
        total = self.options.repeats * sum(len(task.pair.folds) for task in tasks)

        def tick(served: int) -> None:
            done = max(islice(self.fitted, served))
            if self.options.progress:
                self.options.progress(min(done, total), total)

        solved = {}
        for key, own in distinct.items():
            shared = [task for task in tasks if task.scan is own]
            solved[key] = iter(solve(self.source, shared, self.options, self.learner, tick, dates))
        return [next(solved[id(task.scan)]) for task in tasks]

    def _pairs(self, scan: Scan) -> list[Pair]:
        pairs = pairs_of(scan, self.arms[0], self.arms[1:])
        if self.options.missing == "drop":
            pairs = [pair.matched(scan) for pair in pairs]
        if self.options.folds is not None:
            return pairs
        return [pair.with_folds(self._folds_for(scan, pair)) for pair in pairs]

    def _folds_for(self, scan: Scan, pair: Pair) -> int:
        """A small trial, or one of matched pairs, has only the common line, and needs no folds."""
        to_learn_from = pair.by_arm(scan.tables[0].moments.n).sum() - 2 * len(pair.strata)
        if to_learn_from < _FEWEST_TO_CROSS_FIT and fits_in_sample(self.learner, self.options):
            return 1
        return self.learner.folds_for(scan.units.sum(), len(scan.features))


def _alerts(scan: Scan, ratio: Check, options: Options) -> Iterator[str]:
    """Faults of the whole experiment go on every row: a lone result has no checks beside it."""
    if ratio.status == "alarm":
        yield f"Sample-ratio mismatch (p = {ratio.pvalue:.2g}): the arms may not compare."
    if similar := lookalikes(arms_of(scan)):
        yield f"The arms {listed(similar)} are spelled alike, but counted apart."
    if lost := without_arm(scan):
        yield f"Rows with no arm were dropped: {lost}."
    for name in set(options.reading.categories) - set(scan.request.columns):
        yield f"The read option categories has no effect on `{name}`: it is not used."


def _leaks(attempts: Sequence[Attempt]) -> Iterator[Check]:
    solutions = (own.solution for own in attempts if isinstance(own.solution, Solution))
    for metric, leak in {s.comparison.metric.name: s.leak for s in solutions if s.leak}.items():
        message = f"Metric `{metric}`: {leak}"
        yield Check(name="covariate_leakage", status="alarm", message=message, metric=metric)
