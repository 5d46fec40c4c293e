"""Each fold's model, trained on the sampled rows of the other folds."""

from collections.abc import Callable

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Ints
from optvr.core.scan import Rows
from optvr.core.threads import threaded
from optvr.inference.comparison import Comparison
from optvr.inference.features import Features
from optvr.inference.predictor import Predictor, View
from optvr.learners.base import FoldModel, Learner, Training, centred

_THREADED_ROWS = 20_000
_EVENED_ROWS = 5_000


def train(
    features: Features, learner: Learner, sample: Rows, tick: Callable[[], None]
) -> Predictor | None:
    """None where the learner adds nothing to the lines, which need no rows to be applied."""
    comparison, view = features.comparison, features.view(keyed=learner.refines_line)
    own, place = view.select(sample)
    lines = features.lines if learner.refines_line else []
    if lines:
        order = np.random.default_rng(comparison.scan.request.seed).permutation(len(own))
        own, place = own[order], place[:, order]

    def fit(fold: int) -> FoldModel | None:
        others = place[2] != fold
        training = _training(features, view, fold, sample, own[others], place[:, others])
        return learner.fit(training) if training else None

    # Small fits spend their time in Python, where threads only get in each other's way.
    each, models = threaded if lines and len(own) > _THREADED_ROWS else map, []
    for model in each(fit, range(len(comparison.pair.folds))):
        models.append(model)
        tick()
    if lines and not any(models):
        return None
    if lines:
        models = [model or line for model, line in zip(models, lines, strict=True)]
    return features.predictor(view, models, learner.parts_for(view.keyed))


def _training(
    features: Features, view: View, fold: int, sample: Rows, index: Ints, place: Ints
) -> Training | None:
    """None where there is no target, no feature, or an arm with no row."""
    comparison, (stratum, arm, _) = features.comparison, place
    v, sampled = features.v[fold], np.bincount(arm, minlength=2)
    if not (v.any() and sampled.all() and comparison.d):
        return None
    target = np.einsum("ip,ip->i", view.terms(sample, index), v[arm])

    def as_in_paper() -> tuple[Floats, float]:
        if max(map(len, comparison.kernel.factors)) == 1:
            raw = np.einsum("ip,ip->i", sample.responses[comparison.outcome][index], v[arm])
        else:  # The raw target of a variance drowns in its constant when the mean is large.
            raw = centred(target, 2 * stratum + arm)
        v_g = _v_g(comparison, fold)
        return raw / v_g, v_g

    return Training(
        features=view.features(sample, index),
        target=target,
        arm=arm,
        stratum=stratum,
        weights=_weights(features, arm, sampled),
        strategy=features.strategy,
        gamma=comparison.gamma,
        seed=comparison.scan.request.seed,
        line=lambda: features.lines[fold],
        as_in_paper=as_in_paper,
    )


def _weights(features: Features, arm: Ints, sampled: Ints) -> Floats | None:
    """The strategy's weights for these rows, or None if they are equal.

    A sample takes as many rows from a small arm as from a large one. A model that ignores the arm
    would then fit the small arm too closely, so its weights also restore the arms' true shares.
    """
    strategy, units = features.strategy, features.comparison.units.sum(axis=0)
    evened = units / units.sum() / (sampled / sampled.sum())
    if np.ptp(evened) < 0.25 or units.sum() < _EVENED_ROWS:
        evened = np.ones(2)
    if not strategy.power and (strategy.arms != "ignored" or not np.ptp(evened)):
        return None
    return np.asarray((strategy.weights(features.comparison.gamma) * evened)[arm])


def _v_g(comparison: Comparison, fold: int) -> float:
    try:
        return comparison.linearization(comparison.training_means[fold]).v_g
    except UndefinedError:  # It only scales the target, and the scale is undone afterwards.
        return 1.0
