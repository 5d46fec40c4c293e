"""Cross-fitting: each fold's g comes from a model that never saw that fold's outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from optvr.core.moments import Moments
from optvr.core.rules import MAX_FOLDS
from optvr.core.source import Source
from optvr.inference.comparison import Comparison
from optvr.inference.features import Features
from optvr.inference.predictor import Predictor, Reducer
from optvr.inference.training import train
from optvr.learners.base import Learner


@dataclass(frozen=True)
class CrossFit:
    """The models of one comparison, and the moments of what they predict out of fold.

    `moments` has the axes (stratum, arm, fold). Its columns are each part of v_g g, the common
    line, the prediction for the row's own arm, and the terms. Predictions have mean 0 in each
    stratum.
    """

    features: Features
    learner: Learner
    predictor: Predictor
    moments: Moments


def require_folds(comparison: Comparison) -> None:
    folds = len(comparison.pair.folds)
    if not 2 <= folds <= min(MAX_FOLDS, comparison.n.sum() / 2):
        raise comparison.undefined(
            f"its {comparison.n.sum():.0f} units lie in {folds} folds. Cross-fitting needs 2 "
            f"to {MAX_FOLDS} folds of 2 or more units; use other folds, or no covariates"
        )


def cross_fit(
    source: Source,
    features: Sequence[Features],
    learner: Learner,
    tick: Callable[[], None],
) -> list[CrossFit]:
    """Train and apply the models of one scan: at most one sample, and one more pass."""
    if not (learner.needs_rows and any(len(own.v) > 1 for own in features)):
        return [_from_lines(own, learner) for own in features]
    scan = features[0].comparison.scan
    sample = source.sample(scan, learner.sample_rows)
    trained = [train(own, learner, sample, tick) for own in features]
    del sample
    pending = [predictor for predictor in trained if predictor]
    batches = source.reduce(scan, Reducer(pending)) if pending else [[]]
    predicted = iter(reduce(lambda a, b: list(map(Moments.merge, a, b)), batches))
    return [
        _from_rows(own, learner, predictor, next(predicted))
        if predictor
        else _from_lines(own, learner)
        for own, predictor in zip(features, trained, strict=True)
    ]


def _from_lines(features: Features, learner: Learner) -> CrossFit:
    comparison, view = features.comparison, features.view(keyed=False)
    predictor = features.predictor(view, features.lines, ("linear",))
    cells = _centre(features.cells, comparison.d, axes=(1, 2))
    return CrossFit(features, learner, predictor, cells.transform(features.line_map()))


def _from_rows(
    features: Features, learner: Learner, predictor: Predictor, predicted: Moments
) -> CrossFit:
    """The folds' lines share one centre. Without them, the models' constants may differ, so each
    fold's is taken out, at the price of adding the folds' chance means to the variance."""
    count = len(predictor.parts) + 2
    cells = _centre(features.comparison.arranged(predicted), count, axes=(1, 2))
    cells = cells if learner.refines_line else _centre(cells, count, axes=(0, 1))
    return CrossFit(features, learner, predictor, cells)


def _centre(cells: Moments, count: int, axes: tuple[int, int]) -> Moments:
    """Shift the first `count` columns to mean 0 over `axes`.

    The shift is the same for both arms and depends on no outcome, so it cannot bias the estimate.
    """
    n = cells.n[..., None]
    shift = (n * cells.mean).sum(axes, keepdims=True) / np.maximum(n.sum(axes, keepdims=True), 1)
    shift[..., count:] = 0
    return Moments(cells.n, cells.mean - shift, cells.cross)
