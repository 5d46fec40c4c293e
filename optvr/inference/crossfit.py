"""Cross-fitting: each fold's g comes from a model that never saw that fold's outcomes."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.rules import MAX_FOLDS
from optvr.core.scan import Scan
from optvr.core.source import Source
from optvr.inference.comparison import Comparison
from optvr.inference.dates import Dated
from optvr.inference.features import Regression
from optvr.inference.model import Model, reduce_models
from optvr.inference.studies import Use
from optvr.inference.training import Study, train
from optvr.learners.base import Learner, Output


@dataclass(frozen=True, eq=False)
class CrossFit:
    """What the lines, and a model if there is one, predict for one comparison out of fold.

    Every prediction is linear in the features and the model's outputs. `reduced` has their moments
    in each of the model's cells, and `by_date` in each cell of a `Dated` scan.
    """

    regression: Regression
    learner: Learner
    use: Use | None = None
    model: Model | None = None
    reduced: Moments | None = None
    by_date: Moments | None = None

    @cached_property
    def outputs(self) -> dict[int, Output]:
        """The model's that are for this target and these arms, by their place in its columns."""
        if not (self.use and self.model):
            return {}
        arm = self.use.study.arms.index(self.regression.comparison.pair.arms[1])
        return {
            place: key._replace(arm=key.arm and 1)
            for place, key in enumerate(self.model.outputs, start=self.regression.comparison.d)
            if key.target == self.use.target and key.arm in (None, 0, arm)
        }

    @property
    def parts(self) -> tuple[str, ...]:
        if self.model and (self.outputs or not self.learner.refines_line):
            return self.learner.parts_for(self.model.inputs.keyed)
        return ("linear",) if self.learner.refines_line else self.learner.parts_for(False)

    @cached_property
    def loadings(self) -> Floats:
        """By (part, arm, fold), the weights of the features and outputs; the common line last."""
        regression, d = self.regression, self.regression.comparison.d
        loadings = np.zeros((len(self.parts) + 1, 2, len(regression.v), d + len(self.outputs)))
        if self.learner.refines_line:
            loadings[0, ..., :d] = regression.slopes.swapaxes(0, 1)
        loadings[-1, ..., :d] = regression.common.slopes
        for column, key in enumerate(self.outputs.values(), start=d):
            arms = slice(None) if key.arm is None else key.arm
            loadings[key.part, arms, :, column] = self.use.scale if self.use else 0
        return loadings

    @cached_property
    def moments(self) -> Moments:
        """By (stratum, arm, fold): each part of v_g g = (1 - gamma) t(1, x) + gamma t(0, x), the
        common line, the prediction for the row's own arm, and the terms."""
        comparison, loadings = self.regression.comparison, self.loadings
        count, width, p = len(loadings), loadings.shape[-1], comparison.p
        matrix = np.zeros((*comparison.pair.shape, count + 1 + p, width + p))
        matrix[..., :count, :width] = self._mixed.swapaxes(1, 2)[:, None]
        matrix[..., count, :width] = loadings[:-1].sum(axis=0)
        matrix[..., count + 1 :, width:] = np.eye(p)
        cells = _centre(self._cells(), width, axes=(1, 2)).transform(matrix)
        # The folds' lines share one centre. Other models' constants may differ, so each fold's is
        # taken out, at the price of adding the folds' chance means to the variance.
        cells = _centre(cells, count + 1, axes=(1, 2))
        return cells if self.learner.refines_line else _centre(cells, count + 1, axes=(0, 1))

    def with_g(self, table: Moments, cells: Ints, index: Ints, weights: Floats) -> Moments:
        """In these cells of a `Dated` scan: the terms, v_g g and, with clusters, their size.

        `table` is that scan's, and `index` has each cell's stratum, arm and fold.
        """
        comparison, width = self.regression.comparison, self.loadings.shape[-1]
        if self.outputs and self.by_date:
            table = self.by_date.columns(self._columns())
        slopes, p = np.einsum("i,sikc->skc", weights, self._mixed), comparison.p
        # `moments` centres g, and so gives it a constant in each stratum and fold.
        constants = self.moments.mean[..., : len(weights)] @ weights
        constants -= np.einsum("skc,swkc->swk", slopes, self._cells().mean[..., :width])
        matrix = np.zeros((len(cells), p + 1 + comparison.clustered, table.mean.shape[-1]))
        shift = np.zeros(matrix.shape[:2])
        matrix[:, :p, width : width + p] = np.eye(p)
        matrix[:, p, :width] = slopes[index[0], index[2]]
        if comparison.clustered:
            matrix[:, p, -1], matrix[:, -1, -1] = constants[tuple(index)], 1
        else:
            shift[:, p] = constants[tuple(index)]
        return self.regression.features.imputed(table.at(cells)).transform(matrix, shift)

    @property
    def _mixed(self) -> Floats:
        """By (stratum, part, fold), the `loadings` of v_g g."""
        gamma = self.regression.comparison.gammas[:, None, None, None]
        return (1 - gamma) * self.loadings[:, 1] + gamma * self.loadings[:, 0]

    def _cells(self) -> Moments:
        """Of the features, the outputs and the terms."""
        comparison = self.regression.comparison
        if not (self.outputs and self.model and self.reduced):
            return self.regression.cells
        own = self.reduced.at(self.model.places(comparison.pair.cells)).columns(self._columns())
        return self.regression.features.imputed(comparison.arranged(own))

    def _columns(self) -> Ints:
        """Where the features, the outputs, the terms and any size lie in the model's moments."""
        assert self.use and self.model
        comparison = self.regression.comparison
        start = self.model.starts(comparison.d)
        terms = range(start[self.use.target], start[self.use.target + 1])
        return np.array([*range(comparison.d), *self.outputs, *terms, *[-1] * comparison.clustered])


def require_folds(comparison: Comparison) -> None:
    folds = len(comparison.pair.folds)
    if not 2 <= folds <= min(MAX_FOLDS, comparison.n.sum() / 2):
        raise comparison.undefined(
            f"its {comparison.n.sum():.0f} units lie in {folds} folds. Cross-fitting needs 2 "
            f"to {MAX_FOLDS} folds of 2 or more units; use other folds, or no covariates"
        )


def cross_fit(
    source: Source,
    regressions: Sequence[Regression],
    uses: Mapping[Regression, Use],
    learner: Learner,
    tick: Callable[[int], None],
    dated: Dated | None = None,
) -> Iterator[CrossFit]:
    """Train and apply the models of one scan: at most one sample, and one more pass."""
    served = Counter(use.study for use in uses.values())
    models: dict[Study, Model] = {}
    if served:
        scan = regressions[0].comparison.scan
        sample = source.sample(scan, learner.sample_rows)
        for study, count in served.items():
            if (model := train(study, learner, sample, partial(tick, count))).outputs:
                models[study] = model
        del sample
    fitted = list(models.values())
    found = _reduced(source, scan, fitted, dated) if fitted else []
    reduced = dict(zip(models, found, strict=True))
    for own in regressions:
        if (use := uses.get(own)) and use.study in models:
            yield CrossFit(own, learner, use, models[use.study], *reduced[use.study])
        else:
            yield CrossFit(own, learner)


def _reduced(
    source: Source, scan: Scan, models: Sequence[Model], dated: Dated | None
) -> list[tuple[Moments, Moments | None]]:
    """Each model's `reduced` and `by_date`."""
    if dated is None:
        return [(own, None) for own in reduce_models(source, scan, models)]
    found = zip(dated.reduce(models), models, strict=True)
    return [(dated.merged(own, model), own) for own, model in found]


def _centre(cells: Moments, count: int, axes: tuple[int, int]) -> Moments:
    """Shift the first `count` columns to mean 0 over `axes`.

    The shift is the same for both arms and depends on no outcome, so it cannot bias the estimate.
    """
    n = cells.n[..., None]
    shift = (n * cells.mean).sum(axes, keepdims=True) / np.maximum(n.sum(axes, keepdims=True), 1)
    shift[..., count:] = 0
    return Moments(cells.n, cells.mean - shift, cells.cross)
