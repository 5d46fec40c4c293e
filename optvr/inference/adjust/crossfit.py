"""Cross-fitting: each fold's g comes from a model that never saw that fold's outcomes."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.source import Source
from optvr.inference.adjust.regression import Regression
from optvr.inference.adjust.sharing import Assignment, Target
from optvr.inference.dates.scan import DatedScan
from optvr.inference.design.comparisons import Index
from optvr.inference.design.layout import ARM, FOLD, STRATUM
from optvr.learners.base import Learner
from optvr.learners.model import Model, reduce_models
from optvr.learners.training import ModelTask, train


class FittedModel(NamedTuple):
    """A model, with the moments of its columns in its cells and in those of any `DatedScan`."""

    model: Model
    moments: Moments
    by_date: Moments | None = None


class InputMap(NamedTuple):
    """A comparison's inputs are `matrix` times these `columns` of its model, or of the scan."""

    columns: Ints
    matrix: Floats
    fitted: FittedModel | None = None


class CrossFit:
    """What the lines, and any models, predict out of fold for a batch of comparisons.

    A row's **inputs** are its features and what each of a model's `parts` adds in each arm.
    `by_arm` weighs them into the prediction t(arm, x), by (arm, fold, part, input).

    The **candidates** for g are the common line's parts, each of `parts` of (1 - gamma) t(1, x) +
    gamma t(0, x), and the whole of t for the row's own arm. By (stratum, arm, fold), they are the
    `loadings` times the inputs plus the `constants`, and `cells` has them after the terms.
    """

    def __init__(
        self,
        regression: Regression,
        learner: Learner,
        models: Mapping[Index, tuple[Assignment, FittedModel]],
    ) -> None:
        self.regression, self.learner, self.design = regression, learner, regression.design
        self.comparisons, self.features = regression.comparisons, regression.features
        self.parts = learner.parts_for(any(fit.model.inputs.keyed for _, fit in models.values()))
        if learner.refines_line and not models:
            self.parts = ("linear",)
        self._d, self._outputs = len(self.features.kept), 2 * len(self.parts) * bool(models)
        self._models = {index: self._read(*model) for index, model in models.items()}
        slopes = regression.slopes.swapaxes(2, 3)
        self.by_arm = np.zeros((*slopes.shape[:-1], len(self.parts), self._d + self._outputs))
        self.by_arm[..., 0, : self._d] = slopes
        if models:
            self.by_arm[..., self._d :] = np.eye(self._outputs).reshape(2, 1, len(self.parts), -1)
        self.loadings, self.constants, self.cells = self._candidates(self._inputs_by_cell())

    def input_map(self, index: Index) -> InputMap:
        return self._models.get(index) or InputMap(self.regression.columns, self._matrix(0))

    def inputs(self, mapped: InputMap, moments: Moments, cells: Ints) -> Moments:
        """The inputs, the terms and any size in some cells, before any gaps are filled."""
        return self.design.pick(moments, mapped.columns, cells).transform(mapped.matrix)

    def _candidates(self, cells: Moments) -> tuple[Floats, Floats, Moments]:
        """The `loadings`, `constants` and `cells`, with the candidates centred in each stratum.

        The folds' lines share that centre. Other models' constants may differ, so each fold's is
        taken out, at the price of adding the folds' chance means to the variance.
        """
        p, width, n = self.comparisons.p, self.by_arm.shape[-1], cells.n[..., None]
        matrix = np.zeros((*cells.n.shape, 3 * p + len(self.parts) + 1, width + p))
        matrix[..., :p, width:] = np.eye(p)
        loadings, gamma = matrix[..., p:, :width], self.design.gammas[..., None, None, None]
        loadings[..., : 2 * p, : self._d] = self.regression.common.slopes[:, :, None, None, None]
        control, treated = (self.by_arm[:, :, None, arm] for arm in (0, 1))
        loadings[..., 2 * p : -1, :] = ((1 - gamma) * treated + gamma * control)[:, :, :, None]
        loadings[..., -1, :] = self.by_arm.sum(axis=-2)[:, :, None]

        def centred(means: Floats, *axes: int) -> Floats:
            count = np.maximum(n.sum(axes, keepdims=True), 1)
            return np.asarray(means - (n * means).sum(axes, keepdims=True) / count)

        inputs = centred(cells.mean[..., :width], ARM, FOLD)
        means = centred(np.vecdot(loadings, inputs[..., None, :]), ARM, FOLD)
        means = means if self.learner.refines_line else centred(means, STRATUM, ARM)
        cells = cells.transform(matrix)
        constants, cells.mean[..., p:] = means - cells.mean[..., p:], means
        return loadings, constants, cells

    def _inputs_by_cell(self) -> Moments:
        if not self._outputs:
            return self.regression.cells
        metrics = []
        for m, table in enumerate(self.comparisons.tables):
            pairs = []
            for j, pair in enumerate(self.design.pairs):
                fitted = (mapped := self.input_map((m, j))).fitted
                cells = fitted.model.places(pair.cells) if fitted else pair.cells
                pairs.append(self.inputs(mapped, (fitted or table).moments, cells))
            metrics.append(Moments(*map(np.concatenate, zip(*pairs, strict=True))))
        return self.features.imputed(self.design.arranged(metrics))

    def _read(self, assigned: Assignment, fitted: FittedModel) -> InputMap | None:
        """The model's outputs for one target and its two arms, if it has any."""
        d, arms = len(self.design.scan.features), (0, assigned.arm)
        outputs = {
            place: key
            for place, key in enumerate(fitted.model.outputs, start=d)
            if key.target == assigned.target and key.arm in (None, *arms)
        }
        matrix = self._matrix(len(outputs))
        for column, key in enumerate(outputs.values(), start=self._d):
            for w in (w for w, arm in enumerate(arms) if key.arm in (None, arm)):
                matrix[self._d + w * len(self.parts) + key.part, column] = assigned.scale
        terms = range(*fitted.model.starts(d)[assigned.target : assigned.target + 2])
        columns = np.array([*self.features.kept, *outputs, *terms])
        return InputMap(columns, matrix, fitted) if outputs else None

    def _matrix(self, outputs: int) -> Floats:
        """The matrix of an `InputMap` that passes on every column but the model's outputs."""
        d, rest = self._d, self.comparisons.p + self.design.is_clustered
        matrix = np.zeros((d + self._outputs + rest, d + outputs + rest))
        matrix[:d, :d], matrix[-rest:, -rest:] = np.eye(d), np.eye(rest)
        return matrix


def cross_fit(
    source: Source,
    regressions: Sequence[Regression],
    assignments: Mapping[Target, Assignment],
    learner: Learner,
    tick: Callable[[int], None],
    dated: DatedScan | None,
) -> Iterator[CrossFit]:
    """Train and apply the models of one scan: at most one sample, and one more pass.

    `tick` is told how many comparisons each fitted fold serves.
    """
    fitted = dict[ModelTask, FittedModel]()
    if served := Counter(assigned.task for assigned in assignments.values()):
        sample = source.sample(scan := regressions[0].design.scan, learner.sample_rows)
        models = {s: train(s, learner, sample, partial(tick, count)) for s, count in served.items()}
        del sample
        if models := {task: model for task, model in models.items() if model.outputs}:
            reduce = dated.reduce if dated else partial(reduce_models, source, scan)
            for (task, model), moments in zip(
                models.items(), reduce([*models.values()]), strict=True
            ):
                both = (dated.merged(moments, model), moments) if dated else (moments, None)
                fitted[task] = FittedModel(model, *both)
    for batch in regressions:
        mine = {t.place: a for t, a in assignments.items() if t.regression is batch}
        yield CrossFit(
            batch, learner, {i: (a, fitted[a.task]) for i, a in mine.items() if a.task in fitted}
        )
