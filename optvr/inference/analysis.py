"""A whole analysis: every metric, arm and segment from shared passes over a source."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from optvr.compiler.compiled import CompiledMetric
from optvr.core.scan import Label, Request, Scan, Source
from optvr.inference.arms import arms_of, choose_arms, listed, lookalikes
from optvr.inference.checks import covariate_balance, sample_ratio
from optvr.inference.comparison import pairs_of
from optvr.inference.crossfit import cross_fit
from optvr.inference.finding import Finding, to_estimate
from optvr.inference.intervals import corrected
from optvr.inference.missing import complete_scans, dropped_rows, require_complete, without_arm
from optvr.inference.options import Options
from optvr.inference.predictions import row_predictions
from optvr.inference.result import Check, Estimate


def run_analysis(
    source: Source,
    metrics: Sequence[CompiledMetric],
    request: Request,
    options: Options,
    inspect: Callable[[Label, list[Label]], None] | None = None,
) -> tuple[list[Estimate], list[Check]]:
    """`inspect` is shown the control and the treatments before any model is fitted."""
    scan = source.scan(request)
    control, treatments = choose_arms(scan, options.control, options.treatment)
    if inspect:
        inspect(control, treatments)
    if options.missing == "error":
        require_complete(source, scan, [control, *treatments])
    checks = [sample_ratio(scan, options.shares), *dropped_rows(scan, [control, *treatments])]
    repeats, done = [], count(1)
    for repeat in range(options.repeats if request.covariates else 1):
        if repeat:
            scan = source.scan(replace(request, seed=request.seed + repeat))
        repeats.append(_findings(source, metrics, scan, (control, treatments), options, done))
    balances = {(f.pair.segment, f.pair.arms): f.balance for f in repeats[0] if f.balance}
    checks.insert(1, covariate_balance(list(balances.values())))
    estimates = [to_estimate(list(row)) for row in zip(*repeats, strict=True)]
    return _correct(_alert(estimates, scan, checks[0]), options.correction), checks


def _findings(
    source: Source,
    metrics: Sequence[CompiledMetric],
    scan: Scan,
    arms: tuple[Label, list[Label]],
    options: Options,
    done: count[int],
) -> list[Finding]:
    scans = complete_scans(source, scan, [arms[0], *arms[1]])
    distinct = {id(own): own for own, _ in scans}
    pairs = {key: pairs_of(own, *arms) for key, own in distinct.items()}
    findings = [
        Finding(metric, own, place, pair, options)
        for metric, (own, place) in zip(metrics, scans, strict=True)
        for pair in pairs[id(own)]
    ]
    total = options.repeats * sum(len(f.pair.folds) for f in findings if f.fit)

    def tick() -> None:
        if options.progress:
            options.progress(min(next(done), total), total)

    for own in distinct.values():
        _adjust(source, own, [f for f in findings if f.scan is own], options, tick)
    return findings


def _adjust(
    source: Source, scan: Scan, findings: list[Finding], options: Options, tick: Callable[[], None]
) -> None:
    cross_fit(source, [finding.fit for finding in findings if finding.fit], tick)
    rows = source.sample(scan, None) if options.predictions else None
    for finding in findings:
        finding.adjust()
        if rows and finding.fit and finding.reason is None:
            finding.predictions = row_predictions(finding.fit, finding.adjustment, rows)


def _alert(estimates: list[Estimate], scan: Scan, ratio: Check) -> list[Estimate]:
    """Faults of the whole experiment go on every row: a lone result has no checks beside it."""
    alerts = []
    if ratio.status == "alarm":
        alerts.append(f"Sample-ratio mismatch (p = {ratio.pvalue:.2g}): the arms may not compare.")
    if similar := lookalikes(arms_of(scan)):
        alerts.append(f"The arms {listed(similar)} are spelled alike, but counted apart.")
    if lost := without_arm(scan):
        alerts.append(f"Rows with no arm were dropped: {lost}.")
    return [replace(row, warnings=(*row.warnings, *alerts)) for row in estimates]


def _correct(estimates: list[Estimate], method: str | None) -> list[Estimate]:
    """The family is every row of the analysis that has a p-value."""
    tested = [row.pvalue for row in estimates if row.pvalue is not None]
    if method is None or not tested:
        return estimates
    adjusted = iter(corrected(np.array(tested), method).tolist())
    return [
        row if row.pvalue is None else replace(row, pvalue_adjusted=next(adjusted))
        for row in estimates
    ]
