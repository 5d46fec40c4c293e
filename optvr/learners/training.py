"""Each fold's model, trained on the sampled rows of the other folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from optvr.core.moments import Floats, Ints, Mask
from optvr.core.scan import Rows
from optvr.core.threads import threaded
from optvr.learners.base import FoldModel, Learner, Training, centred
from optvr.learners.model import Inputs, Model, Terms
from optvr.learners.strategy import Strategy

_THREADED_ROWS = 20_000
_EVENED_ROWS = 5_000


@dataclass(frozen=True, eq=False)
class ModelTask:
    """What one model learns: some targets, each in the same arms. Arm 0 is the control.

    `layout` has each cell's stratum, arm and fold, or -1's. By (fold, arm), a target is its `v`
    times its `terms`, and has the line `slopes` in the `live` features. `units` counts each arm's
    rows, and `v_g(fold)` is that of the first target.
    """

    layout: Ints
    inputs: Inputs
    terms: Sequence[Terms]
    v: Sequence[Floats]
    slopes: Floats
    live: Mask
    units: Floats
    gamma: float
    strategy: Strategy
    seed: int
    v_g: Callable[[int], float]


def train(task: ModelTask, learner: Learner, sample: Rows, tick: Callable[[], None]) -> Model:
    """Fit a model for each fold, and `tick` after each."""
    folds = task.layout[2]
    rows = np.flatnonzero(folds[sample.cell] >= 0)
    if learner.refines_line:
        rows = np.random.default_rng(task.seed).permutation(rows)

    def fit(fold: int) -> FoldModel | None:
        training = _training(task, fold, sample, rows[folds[sample.cell[rows]] != fold])
        return learner.fit(training) if training else None

    # Small fits spend their time in Python, where threads only get in each other's way.
    each, models = threaded if learner.refines_line and len(rows) > _THREADED_ROWS else map, []
    for model in each(fit, range(len(task.v[0]))):
        models.append(model)
        tick()
    cells = np.flatnonzero(folds >= 0)
    cells = cells[np.argsort(folds[cells], kind="stable")]
    outputs = dict.fromkeys(key for model in models if model for key in model.outputs)
    return Model(task.inputs, task.terms, cells, folds[cells], models, list(outputs))


def _training(task: ModelTask, fold: int, sample: Rows, rows: Ints) -> Training | None:
    """What one fold's model is given. None if there is no target, no feature, or an empty arm."""
    (stratum, arm), v = task.layout[:2, sample.cell[rows]], [weights[fold] for weights in task.v]
    sampled, group = np.bincount(arm, minlength=len(task.units)), len(task.units) * stratum + arm
    if not (any(weights.any() for weights in v) and sampled.all() and len(task.live)):
        return None
    each = zip(task.terms, v, strict=True)
    targets = np.array([(terms.of(sample, rows) * by.T[:, arm]).sum(axis=0) for terms, by in each])

    def as_in_paper() -> tuple[Floats, float]:
        outcome, _, factors = task.terms[0]
        if max(map(len, factors)) == 1:
            raw = np.einsum("ip,ip->i", sample.responses[outcome][rows], v[0][arm])
        else:  # The raw target of a variance drowns in its constant when the mean is large.
            raw = centred(targets[0], group)
        v_g = task.v_g(fold)
        return raw / v_g, v_g

    return Training(
        features=task.inputs.of(sample, rows),
        targets=targets,
        arm=arm,
        group=group,
        weights=_weights(task, arm, sampled),
        strategy=task.strategy,
        gamma=task.gamma,
        seed=task.seed,
        slopes=task.slopes[:, fold],
        live=task.live,
        as_in_paper=as_in_paper,
    )


def _weights(task: ModelTask, arm: Ints, sampled: Ints) -> Floats | None:
    """The strategy's weights for these rows, or None if they are equal.

    A sample takes as many rows from a small arm as from a large one. A model that ignores the arm
    would then fit the small arm too closely, so its weights also restore the arms' true shares.
    """
    strategy, units = task.strategy, task.units
    evened = units / units.sum() / (sampled / sampled.sum())
    if np.ptp(evened) < 0.25 or units.sum() < _EVENED_ROWS:
        evened = np.ones(len(units))
    if not strategy.power and (strategy.arms != "ignored" or not np.ptp(evened)):
        return None
    return np.asarray(strategy.weights(task.gamma)[np.minimum(arm, 1)] * evened[arm])
