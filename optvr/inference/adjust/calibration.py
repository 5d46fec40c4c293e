"""Calibration: the weights of g's parts that minimize the variance, out of fold."""

from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Mask, Moments
from optvr.inference import sandwich
from optvr.inference.adjust.common_line import flat
from optvr.inference.adjust.crossfit import CrossFit
from optvr.inference.design.layout import ARM, FOLD, STRATUM

_SWEEPS = 25
_MOST_FOLDS = 0.6  # the share of the folds that must gain for a weight to be fully trusted


class Blend(NamedTuple):
    """The weights that make g: `parts` . the model's parts + `common` times the common line.

    g began as `start` times the common line. `hidden` is the variance that fitting the weights and
    that line hides, and `variance` is the estimate's with that added.
    """

    parts: Floats
    common: Floats
    start: Floats
    hidden: Floats
    variance: Floats


def blend_of(fit: CrossFit, calibrate: bool) -> tuple[Blend, Floats]:
    """g's weights, and the share of the target's variance that the models explain out of fold.

    A few large clusters can make the common line so uncertain that it is better left out.
    """
    v, p, count = fit.regression.point.v, fit.comparisons.p, len(fit.parts)
    # The columns become the parts, the common line, the own arm's prediction and the target.
    matrix = np.zeros((*fit.comparisons.shape, 2, count + 3, 3 * p + count + 1))
    matrix[..., np.r_[:count, count + 1], 3 * p :] = np.eye(count + 1)
    matrix[..., count, p : 3 * p], matrix[..., -1, :p] = flat(v)[:, :, None], v
    cells = fit.cells.transform(matrix[:, :, None, :, None])
    arms, zeros = cells.total(FOLD), np.zeros(fit.comparisons.shape)
    products = arms.cross.sum(axis=(STRATUM, ARM))
    r_squared = (2 * products[..., -2, -1] - products[..., -2, -2]) / products[..., -1, -1]
    if not calibrate:
        return Blend(np.ones((*zeros.shape, count)), zeros, zeros, zeros, zeros), r_squared
    by_fold = sandwich.covariance_by_fold(fit.design, cells)
    has_line = np.count_nonzero(flat(v)[:, :, None] @ fit.regression.common.slopes, axis=(2, 3)) > 0
    blend = _blend(fit, arms, by_fold, has_line)
    if fit.design.is_clustered:
        without = _blend(fit, arms, by_fold, np.zeros_like(has_line))
        is_better = without.variance < blend.variance
        for chosen, other in zip(blend, without, strict=True):
            chosen[is_better] = other[is_better]
    return blend, r_squared


def _blend(fit: CrossFit, arms: Moments, by_fold: Floats, has_line: Mask) -> Blend:
    """g starts as the common line, where there is one. The cross-fitted line replaces that, and the
    other parts add to it, as far as they do better. Then g is scaled down, if need be, until it
    leaves no more than the unadjusted variance."""
    count, start = len(fit.parts), has_line.astype(float)
    steps = np.delete(np.eye(count + 3), [count, count + 1], axis=0)
    steps = np.tile(steps, (*start.shape, 1, 1, 1))
    steps[..., [0, -1], count] = -start[..., None, None]
    products = steps @ by_fold @ steps.swapaxes(-1, -2)
    parts, hidden = _honest_weights(products, fit.learner.most_weight, has_line)
    common = (1 - parts[..., 0]) * start

    sums = np.zeros((*start.shape, 2, 2, count + 3))
    sums[:, :, 0, :, -1] = 1
    sums[:, :, 1, :, : count + 1] = np.dstack([parts, common])[:, :, None]
    covariance = sandwich.covariance(fit.design, arms, sums).sum(axis=2)
    (of_target, shared), (_, of_g) = np.moveaxis(covariance, (2, 3), (0, 1))
    # In-sample slopes shrink the residuals, and add an error of their own of the same size.
    spent = fit.regression.common.spent * np.maximum(common, 0)
    hidden += (of_target - 2 * shared + of_g) * ((1 - spent) ** -2 - 1)
    t = np.where(of_g > 0, np.clip(2 * shared / (of_g + hidden), 0, 1), 0)
    variance = of_target - 2 * t * shared + t**2 * (of_g + hidden)
    return Blend(t[..., None] * parts, t * common, t * start, t**2 * hidden, variance)


def _honest_weights(products: Floats, most: float, is_cautious: Mask) -> tuple[Floats, Floats]:
    """Weights between 0 and `most`, and the variance that fitting them hides.

    `products` has each fold's share in the covariance of the parts and, last, of the target. The
    weights see every outcome, so their variance flatters them. By how much shows when each fold is
    given the other folds' weights, and they are scaled down as far as that honest variance gains by
    it. Where `is_cautious`, they are scaled down further unless most folds share in the gain.
    """
    total = products.sum(axis=2, keepdims=True)
    fitted = _least_squares(np.concatenate([total, total - products], axis=2), most)
    gains, costs = _gain_and_cost(fitted[:, :, 1:], products)
    gain, cost = gains.sum(axis=2), costs.sum(axis=2)
    trust = np.where(cost > 0, np.clip(gain / cost, 0, 1), 0)
    # A gain in one fold may be one lucky unit's.
    folds_that_gain = gain**2 / (gains**2).sum(axis=2)
    evenness = np.clip((folds_that_gain - 1) / (_MOST_FOLDS * gains.shape[2] - 1), 0, 1)
    trust = np.where(is_cautious & (trust > 0), trust * evenness, trust)
    weights = trust[..., None] * fitted[:, :, 0]
    apparent_gain, apparent_cost = _gain_and_cost(weights, total[:, :, 0])
    honest = trust * (2 * gain - trust * cost)
    return weights, np.maximum(2 * apparent_gain - apparent_cost - honest, 0)


def _gain_and_cost(weights: Floats, products: Floats) -> tuple[Floats, Floats]:
    """The weighted parts' covariance with the target, and their variance."""
    weighted = (weights[..., None, :] @ products[..., :-1, :])[..., 0, :]
    return weighted[..., -1], (weighted[..., :-1] * weights).sum(axis=-1)


def _least_squares(products: Floats, most: float) -> Floats:
    """Bounded coordinate descent, on all the problems at once. The parts are nearly orthogonal."""
    gram, moment = products[..., :-1, :-1], products[..., :-1, -1]
    size = np.einsum("...ii->...i", gram)
    size = np.where(size > 1e-14 * products[..., -1:, -1], size, np.inf)
    weights = np.zeros_like(moment)
    for _ in range(_SWEEPS if weights.shape[-1] > 1 else 1):
        for i in range(weights.shape[-1]):
            step = (moment[..., i] - (gram[..., i, :] * weights).sum(axis=-1)) / size[..., i]
            weights[..., i] = np.clip(weights[..., i] + step, 0, most)
    return weights
