"""Cross-fitting: each fold's g comes from a model that never saw that fold's outcomes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Ints, Moments
from optvr.core.scan import Rows, Source, crowded
from optvr.core.threads import threaded
from optvr.inference.clusters import as_units
from optvr.inference.comparison import Comparison
from optvr.inference.options import Options
from optvr.inference.predictor import Predictor, Reducer, View
from optvr.inference.request import MAX_FOLDS
from optvr.learners import auto
from optvr.learners.base import FoldModel, Training
from optvr.learners.line import fit_line
from optvr.learners.regressor import fit_regressor
from optvr.learners.strategy import STRATEGIES

_THREADED_ROWS = 20_000


class CrossFit:
    """The models of one comparison, and the moments of what they predict out of fold."""

    def __init__(self, comparison: Comparison, options: Options) -> None:
        self.comparison, self.learner = comparison, options.learner
        self.strategy = STRATEGIES[options.strategy]
        self.built_in = isinstance(self.learner, str)
        self.parts: tuple[str, ...] = (
            auto.PARTS[0] if self.built_in else type(self.learner).__name__,
        )
        self._models: list[FoldModel | None] | None = None
        self.predicted: Moments | None = None
        folds = len(comparison.pair.folds)
        if not 2 <= folds <= min(MAX_FOLDS, comparison.n.sum() / 2):
            raise comparison.undefined(
                f"its {comparison.n.sum():.0f} units lie in {folds} folds. Cross-fitting needs 2 "
                f"to {MAX_FOLDS} folds of 2 or more units; use other folds, or no covariates"
            )

    @cached_property
    def _imputation(self) -> tuple[list[tuple[int, int, float]], Floats]:
        """Missing numbers become the mean of the rest: as fills, and as a map of the columns."""
        features = self.comparison.scan.features
        mean = self.comparison.arms.total().total().mean
        if self.comparison.clustered:
            units = self.comparison.units
            mean = np.tensordot(units / units.sum(), self.comparison.arms.mean, axes=2)
        indicators = {f.column: j for j, f in enumerate(features) if f.kind == "missing"}
        fills, matrix = [], np.eye(len(mean))
        for i, feature in enumerate(features):
            j = indicators.get(feature.column)
            if feature.kind == "value" and j is not None and mean[j] < 1 - 1e-12:
                matrix[i, j] = mean[i] / (1 - mean[j])
                fills.append((i, j, feature.origin + matrix[i, j]))
        return fills, matrix

    @cached_property
    def _cells(self) -> Moments:
        return self.comparison.cells.transform(self._imputation[1])

    @cached_property
    def _scale(self) -> Floats:
        """1 over each feature's spread within stratum and arm; 0 where that is rounding noise."""
        comparison = self.comparison
        within = np.einsum("swdd->d", self._cells.total(axis=2).cross)[: comparison.d]
        size = np.einsum("swdd->d", comparison.arms.about(np.zeros(1)))[: comparison.d]
        live = within > 1e-11 * size
        return np.asarray(np.sqrt(comparison.n.sum() / np.where(live, within, np.inf)))

    @cached_property
    def _slopes(self) -> Floats:
        comparison, live = self.comparison, np.flatnonzero(self._scale)
        v = comparison.training_v
        slopes = np.zeros((len(v), 2, comparison.d))
        cells = self._cells.columns(np.r_[live, comparison.d : comparison.d + comparison.p])
        if len(live):
            scale = self._scale[live]
            slopes[..., live] = fit_line(cells, v, scale, self.strategy, comparison.gamma)
        return slopes

    @cached_property
    def _lines(self) -> list[auto.Stack]:
        origin = np.array([feature.origin for feature in self.comparison.scan.features])
        centre = origin + self._cells.reshape(-1).total().mean[: len(origin)]
        return [auto.Stack(slopes, centre, self._scale > 0) for slopes in self._slopes]

    @cached_property
    def _view(self) -> View:
        comparison, pair = self.comparison, self.comparison.pair
        slots = np.full(len(comparison.scan.cells), -1)
        slots[pair.cells] = pair.slots
        factors, fills = comparison.kernel.factors, self._imputation[0]
        keyed = self.built_in and bool(crowded(comparison.scan.features))
        return View(slots, pair.shape, comparison.outcome, comparison.origin, factors, fills, keyed)

    @property
    def predictor(self) -> Predictor:
        models = self._models or list(self._lines)
        return Predictor(self._view, models, len(self.parts), self.comparison.gammas)

    def train(self, sample: Rows, tick: Callable[[], None]) -> bool:
        """Fit each fold's model on the sample. Says whether rows are needed to predict."""
        own, place = self._view.select(sample)
        if self.built_in:
            order = np.random.default_rng(self.comparison.scan.request.seed).permutation(len(own))
            own, place = own[order], place[:, order]
        lines, models = self._lines if self.built_in else [], []

        def fit(fold: int) -> FoldModel | None:
            others = place[2] != fold
            return self._fit_fold(fold, sample, own[others], place[:, others])

        # Small fits spend their time in Python, where threads only get in each other's way.
        each = threaded if lines and len(own) > _THREADED_ROWS else map
        for model in each(fit, range(len(self.comparison.pair.folds))):
            models.append(model)
            tick()
        if self.built_in and all(getattr(model, "is_line", True) for model in models):
            return False
        self._models = models
        if self.built_in:
            self.parts = auto.PARTS if self._view.keyed else auto.PARTS[:-1]
        return True

    def _fit_fold(self, fold: int, sample: Rows, index: Ints, place: Ints) -> FoldModel | None:
        comparison, (stratum, arm, _) = self.comparison, place
        v, sampled = comparison.training_v[fold], np.bincount(arm, minlength=2)
        if not (v.any() and sampled.all() and comparison.d):
            return self._lines[fold] if self.built_in else None
        training = Training(
            self._view.features(sample, index),
            np.einsum("ip,ip->i", self._view.terms(sample, index), v[arm]),
            arm,
            stratum,
            self._weights(arm, sampled),
            self.strategy,
            comparison.gamma,
            comparison.scan.request.seed,
        )
        if self.built_in:
            return auto.fit_stack(self._lines[fold], training)
        if max(map(len, comparison.kernel.factors)) == 1:
            target = np.einsum("ip,ip->i", sample.responses[comparison.outcome][index], v[arm])
        else:  # the raw target of a variance drowns in its constant when the mean is large
            target = training.centred(training.target)
        return fit_regressor(self.learner, replace(training, target=target), self._v_g(fold))

    def _weights(self, arm: Ints, sampled: Ints) -> Floats | None:
        """The strategy's weights. They also undo a sample's evening-out of the arms, unless each
        arm gets a model of its own on top."""
        units = self.comparison.units.sum(axis=0)
        evened = units / units.sum() / (sampled / sampled.sum())
        if np.ptp(evened) < 0.25 or units.sum() < auto.SAMPLE_ROWS / 100:
            evened = np.ones(2)
        if not self.strategy.power and (self.strategy.arms != "ignored" or not np.ptp(evened)):
            return None
        return np.asarray((self.strategy.weights(self.comparison.gamma) * evened)[arm])

    def _v_g(self, fold: int) -> float:
        try:
            return self.comparison.linearization(self.comparison.training_means[fold]).v_g
        except UndefinedError:  # it only scales the target, and the scale is undone afterwards
            return 1.0

    def moments(self) -> Moments:
        """By (stratum, arm, fold): each part of v_g g, the prediction for the row's own arm, and
        the terms. Predictions have mean 0 in each stratum.

        The built-in models share one centre. Another learner's constant may differ between folds,
        so it is taken out of each, at the price of adding the folds' chance means to the variance.
        """
        comparison, count = self.comparison, len(self.parts) + 1
        if self.predicted is None:
            cells = _centre(self._cells, comparison.d, axes=(1, 2)).transform(self._line_map())
        else:
            cells = self.predicted.reshape(*comparison.pair.shape)
            cells = _centre(as_units(cells) if comparison.clustered else cells, count, axes=(1, 2))
        return cells if self.built_in else _centre(cells, count, axes=(0, 1))

    def _line_map(self) -> Floats:
        comparison, slopes = self.comparison, self._slopes.swapaxes(0, 1)
        d, p, gamma = comparison.d, comparison.p, comparison.gammas[:, None, None, None]
        matrix = np.zeros((*comparison.pair.shape, 2 + p, d + p))
        matrix[..., 0, :d] = (1 - gamma) * slopes[1] + gamma * slopes[0]
        matrix[..., 1, :d] = slopes
        matrix[..., 2:, d:] = np.eye(p)
        return matrix


def _centre(cells: Moments, count: int, axes: tuple[int, int]) -> Moments:
    """Shift the first `count` columns to mean 0 over `axes`. It uses no outcome and no arm."""
    n = cells.n[..., None]
    shift = (n * cells.mean).sum(axes, keepdims=True) / np.maximum(n.sum(axes, keepdims=True), 1)
    shift[..., count:] = 0
    return Moments(cells.n, cells.mean - shift, cells.cross)


def cross_fit(source: Source, fits: list[CrossFit], tick: Callable[[], None]) -> None:
    """Train and apply the models of one scan: one sample, and at most one more pass."""
    if not fits or fits[0].learner == "linear":
        return
    scan = fits[0].comparison.scan
    sample = source.sample(scan, auto.SAMPLE_ROWS if fits[0].built_in else None)
    pending = [fit for fit in fits if fit.train(sample, tick)]
    del sample
    if pending:
        for batch in source.reduce(scan, Reducer([fit.predictor for fit in pending])):
            for fit, part in zip(pending, batch, strict=True):
                fit.predicted = part if fit.predicted is None else fit.predicted.merge(part)
