"""Which model serves each comparison. The default learner's serve many at once."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from optvr.compiler.compiled import CompiledMetric
from optvr.core.arms import label_order
from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats
from optvr.core.scan import Label, high_cardinality
from optvr.inference.adjust.regression import Regression
from optvr.inference.design.comparisons import Index
from optvr.inference.design.pairs import Pair, across_segments
from optvr.inference.linearize.exact import linearization
from optvr.learners.base import Learner
from optvr.learners.model import Inputs, Terms
from optvr.learners.training import ModelTask

_MOST_TARGETS = 24
# From metrics, by their outcomes, and pairs to their regressions.
Regress = Callable[[Mapping[int, CompiledMetric], Sequence[Pair]], Sequence[Regression]]


class Target(NamedTuple):
    """One comparison of a batch, as something for a model to learn."""

    regression: Regression
    place: Index
    outcome: int
    pair: Pair


class Assignment(NamedTuple):
    """A comparison's target is `scale` times number `target` of a task, in its `arm` and arm 0."""

    task: ModelTask
    target: int = 0
    arm: int = 1
    scale: float = 1.0


def assign_models(
    regressions: Sequence[Regression], learner: Learner, regress: Regress
) -> dict[Target, Assignment]:
    """Each comparison's model. One with no folds, or whose metric is undefined on the whole table,
    gets none."""
    wholes = folded = [target for target in _targets(regressions) if len(target.pair.folds) > 1]
    if not (learner.refines_line and folded):
        return {target: Assignment(_task([[target]], learner)) for target in folded}
    if (scan := regressions[0].design.scan).request.by:
        metrics = {t.outcome: t.regression.comparisons.metrics[t.place[0]] for t in folded}
        pairs = across_segments(scan, list(dict.fromkeys(target.pair for target in folded)))
        wholes = _targets(regress(metrics, pairs))
    by_outcome, alike = dict[int, list[Target]](), dict[tuple[Label, ...], list[list[Target]]]()
    for target in wholes:
        by_outcome.setdefault(target.outcome, []).append(target)
    for targets in by_outcome.values():
        alike.setdefault(tuple(target.pair.arms[1] for target in targets), []).append(targets)
    shared = {
        (target.outcome, target.pair.arms): Assignment(task, number, arm)
        for group in alike.values()
        for start in range(0, len(group), _MOST_TARGETS)
        for task in [_task(group[start : start + _MOST_TARGETS], learner)]
        for number, targets in enumerate(group[start : start + _MOST_TARGETS])
        for arm, target in enumerate(targets, start=1)
    }
    return {
        target: whole._replace(scale=_scale(target, whole)) if scan.request.by else whole
        for target in folded
        if (whole := shared.get((target.outcome, target.pair.arms)))
        if (whole.task.layout[2, target.pair.cells] >= 0).all()
    }


def _targets(regressions: Sequence[Regression]) -> list[Target]:
    """The valid comparisons, in the order of their outcomes and of their treatments."""
    targets = (
        Target(batch, (m, j), batch.comparisons.outcomes[m], batch.design.pairs[j])
        for batch in regressions
        for m, j in batch.comparisons.where()
    )
    return sorted(targets, key=lambda target: (target.outcome, label_order(target.pair.arms[1])))


def _task(metrics: Sequence[Sequence[Target]], learner: Learner) -> ModelTask:
    """One model for these metrics, each of which has a target for each of the same treatments."""
    lead, place, *_ = metrics[0][0]
    scan, pairs = lead.design.scan, [(t.regression.features, t.place[1]) for t in metrics[0]]
    layout, strata = np.full((3, len(scan.cells)), -1), dict[tuple[Label, ...], int]()
    for arm, (*_, pair) in enumerate(metrics[0], start=1):
        codes = np.array([strata.setdefault(key, len(strata)) for key in pair.strata])
        layout[:, pair.cells] = codes[pair.index[0]], arm * pair.index[1], pair.index[2]

    def v_g(fold: int) -> float:
        try:
            return linearization(lead.comparisons, place, lead.means[:, :, fold]).v_g
        except UndefinedError:  # It only scales the target, and the scale is undone afterwards.
            return 1.0

    keyed = learner.refines_line and bool(high_cardinality(scan.features))
    firsts = ((first.regression.comparisons, first) for first, *_ in metrics)
    lines = ([r.features.in_full(r.slopes[i]) for r, i, *_ in targets] for targets in metrics)
    return ModelTask(
        layout,
        Inputs(np.array([f.origin for f in scan.features]), lead.features.fills(place[1]), keyed),
        [Terms(t.outcome, c.origin[t.place[0], 0], c.kernel.factors) for c, t in firsts],
        [_by_arm([r.v[i] for r, i, *_ in targets]) for targets in metrics],
        np.array([_by_arm(slopes) for slopes in lines]),
        np.any([features.in_full(features.scale[j]) for features, j in pairs], axis=0),
        _by_arm([features.design.units[j].sum(axis=0)[:, None] for features, j in pairs])[:, 0],
        float(np.mean([features.design.gamma[j] for features, j in pairs])),
        lead.features.strategy,
        scan.request.seed,
        v_g,
    )


def _by_arm(pairs: Sequence[Floats]) -> Floats:
    """From each pair's values by (..., arm, column) to all the arms'. The control's is the mean."""
    control, treated = np.moveaxis(np.array(pairs), (-2, 0), (0, -2))
    return np.concatenate([control.mean(axis=-2, keepdims=True), treated], axis=-2)


def _scale(target: Target, whole: Assignment) -> float:
    """The slope of a segment's target on the whole table's, which has other baselines."""
    regression, place, *_ = target
    of_whole = whole.task.v[whole.target][:, [0, whole.arm]].mean(axis=0)
    slopes = np.einsum("wp,swpq->wq", of_whole, regression.comparisons.terms.cross[place])
    size = (slopes * of_whole).sum()
    return float((slopes * regression.point.v[place]).sum() / size) if size > 0 else 0.0
