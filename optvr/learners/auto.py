"""The default learner: the line, smooth terms on its residuals, then trees on what is left."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from optvr.core.moments import Floats
from optvr.learners.base import Line, Regression, Training
from optvr.learners.levels import LevelMeans, fit_levels
from optvr.learners.line import Linear
from optvr.learners.smooth import fit_smooth
from optvr.learners.trees import Trees, fit_trees

Fit = Callable[[Floats, Floats, Floats | None, int], Regression | None]

PARTS = ("linear", "smooth", "trees", "rare levels")
_SMOOTH_ROUNDS = 3
_RUGGED = 0.02  # the share of the variance left by smooth terms that trees must remove


class Auto(Linear):
    name = "auto"
    needs_rows = True
    sample_rows = 500_000
    scan_folds = 10

    def parts_for(self, keyed: bool) -> tuple[str, ...]:
        return PARTS if keyed else PARTS[:-1]

    def folds_for(self, rows: int) -> int:
        """More folds train on more rows, which large data does not need."""
        return 2 if rows >= 300_000 else 5

    def fit(self, training: Training) -> Stack | None:
        stack = _fit_stack(Stack(training.line()), training)
        return stack if stack.stages or any(stack.levels) else None


@dataclass(frozen=True)
class _Stage:
    """A model that the arms share, and each arm's own addition to it. Any may be absent."""

    part: int
    shared: Regression | None
    own: tuple[Regression | None, ...]

    @property
    def models(self) -> list[Regression]:
        return [model for model in (self.shared, *self.own) if model]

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

    line: Line
    stages: tuple[_Stage, ...] = ()
    rival: _Stage | None = None  # fitted in place of all the stages, and averaged with them
    levels: tuple[LevelMeans | None, ...] = ()  # for the columns of keys that follow the features

    def predict(self, features: Floats) -> Floats:
        width = len(self.line.centre)
        parts = np.zeros((len(PARTS) - (features.shape[1] == width), 2, len(features)))
        parts[0] = self.line.predict(features)[0]
        x = self.inputs(features) if self.stages else features
        for stage in self.stages:
            x[:, -1] = parts.sum(axis=0).mean(axis=0)
            parts[stage.part] += stage.predict(x)
        if self.rival:
            x[:, -1] = parts[0].mean(axis=0)
            parts[self.rival.part] += self.rival.predict(x)
            parts[1:] /= 2
        for model, keys in zip(self.levels, features.T[width:], strict=False):
            parts[-1] += model.predict(keys) if model else 0
        return parts

    def inputs(self, features: Floats) -> Floats:
        x = np.empty((len(features), self.line.live.sum() + 1), order="F")
        x[:, :-1] = features[:, : len(self.line.live)][:, self.line.live]
        return x


def _fit_stack(line: Stack, training: Training) -> Stack:
    x, rows = line.inputs(training.features), np.arange(len(training.target))

    def on_top(so_far: Floats, part: int, fit: Fit) -> _Stage:
        x[:, -1] = so_far.mean(axis=0)
        residual = training.centred(training.target - so_far[training.arm, rows])
        return _fit_stage(part, fit, x, residual, training)

    so_far = straight = line.predict(training.features)[0]
    stages: list[_Stage] = []
    while len(stages) < _SMOOTH_ROUNDS and (smooth := on_top(so_far, 1, fit_smooth)).models:
        stages.append(smooth)
        so_far = so_far + smooth.predict(x)
    trees = on_top(so_far, 2, fit_trees)
    # Where trees find much, the smooth terms were partly wrong, and left them ripples to undo.
    # Trees grown straight on the line err differently, so the mean of the two does better.
    is_rugged = stages and any(cast(Trees, model).gain > _RUGGED for model in trees.models)
    rival = on_top(straight, 2, fit_trees) if is_rugged else None
    stack = replace(line, stages=(*stages, *([trees] if trees.models else [])), rival=rival)
    return _with_levels(stack, training)


def _with_levels(stack: Stack, training: Training) -> Stack:
    """These come last: a later stage would take their fit to the rows' own noise for signal."""
    columns, levels = training.features.T[len(stack.line.centre) :], []
    if not len(columns):
        return stack
    fitted = np.choose(training.arm, stack.predict(training.features).sum(axis=0))
    left = training.centred(training.target - fitted)
    for keys in columns:
        levels.append(model := fit_levels(keys, left))
        left = left - model.predict(keys) if model else left
    return replace(stack, levels=tuple(levels))


def _fit_stage(part: int, fit: Fit, x: Floats, y: Floats, training: Training) -> _Stage:
    arms, weights, seed = training.strategy.arms, training.weights, training.seed
    shared = None if arms == "separate" else fit(x, y, weights, seed)
    # g gives the treated arm's prediction the weight 1 - gamma. If the shared fit gave that arm's
    # rows the same weight, the two arms' own trees would cancel out of g, so they are not grown.
    treated = np.average(training.arm, weights=weights)
    needless = fit is fit_trees and abs(treated - (1 - training.gamma)) < 0.1
    if arms == "ignored" or (arms == "feature" and needless):
        return _Stage(part, shared, ())
    left = y - shared.predict(x) if shared else y
    members = [np.flatnonzero(training.arm == arm) for arm in (0, 1)]
    own = (fit(x.T.take(rows, axis=1).T, left[rows], None, seed) for rows in members)
    return _Stage(part, shared, tuple(own))
