"""The stages, in order, that take every comparison of a scan to an adjusted effect."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, islice, product

import numpy as np

from optvr.compiler.compiled import CompiledMetric
from optvr.core.options import Options
from optvr.core.rules import MAX_FOLDS
from optvr.core.scan import Label, Scan
from optvr.core.source import Source
from optvr.inference.adjust.adjustment import (
    Adjustment,
    corrects_means,
    with_fitted_g,
    with_given_g,
)
from optvr.inference.adjust.crossfit import cross_fit
from optvr.inference.adjust.features import Features
from optvr.inference.adjust.predictions import row_predictions
from optvr.inference.adjust.regression import Regression
from optvr.inference.adjust.sharing import assign_models
from optvr.inference.dates.cumulative import curve_of
from optvr.inference.dates.scan import DatedScan, Dates
from optvr.inference.design.comparisons import batches_of, undefined
from optvr.inference.design.missing import complete_scans
from optvr.inference.design.pairs import Pair, pairs_of
from optvr.inference.diagnose.balance import balances_of
from optvr.inference.diagnose.warnings import add_warnings
from optvr.inference.linearize.contrast import Contrast, unadjusted
from optvr.inference.rows import Row, heading, rows_of
from optvr.learners.base import Learner
from optvr.learners.strategy import STRATEGIES

_FEWEST_TO_CROSS_FIT = 100
Metrics = Mapping[int, CompiledMetric]  # by their outcome's place in a scan
Tick = Callable[[int], None]


@dataclass(frozen=True)
class Stages:
    """The estimator of one analysis, for any draw of the folds. `arms` begins with the control."""

    source: Source
    metrics: Sequence[CompiledMetric]
    arms: list[Label]
    options: Options
    learner: Learner
    fitted: Iterator[int] = field(default_factory=lambda: count(1))

    @np.errstate(all="ignore")  # A comparison that is refused stays in the arrays.
    def run(self, scan: Scan, dates: Dates | None = None) -> list[Row]:
        """A row for each metric, segment and treatment, in that order, still without figures."""
        scans = [(s, at, self._pairs(s)) for s, at in complete_scans(self.source, scan, self.arms)]
        folds = sum(len(places) * len(pair.folds) for _, places, pairs in scans for pair in pairs)
        by_metric = dict[int, list[Row]]()
        for complete, places, pairs in scans:
            metrics = {outcome: self.metrics[place] for place, outcome in places.items()}
            rows = dict(self._rows(complete, metrics, pairs, dates, partial(self._tick, folds)))
            by_metric |= {place: [rows[o, pair] for pair in pairs] for place, o in places.items()}
        return [row for place in sorted(by_metric) for row in by_metric[place]]

    def _rows(
        self, scan: Scan, metrics: Metrics, pairs: list[Pair], dates: Dates | None, tick: Tick
    ) -> Iterator[tuple[tuple[int, Pair], Row]]:
        """The rows by outcome and pair. They share one sample, and one pass for predictions."""
        short = {pair: why for pair in pairs if (why := pair.shortfall(scan, min(metrics)))}
        for (outcome, metric), (pair, why) in product(metrics.items(), short.items()):
            refused = heading(metric, scan, outcome, pair, self.options, undefined(metric, why))
            yield (outcome, pair), Row(refused)
        batches = [unadjusted(batch) for batch in batches_of(scan, metrics, pairs)]
        designs = {plain.comparisons.design: plain.comparisons for plain in batches}
        balances = {design: balances_of(comparisons) for design, comparisons in designs.items()}
        adds_up = any(b.comparisons.where(b.comparisons.is_mean.all(axis=-1)) for b in batches)
        dated = dates.of(self.source, scan) if dates and adds_up else None
        rows = self.source.sample(scan, None) if self.options.predictions else None
        adjustments, options = self._adjusted(scan, batches, dated, tick), self.options
        for plain, adjustment in zip(batches, adjustments, strict=True):
            outcomes, design = plain.comparisons.outcomes, plain.comparisons.design
            add_warnings(plain, adjustment)
            for index, row in rows_of(plain, adjustment, balances[design], options):
                if row.pivots and dates:
                    row = row._replace(curve=curve_of(plain, adjustment, index, dated, options))
                if row.pivots and rows and adjustment:
                    predictions = row_predictions(self.source, adjustment, index, rows)
                    row = row._replace(estimate=replace(row.estimate, predictions=predictions))
                yield (outcomes[index[0]], design.pairs[index[1]]), row

    def _adjusted(
        self, scan: Scan, batches: list[Contrast], dated: DatedScan | None, tick: Tick
    ) -> Iterator[Adjustment | None]:
        options, learner = self.options, self.learner
        if not scan.request.covariates:
            return (None if options.g is None else with_given_g(plain) for plain in batches)
        for plain in batches if options.folds or not self._starts_from_line else ():
            design = plain.comparisons.design
            n, folds = design.arm_sizes.sum(axis=1), design.shape[-1]
            plain.comparisons.refuse(
                (folds < 2) | (folds > np.minimum(MAX_FOLDS, n / 2)),
                f"its {{:.0f}} units lie in {folds} folds. Cross-fitting needs 2 to {MAX_FOLDS} "
                "folds of 2 or more units; use other folds, or no covariates",
                n,
            )

        def regress(metrics: Metrics, pairs: Sequence[Pair]) -> list[Regression]:
            return self._regressions(list(map(unadjusted, batches_of(scan, metrics, pairs))))

        regressions = self._regressions(batches)
        assignments = assign_models(regressions, learner, regress) if learner.needs_rows else {}
        fits = cross_fit(self.source, regressions, assignments, learner, tick, dated)
        return (with_fitted_g(fit, options) for fit in fits)

    def _regressions(self, batches: Sequence[Contrast]) -> list[Regression]:
        strategy, in_sample = STRATEGIES[self.options.strategy], corrects_means(self.options)
        designs = [plain.comparisons.design for plain in batches]
        features = {design: Features(design, strategy) for design in dict.fromkeys(designs)}
        each, lines = zip(batches, designs, strict=True), self.learner.refines_line
        return [Regression(plain, features[design], in_sample, lines) for plain, design in each]

    @property
    def _starts_from_line(self) -> bool:
        """Whether g starts from the common line, and so can do without cross-fitting."""
        return self.learner.refines_line and corrects_means(self.options)

    def _pairs(self, scan: Scan) -> list[Pair]:
        pairs = pairs_of(scan, self.arms[0], self.arms[1:])
        if self.options.missing == "drop":
            pairs = [pair.matched(scan) for pair in pairs]
        return pairs if self.options.folds else [p.with_folds(self._folds(scan, p)) for p in pairs]

    def _folds(self, scan: Scan, pair: Pair) -> int:
        """How many folds a pair uses. A small trial, or one of matched pairs, needs only one."""
        to_learn_from = sum(pair.by_arm(scan.tables[0].moments.n)) - 2 * len(pair.strata)
        if to_learn_from < _FEWEST_TO_CROSS_FIT and self._starts_from_line:
            return 1
        return self.learner.folds_for(scan.units.sum(), len(scan.features))

    def _tick(self, folds: int, served: int) -> None:
        """Report a fitted fold that serves so many comparisons, of the `folds` in one draw."""
        done, total = max(islice(self.fitted, served)), self.options.repeats * folds
        if self.options.progress:
            self.options.progress(min(done, total), total)
