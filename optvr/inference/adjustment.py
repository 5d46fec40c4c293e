"""From g's moments to the adjusted effect: h applied once, or to each fold."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Moments
from optvr.core.options import Options
from optvr.inference.calibration import blend
from optvr.inference.cancellation import require_cancellation
from optvr.inference.comparison import Comparison
from optvr.inference.contrast import NOISE, Contrast, average, contrast
from optvr.inference.crossfit import CrossFit
from optvr.inference.scales import scale_for
from optvr.inference.variance import SIGNS, covariance, mean_weights


@dataclass(frozen=True)
class Adjustment:
    """`weights` make v_g g out of the model's parts and the common line, or out of a given g.

    `is_shared` says whether a ratio's adjustment is shared between the arms, as in `scale_for`.
    """

    contrast: Contrast
    weights: Sequence[float] = ()
    r_squared: float | None = None
    blend: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    is_shared: bool = False

    @property
    def linear_weights(self) -> Floats:
        """The `weights` before a ratio's control is moved."""
        return np.array(self.weights) * self.contrast.scale.baseline


def with_given_g(comparison: Comparison, plain: Contrast) -> Adjustment:
    found, bend, v_g = _apply_h(comparison, comparison.terms, float(comparison.origin[-1]))
    arms = comparison.terms.transform(np.diag([*[1.0] * comparison.p, v_g]))
    scale, _ = scale_for(comparison, arms, found.effect)
    return _checked(Adjustment(replace(found, scale=scale), [v_g]), plain, bend)


def with_fitted_g(fit: CrossFit, plain: Contrast, options: Options) -> Adjustment:
    comparison, parts = fit.regression.comparison, fit.parts
    products = _products(fit)
    if options.calibrate:
        weights, hidden, _ = _calibrated(fit, products)
    else:
        weights, hidden = np.append(np.ones(len(parts)), 0), 0.0
    combine = _pooled if options.combine == "pooled" else _averaged
    found, bend = combine(comparison, fit.moments, weights)
    is_shared = options.calibrate and options.combine == "pooled" and _is_additive(comparison)
    arms = _with_g(fit.moments, weights).total(axis=2)
    scale, effect = scale_for(comparison, arms, found.effect, shared=is_shared)
    found = Contrast(effect, found.variance + hidden, found.df * (1 - _spent(fit, weights)), scale)
    (own, shared), (_, total) = products.sum(axis=(0, 1, 2))[-2:, -2:]
    is_held_out = total > 0 and len(comparison.pair.folds) > 1
    shown = weights[:-1] + weights[-1] * (np.arange(len(parts)) == 0)
    adjustment = Adjustment(
        found,
        (weights / scale.baseline).tolist(),
        float((2 * shared - own) / total) if is_held_out else None,
        dict(zip(parts, shown.tolist(), strict=True)),
        is_shared=is_shared,
    )
    return _checked(adjustment, plain, bend)


def _products(fit: CrossFit) -> Floats:
    """Each cell's products of the predictions and the target, about the means of the whole arm."""
    count = len(fit.parts) + 2
    matrix = np.tile(np.eye(count + 1, fit.moments.mean.shape[-1]), (2, 1, 1, 1))
    matrix[:, 0, -1, count:] = fit.regression.comparison.local.v
    targets = fit.moments.transform(matrix)
    return targets.about(targets.total(axis=2).mean[:, :, None])


class _Blend(NamedTuple):
    weights: Floats
    hidden: float  # the variance that fitting the weights and the common line hides
    variance: float


def _calibrated(fit: CrossFit, products: Floats) -> _Blend:
    """A few large clusters can make the common line so uncertain that it is better left out."""
    comparison = fit.regression.comparison
    scaled = np.einsum("sw,swkij->kij", mean_weights(comparison, comparison.n), products)
    starts = (
        [0] if not fit.regression.common.slopes.any() else [1, 0] if comparison.clustered else [1]
    )
    return min((_blend(fit, scaled, start) for start in starts), key=lambda own: own.variance)


def _blend(fit: CrossFit, products: Floats, start: int) -> _Blend:
    """g is `start` times the common line at first. The cross-fitted line replaces that, and the
    other parts add to it, as far as they do better."""
    comparison, count = fit.regression.comparison, len(fit.parts)
    gains = np.delete(np.eye(count + 3), [count, count + 1], axis=0)
    gains[[0, -1], count] = -start
    weights, hidden = blend(gains @ products @ gains.T, fit.learner.most_weight, cautious=start > 0)
    weights = np.append(weights, (1 - weights[0]) * start)

    v = np.zeros((2, 2, comparison.p + 1))
    v[0, :, :-1], v[1, :, -1:] = SIGNS * comparison.local.v, SIGNS
    arms = _with_g(fit.moments, weights).total(axis=2)
    (plain, shared), (_, own) = covariance(comparison, arms, v)
    # In-sample slopes shrink the residuals, and add an error of their own of the same size.
    hidden += (plain - 2 * shared + own) * ((1 - _spent(fit, weights)) ** -2 - 1)
    # The most of this g, up to all of it, that leaves no more than the plain variance.
    t = float(np.clip(2 * shared / (own + hidden), 0, 1)) if own > 0 else 0.0
    return _Blend(t * weights, t**2 * hidden, plain - 2 * t * shared + t**2 * (own + hidden))


def _spent(fit: CrossFit, weights: Floats) -> float:
    return fit.regression.common.spent * max(float(weights[-1]), 0)


def _is_additive(comparison: Comparison) -> bool:
    return comparison.metric.v_g is not None and bool(comparison.metric.v_g.is_number)


def _with_g(cells: Moments, weights: Floats) -> Moments:
    """From the columns of `CrossFit.moments` to the terms followed by the weighted parts."""
    width, count = cells.mean.shape[-1], len(weights)
    g = np.zeros(width)
    g[:count] = weights
    return cells.transform(np.vstack([np.eye(width)[count + 1 :], g]))


def _pooled(comparison: Comparison, cells: Moments, weights: Floats) -> tuple[Contrast, float]:
    at = comparison.linearization()
    return _apply_h(comparison, _with_g(cells, weights / at.v_g).total(axis=2), at.mu_g)[:2]


def _averaged(comparison: Comparison, cells: Moments, weights: Floats) -> tuple[Contrast, float]:
    """The paper's algorithm: an estimate from each fold, with the v's of its training folds."""
    metric, found = comparison.metric, []
    for fold, label in enumerate(comparison.pair.folds):
        held = cells.at((slice(None), slice(None), fold))
        advice = 'Use combine="pooled", or fewer folds'
        if held.n.min() < 2:
            raise comparison.undefined(f"fold {label} has under 2 units in an arm. {advice}")
        try:
            means = np.tensordot(comparison.shares, held.mean[..., -comparison.p :], axes=1)
            metric.check_defined(*comparison.exact(means))
            at = comparison.linearization(comparison.training_means[fold])
            found.append(_apply_h(comparison, _with_g(held, weights / at.v_g), at.mu_g))
        except UndefinedError as error:
            raise UndefinedError(f"{error} That is in fold {label}. {advice}.") from None
    contrasts, bends, _ = zip(*found, strict=True)
    return average(list(contrasts), independent=True), float(np.mean(bends))


def _apply_h(
    comparison: Comparison, arms: Moments, g_origin: float
) -> tuple[Contrast, float, float]:
    """The contrast, how far h is there from the linearization that gives its variance, and v_g."""
    p, origin = comparison.p, np.append(comparison.origin[: comparison.p], g_origin)
    means = np.tensordot(comparison.shares, arms.mean, axes=1)
    local = comparison.kernel.local(means[:, :p], origin[:p])
    n = arms.n.sum(axis=0)
    v_g = comparison.kernel.v_g(means[:, :p], means[:, p] @ n / n.sum(), origin)
    found = contrast(comparison, arms, np.column_stack([local.v, [-v_g, -v_g]]), origin)
    if not (np.isfinite(found.effect) and np.isfinite(found.variance)):
        g0, g1 = means[:, p] + g_origin
        raise comparison.undefined(
            f"h is undefined where g has the mean {g1:.6g} in treatment and {g0:.6g} in control. "
            "Use the additive h, f - g1 + g0, or another g"
        )
    require_cancellation(
        comparison, means[:, :p], list(means[:, p] + g_origin), abs(found.variance) ** 0.5
    )
    return found, found.effect - float(local.value - v_g * (means[1, p] - means[0, p])), v_g


def _checked(adjustment: Adjustment, plain: Contrast, bend: float) -> Adjustment:
    variance, warnings = max(adjustment.contrast.variance, NOISE * plain.variance), []
    if variance < 1e-4 * plain.variance and not adjustment.blend:
        warnings.append(
            "g explains all but a trace of the outcome. Make sure that it was made from nothing "
            "that was measured after assignment."
        )
    elif variance > 1.1 * plain.variance:
        warnings.append(
            f"This g multiplies the variance by {variance / plain.variance:.3g}. Prefer a "
            "calibrated fit on covariates, or no adjustment."
        )
    if bend**2 > 0.25 * variance:
        warnings.append(
            "h is far from linear between the arms' means of g, so the interval may not cover as "
            "stated. Prefer the additive h, f - g1 + g0."
        )
    found = replace(adjustment.contrast, variance=variance)
    return replace(adjustment, contrast=found, warnings=tuple(warnings))
