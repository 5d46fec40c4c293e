"""Each fold's model, trained on the sampled rows of the other folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Ints
from optvr.core.scan import Label, Rows, high_cardinality
from optvr.core.threads import threaded
from optvr.inference.comparison import Comparison
from optvr.inference.features import Regression
from optvr.inference.model import Inputs, Model, Terms
from optvr.learners.base import FoldModel, Learner, Training, centred

_THREADED_ROWS = 20_000
_EVENED_ROWS = 5_000


@dataclass(frozen=True, eq=False)
class Study:
    """What one model learns: for each metric, its regression for each of the same treatments."""

    metrics: Sequence[Sequence[Regression]]

    @property
    def first(self) -> Regression:
        return self.metrics[0][0]

    @cached_property
    def arms(self) -> list[Label]:
        treatments = (own.comparison.pair.arms[1] for own in self.metrics[0])
        return [self.first.comparison.pair.arms[0], *treatments]

    @cached_property
    def layout(self) -> Ints:
        """For each cell of the scan: its stratum, its place in `arms` and its fold; or -1's."""
        layout = np.full((3, len(self.first.comparison.scan.cells)), -1)
        strata: dict[tuple[Label, ...], int] = {}
        for arm, own in enumerate(self.metrics[0], start=1):
            pair = own.comparison.pair
            codes = np.array([strata.setdefault(key, len(strata)) for key in pair.strata])
            layout[:, pair.cells] = codes[pair.index[0]], arm * pair.index[1], pair.index[2]
        return layout

    @cached_property
    def terms(self) -> list[Terms]:
        comparisons = (own[0].comparison for own in self.metrics)
        return [Terms(own.outcome, own.origin, own.kernel.factors) for own in comparisons]

    def inputs(self, learner: Learner) -> Inputs:
        features = self.first.comparison.scan.features
        keyed = learner.refines_line and bool(high_cardinality(features))
        return Inputs(np.array([own.origin for own in features]), self.first.features.fills, keyed)

    def model(self, learner: Learner, models: Sequence[FoldModel | None]) -> Model:
        cells = np.flatnonzero(self.layout[2] >= 0)
        cells = cells[np.argsort(self.layout[2, cells], kind="stable")]
        outputs = dict.fromkeys(key for model in models if model for key in model.outputs)
        folds = self.layout[2, cells]
        return Model(self.inputs(learner), self.terms, cells, folds, models, list(outputs))


def by_arm(values: Sequence[Floats]) -> Floats:
    """From each treatment's (control, treatment) to one entry an arm. The control's is the mean."""
    stacked = np.array(values)
    return np.vstack([stacked[:, 0].mean(axis=0, keepdims=True), stacked[:, 1]])


def train(study: Study, learner: Learner, sample: Rows, tick: Callable[[], None]) -> Model:
    own = np.flatnonzero(study.layout[2, sample.cell] >= 0)
    if learner.refines_line:
        own = np.random.default_rng(study.first.comparison.scan.request.seed).permutation(own)
    place = study.layout[:, sample.cell[own]]

    def fit(fold: int) -> FoldModel | None:
        others = place[2] != fold
        training = _training(study, learner, fold, sample, own[others], place[:, others])
        return learner.fit(training) if training else None

    # Small fits spend their time in Python, where threads only get in each other's way.
    each, models = threaded if learner.refines_line and len(own) > _THREADED_ROWS else map, []
    for model in each(fit, range(len(study.first.v))):
        models.append(model)
        tick()
    return study.model(learner, models)


def _training(
    study: Study, learner: Learner, fold: int, sample: Rows, index: Ints, place: Ints
) -> Training | None:
    """None where there is no target, no feature, or an arm with no row."""
    comparison, (stratum, arm, _) = study.first.comparison, place
    v = [by_arm([own.v[fold] for own in metric]) for metric in study.metrics]
    sampled, group = np.bincount(arm, minlength=len(study.arms)), len(study.arms) * stratum + arm
    if not (any(own.any() for own in v) and sampled.all() and comparison.d):
        return None
    pairs = zip(study.terms, v, strict=True)
    targets = np.array([(terms.of(sample, index) * own.T[:, arm]).sum(0) for terms, own in pairs])

    def as_in_paper() -> tuple[Floats, float]:
        if max(map(len, comparison.kernel.factors)) == 1:
            raw = np.einsum("ip,ip->i", sample.responses[comparison.outcome][index], v[0][arm])
        else:  # The raw target of a variance drowns in its constant when the mean is large.
            raw = centred(targets[0], group)
        v_g = _v_g(comparison, fold)
        return raw / v_g, v_g

    slopes = np.zeros((len(v), len(study.arms), comparison.d))
    if learner.refines_line:
        slopes[:] = [by_arm([own.slopes[fold] for own in metric]) for metric in study.metrics]
    gamma = float(np.mean([own.comparison.gamma for own in study.metrics[0]]))
    return Training(
        features=study.inputs(learner).of(sample, index),
        targets=targets,
        arm=arm,
        group=group,
        weights=_weights(study, gamma, arm, sampled),
        strategy=study.first.features.strategy,
        gamma=gamma,
        seed=comparison.scan.request.seed,
        slopes=slopes,
        live=np.logical_or.reduce([own.features.scale > 0 for own in study.metrics[0]]),
        as_in_paper=as_in_paper,
    )


def _weights(study: Study, gamma: float, arm: Ints, sampled: Ints) -> Floats | None:
    """The strategy's weights for these rows, or None if they are equal.

    A sample takes as many rows from a small arm as from a large one. A model that ignores the arm
    would then fit the small arm too closely, so its weights also restore the arms' true shares.
    """
    strategy = study.first.features.strategy
    units = by_arm([own.comparison.units.sum(axis=0)[:, None] for own in study.metrics[0]])[:, 0]
    evened = units / units.sum() / (sampled / sampled.sum())
    if np.ptp(evened) < 0.25 or units.sum() < _EVENED_ROWS:
        evened = np.ones(len(units))
    if not strategy.power and (strategy.arms != "ignored" or not np.ptp(evened)):
        return None
    return np.asarray(strategy.weights(gamma)[np.minimum(arm, 1)] * evened[arm])


def _v_g(comparison: Comparison, fold: int) -> float:
    try:
        return comparison.linearization(comparison.training_means[fold]).v_g
    except UndefinedError:  # It only scales the target, and the scale is undone afterwards.
        return 1.0
