"""The default learner: the line, smooth terms on its residuals, then trees on what is left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optvr.estimation.learners.base import Regression, Training
from optvr.estimation.learners.smooth import fit_smooth
from optvr.estimation.learners.trees import fit_trees
from optvr.moments import Floats

Fit = Callable[[Floats, Floats, Floats | None, int], Regression | None]

PARTS = ("linear", "smooth", "trees")
SAMPLE_ROWS = 500_000
SCAN_FOLDS = 10
_SMOOTH_ROUNDS = 3


def choose_folds(rows: float) -> int:
    """A divisor of SCAN_FOLDS. More folds train on more rows, which large data does not need."""
    return 2 if rows >= 300_000 else 5


@dataclass(frozen=True)
class _Stage:
    """A model that the arms share, and each arm's own addition to it. Any may be absent."""

    part: int
    shared: Regression | None
    own: tuple[Regression | None, ...]

    def predict(self, x: Floats) -> Floats:
        total = np.zeros((2, len(x)))
        if self.shared:
            total += self.shared.predict(x)
        for line, model in zip(total, self.own, strict=False):
            if model:
                line += model.predict(x)
        return total


@dataclass(frozen=True)
class Stack:
    """One fold's model. Each stage sees the prediction so far as one more feature, which lets
    simple terms build up a link function or a deeper interaction."""

    slopes: Floats
    centre: Floats
    live: np.ndarray
    stages: tuple[_Stage, ...] = ()

    def predict(self, features: Floats) -> Floats:
        parts = np.zeros((len(PARTS), 2, len(features)))
        parts[0] = self.slopes @ (features - self.centre).T
        x = self.inputs(features) if self.stages else features
        for stage in self.stages:
            x[:, -1] = parts.sum(axis=0).mean(axis=0)
            parts[stage.part] += stage.predict(x)
        return parts

    def inputs(self, features: Floats) -> Floats:
        x = np.empty((len(features), self.live.sum() + 1), order="F")
        x[:, :-1] = features[:, self.live]
        return x


def fit_stack(line: Stack, training: Training) -> Stack:
    x, so_far = line.inputs(training.features), line.predict(training.features)[0]
    rows, stages = np.arange(len(x)), []
    rounds: list[tuple[int, Fit, int]] = [(1, fit_smooth, _SMOOTH_ROUNDS), (2, fit_trees, 1)]
    for part, fit, most in rounds:
        for _ in range(most):
            x[:, -1] = so_far.mean(axis=0)
            residual = training.centred(training.target - so_far[training.arm, rows])
            stage = _fit_stage(part, fit, x, residual, training)
            if not stage.shared and not any(stage.own):
                break
            stages.append(stage)
            if fit is fit_smooth:
                so_far = so_far + stage.predict(x)
    return Stack(line.slopes, line.centre, line.live, tuple(stages))


def _fit_stage(part: int, fit: Fit, x: Floats, y: Floats, training: Training) -> _Stage:
    arms, weights, seed = training.strategy.arms, training.weights, training.seed
    shared = None if arms == "separate" else fit(x, y, weights, seed)
    # g weighs the treated 1 - gamma. Where the shared fit did too, arms' own trees would cancel.
    treated = np.average(training.arm, weights=weights)
    needless = fit is fit_trees and abs(treated - (1 - training.gamma)) < 0.1
    if arms == "ignored" or (arms == "feature" and needless):
        return _Stage(part, shared, ())
    left = y - shared.predict(x) if shared else y
    members = [np.flatnonzero(training.arm == arm) for arm in (0, 1)]
    own = (fit(x.T.take(rows, axis=1).T, left[rows], None, seed) for rows in members)
    return _Stage(part, shared, tuple(own))
