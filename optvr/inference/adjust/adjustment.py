"""From g to the adjusted effect.

By default g corrects each arm's means, and f is applied to those. To first order that is
f - g1 + g0, but it leaves no error from f's curvature. Otherwise h is applied as written.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.core.options import Options
from optvr.inference.adjust import written
from optvr.inference.adjust.calibration import blend_of
from optvr.inference.adjust.common_line import flat
from optvr.inference.adjust.crossfit import CrossFit
from optvr.inference.adjust.regression import corrected_means
from optvr.inference.design.comparisons import Index
from optvr.inference.design.layout import FOLD
from optvr.inference.linearize.contrast import Contrast, error_shares, imbalance_of
from optvr.inference.linearize.exact import scale_of_g
from optvr.inference.sandwich import NOISE


class Adjustment(NamedTuple):
    """A batch's adjusted contrast, with the g that gave it.

    `mixing` makes the parts of g out of a fit's candidates, or out of a given g. `bend` is how far
    h lies from its linearization. With a `fit`, `weights` has each model's weight in g, and
    `r_squared` is the share of the target's variance that they explain out of fold.
    """

    contrast: Contrast
    mixing: Floats
    bend: Floats
    fit: CrossFit | None = None
    weights: Floats = np.zeros(0)
    r_squared: Floats = np.zeros(0)

    def of_model(self, index: Index) -> dict[str, Any]:
        """The fields of an `Estimate` that describe a fitted model."""
        if not (fit := self.fit):
            return {}
        folds, r_squared = fit.design.shape[-1], float(self.r_squared[index])
        parts = fit.parts if fit.input_map(index).fitted else fit.parts[:1]
        return {
            "folds": folds,
            "r_squared": r_squared if folds > 1 and np.isfinite(r_squared) else None,
            "blend": dict(zip(parts, self.weights[index].tolist(), strict=False)),
        }

    def parts_of_g(self, index: Index, cells: Ints) -> tuple[Floats, Floats]:
        """The parts' loadings on a row's raw inputs, and their constants, in each of these cells by
        (stratum, arm, fold). A given g is its own input."""
        mixing, fit = self.mixing[index], self.fit
        if not fit:
            return np.tile(mixing, (cells.shape[1], 1, 1)), np.zeros((cells.shape[1], len(mixing)))
        imputation = fit.features.imputation(fit.loadings.shape[-1])[index[1]]
        loadings = mixing @ fit.loadings[index] @ imputation
        return loadings[*cells], fit.constants[index][*cells] @ mixing.T


def corrects_means(options: Options) -> bool:
    """Whether a fitted g corrects the means, as it does unless the paper's steps are asked for."""
    return options.calibrate and options.combine == "pooled"


def with_given_g(plain: Contrast) -> Adjustment:
    comparisons = plain.comparisons
    g_origin = np.array([table.origin[-1:] for table in comparisons.tables], float)
    contrast, bend, v_g = written.as_written(plain, comparisons.arms, plain.point, g_origin)
    mixing = flat(error_shares(comparisons, plain.point.v))[..., None] * v_g[..., None, None]
    return Adjustment(_with_floor(contrast, plain), mixing, bend)


def with_fitted_g(fit: CrossFit, options: Options) -> Adjustment:
    plain, v, p = fit.regression.plain, fit.regression.point.v, fit.comparisons.p
    blend, r_squared = blend_of(fit, options.calibrate)
    # Each term keeps its part of the common line. The rest of g is shared as the effect's error is.
    start, rest = blend.start[..., None, None], (blend.common - blend.start)[..., None] * flat(v)
    rest = np.dstack([rest, blend.parts, np.zeros(blend.common.shape)])
    mixing = flat(error_shares(fit.comparisons, v))[..., None] * rest[:, :, None]
    mixing[..., : 2 * p] += start * np.eye(2 * p)
    if corrects_means(options):
        arms = fit.cells.total(FOLD)
        imbalance = imbalance_of(fit.comparisons, arms)
        point, retreat = corrected_means(plain, np.vecdot(mixing, imbalance[:, :, None]))
        mixing = retreat @ mixing
        contrast = plain.relinearized(written.with_columns(arms, mixing), point, is_corrected=True)
        # The variance that fitting hides keeps its proportion as the v's move.
        seen = np.maximum(contrast.variance_of(v), NOISE * plain.variance)
        contrast = replace(contrast, variance=contrast.variance * (1 + blend.hidden / seen))
        contrast, bend = _with_users_h(contrast)
    else:
        cells = written.with_columns(fit.cells, rest[:, :, None])
        contrast, bend = _with_papers_steps(fit, cells, options)
        contrast = replace(contrast, variance=contrast.variance + blend.hidden)
    df = contrast.df * (1 - fit.regression.common.spent * np.maximum(blend.common, 0))
    weights = blend.parts + blend.common[..., None] * (np.arange(len(fit.parts)) == 0)
    contrast = _with_floor(replace(contrast, df=df), plain)
    return Adjustment(contrast, mixing, bend, fit, weights, r_squared)


def level_of_g(contrast: Contrast) -> Floats:
    """The mean of v_g g among units like those that the corrected means describe: the treatment's
    mean of the control's parts of g, plus the control's mean of the treatment's parts."""
    p, v = contrast.comparisons.p, contrast.point.v
    parts = contrast.comparisons.design.weighted(contrast.arms.mean[..., p:])
    return np.asarray(np.vecdot(flat(v), np.dstack([parts[:, :, 1, :p], parts[:, :, 0, p:]])))


def _with_users_h(contrast: Contrast) -> tuple[Contrast, Floats]:
    """Apply an h that is not additive to the raw means, and say how far that moves the effect."""
    comparisons, point = contrast.comparisons, contrast.point
    raw, error = comparisons.means, np.sqrt(contrast.variance)
    if comparisons.recipe.is_additive:
        written.require_cancellation(comparisons, raw, np.zeros((*comparisons.shape, 1)), error)
        return contrast, np.zeros(comparisons.shape)
    v_g, mu_g = scale_of_g(comparisons, point.means)
    parts = comparisons.design.weighted(contrast.arms.mean[..., comparisons.p :])
    g = np.vecdot(parts, flat(point.v)[:, :, None]) - level_of_g(contrast)[..., None]
    effect = written.apply_h(comparisons, raw, g / v_g[..., None], mu_g, error)
    return replace(contrast, effect=effect), effect - point.value


def _with_papers_steps(fit: CrossFit, cells: Moments, options: Options) -> tuple[Contrast, Floats]:
    """Apply h to the raw means, pooled or by fold. `cells` has the terms and v_g g in each fold."""
    plain = fit.regression.plain
    if options.combine == "average":
        return written.by_fold(plain, cells, fit.regression.means)
    v_g, mu_g = scale_of_g(fit.comparisons, plain.point.means)
    arms = written.with_columns(cells.total(FOLD), 1 / v_g[..., None, None])
    return written.as_written(plain, arms, plain.point, mu_g)[:2]


def _with_floor(contrast: Contrast, plain: Contrast) -> Contrast:
    return replace(contrast, variance=np.maximum(contrast.variance, NOISE * plain.variance))
