"""The effect among the units that had entered by each date.

Nothing is fitted again. The final g is a fixed function of each unit's covariates, so on any of
the units f(means) - (mean of v_g g in treatment - that in control) estimates their own effect,
and the delta method gives its error. All that this needs is the moments of the terms and g by date.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optvr.compiler.compiled import CompiledMetric
from optvr.core.errors import UndefinedError
from optvr.core.moments import Ints, Moments
from optvr.core.options import Options
from optvr.core.scan import Scan, Table
from optvr.inference.adjustment import Adjustment
from optvr.inference.comparison import Comparison, Pair
from optvr.inference.contrast import Contrast, unadjusted
from optvr.inference.crossfit import CrossFit
from optvr.inference.dates import Dated
from optvr.inference.intervals import interval
from optvr.inference.result import Estimate
from optvr.inference.scales import scale_for
from optvr.inference.variance import SIGNS, covariance

_FEWEST = 30  # units or clusters in each arm, for a date to be shown


class Point(NamedTuple):
    """`day` counts from 1970, and `units` are those of both arms."""

    day: int
    units: int
    effect: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Cumulative:
    """`scan` has the pair's cells by date, and one table: the terms, and then v_g g.

    The points are worked out when a report asks for them. `test` holds only the kind of interval.
    """

    metric: CompiledMetric
    scan: Scan
    pair: Pair
    days: Ints
    is_shared: bool
    test: Options

    def points(self, result: Estimate) -> list[Point]:
        """The last is the result itself. Its variance also allows for the fitting of g, and the
        earlier ones are widened by the same factor."""
        found, days = dict(self._contrasts()), sorted(set(self.days.tolist()))
        ends = result.effect, result.ci_lower, result.ci_upper, result.std_error
        effect, lower, upper, error = ends
        if days[-1] not in found or effect is None or lower is None or upper is None or not error:
            return []
        widening, points = max(error**2 / found.pop(days[-1])[1].variance, 1), []
        for day, (comparison, own) in found.items():
            widened, n = replace(own, variance=own.variance * widening), comparison.n.sum()
            bounds = interval(widened, result.null_value, n, self.test, self.test.alpha)[:2]
            points.append(Point(day, int(comparison.units.sum()), own.effect, *bounds))
        return [
            *points,
            Point(days[-1], result.n_control + result.n_treatment, effect, lower, upper),
        ]

    def _contrasts(self) -> Iterator[tuple[int, tuple[Comparison, Contrast]]]:
        """A date is left out if the metric is undefined on its units, or they are too few."""
        for day in sorted(set(self.days.tolist())):
            pair = self.pair.among(self.days <= day)
            if pair.by_arm(self.scan.tables[0].moments.n).min() >= _FEWEST:
                with suppress(UndefinedError):
                    comparison = Comparison(self.metric, self.scan, 0, pair)
                    if (found := self._adjusted(comparison)).variance > 0:
                        yield day, (comparison, found)

    def _adjusted(self, comparison: Comparison) -> Contrast:
        arms, plain = comparison.terms, unadjusted(comparison)
        control, treatment = comparison.shares @ arms.mean[..., -1]
        v = np.column_stack([comparison.local.v, [-1, -1]])
        variance = float(covariance(comparison, arms, (SIGNS * v)[None])[0, 0])
        effect = plain.effect - float(treatment - control)
        scale, effect = scale_for(comparison, arms, effect, shared=self.is_shared)
        return Contrast(effect, variance, plain.df, scale)


def cumulative(
    comparison: Comparison,
    adjustment: Adjustment,
    fit: CrossFit | None,
    dated: Dated,
    options: Options,
) -> Cumulative:
    places = np.full(len(comparison.scan.cells), -1)
    places[comparison.pair.cells] = np.arange(len(comparison.pair.cells))
    cells = np.flatnonzero(places[dated.parents] >= 0)
    index = comparison.pair.index[:, places[dated.parents[cells]]]
    table, p = dated.scan.tables[comparison.outcome], comparison.p
    if fit:
        moments = fit.with_g(table.moments, cells, index, adjustment.linear_weights)
    else:
        moments = _with_given_g(table.moments.at(cells), comparison, adjustment)
    origin = (comparison if fit and fit.outputs else table).origin[:p]
    open_end = np.full((len(cells), 1), np.inf)
    low, high = (
        np.hstack([table.low[cells, :p], -open_end]),
        np.hstack([table.high[cells, :p], open_end]),
    )
    own = Table(origin, moments, low, high, table.missing[cells])
    scan = Scan(comparison.scan.request, (), (), dated.scan.units[cells], (own,))
    pair = replace(comparison.pair, cells=np.arange(len(cells)), index=index).with_folds(1)
    names = "variant", "control", "alpha", "alternative", "always_valid", "planned_n"
    test = Options(**{name: getattr(options, name) for name in names})
    return Cumulative(comparison.metric, scan, pair, dated.days[cells], adjustment.is_shared, test)


def _with_given_g(moments: Moments, comparison: Comparison, adjustment: Adjustment) -> Moments:
    """With no adjustment, g is 0."""
    same, d, p = np.eye(moments.mean.shape[-1]), comparison.d, comparison.p
    g = adjustment.weights[0] * same[d + p] if adjustment.weights else 0 * same[0]
    return moments.transform(np.vstack([same[d : d + p], g, *[same[-1]] * comparison.clustered]))
