"""Which model serves each comparison. The default learner's serve many at once."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.scan import Label
from optvr.inference.comparison import Comparison, across_segments
from optvr.inference.contrast import unadjusted
from optvr.inference.features import Regression
from optvr.inference.training import Study, by_arm
from optvr.learners.base import Learner

_MOST_TARGETS = 24


class Use(NamedTuple):
    """A comparison's target is about `scale` times target number `target` of the `study`."""

    study: Study
    target: int
    scale: float = 1.0


def studies_for(
    regressions: Sequence[Regression],
    learner: Learner,
    regress: Callable[[Comparison], Regression],
) -> dict[Regression, Use]:
    """Those that have no folds, or whose metric is undefined on the whole table, are left out."""
    folded = [own for own in regressions if len(own.comparison.pair.folds) > 1]
    if not learner.refines_line:
        return {own: Use(Study([[own]]), 0) for own in folded}
    metrics: dict[int, dict[Label, Regression]] = {}
    for own in _across_segments(folded, regress) if folded else ():
        metrics.setdefault(own.comparison.outcome, {})[own.comparison.pair.arms[1]] = own
    alike: dict[tuple[Label, ...], list[list[Regression]]] = {}
    for arms in metrics.values():
        alike.setdefault(tuple(arms), []).append(list(arms.values()))
    uses = {
        metric[0].comparison.outcome: Use(study, target)
        for group in alike.values()
        for start in range(0, len(group), _MOST_TARGETS)
        for study in [Study(group[start : start + _MOST_TARGETS])]
        for target, metric in enumerate(study.metrics)
    }
    found = ((own, uses.get(own.comparison.outcome)) for own in folded)
    return {
        own: use._replace(scale=_scale(own, use))
        for own, use in found
        if use and (use.study.layout[2, own.comparison.pair.cells] >= 0).all()
    }


def _across_segments(
    regressions: Sequence[Regression], regress: Callable[[Comparison], Regression]
) -> Iterator[Regression]:
    """One for each metric and treatment, on the rows of all the segments."""
    comparisons = [own.comparison for own in regressions]
    scan = comparisons[0].scan
    if not scan.request.by:
        yield from regressions
        return
    pairs = across_segments(scan, list({id(c.pair): c.pair for c in comparisons}.values()))
    for outcome, metric in {own.outcome: own.metric for own in comparisons}.items():
        for pair in pairs:
            with suppress(UndefinedError):
                whole = Comparison(metric, scan, outcome, pair)
                unadjusted(whole)  # It raises where the metric is undefined.
                yield regress(whole)


def _scale(regression: Regression, use: Use) -> float:
    """The slope of one target on the other. A lift's target is in units of its own baseline."""
    comparison, wholes = regression.comparison, use.study.metrics[use.target]
    if not comparison.scan.request.by:
        return 1.0
    arms = [0, use.study.arms.index(comparison.pair.arms[1])]
    shared = by_arm([own.comparison.local.v for own in wholes])[arms]
    slopes = np.einsum("wp,swpq->wq", shared, comparison.terms.cross)
    size = (slopes * shared).sum()
    return float((slopes * comparison.local.v).sum() / size) if size > 0 else 0.0
