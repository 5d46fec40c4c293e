"""From g's moments to the adjusted effect: h applied once, or to each fold."""

from dataclasses import dataclass, field, replace

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Moments
from optvr.core.options import Options
from optvr.inference.calibration import blend
from optvr.inference.comparison import Comparison
from optvr.inference.contrast import NOISE, Contrast, average, contrast, mean_weights
from optvr.inference.crossfit import CrossFit


@dataclass(frozen=True)
class Adjustment:
    contrast: Contrast
    r_squared: float | None = None
    blend: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def with_given_g(comparison: Comparison, plain: Contrast) -> Adjustment:
    found, bend = _apply_h(comparison, comparison.terms, float(comparison.origin[-1]))
    return _checked(Adjustment(found), plain, bend)


def with_fitted_g(fit: CrossFit, plain: Contrast, options: Options) -> Adjustment:
    comparison, cells, count = fit.comparison, fit.moments, len(fit.predictor.parts)
    # Each fold's products of the predictions and the target, about the means of the whole arm.
    to_target = np.zeros((2, 1, count + 2, cells.mean.shape[-1]))
    to_target[..., : count + 1, : count + 1] = np.eye(count + 1)
    to_target[:, 0, -1, count + 1 :] = comparison.local.v
    targets = cells.transform(to_target)
    products = targets.about(targets.total(axis=2).mean[:, :, None])
    weights, hidden = np.ones(count), 0.0
    if options.calibrate:
        scaled = np.einsum("sw,swkij->kij", mean_weights(comparison, comparison.n), products)
        most = fit.learner.most_weight
        weights, hidden = blend(np.delete(np.delete(scaled, count, 1), count, 2), most)
    combine = _pooled if options.combine == "pooled" else _averaged
    found, bend = combine(comparison, cells, weights)
    (own, shared), (_, total) = products.sum(axis=(0, 1, 2))[count:, count:]
    adjustment = Adjustment(
        replace(found, variance=found.variance + hidden),
        float((2 * shared - own) / total) if total > 0 else None,
        dict(zip(fit.predictor.parts, weights.tolist(), strict=True)),
    )
    return _checked(adjustment, plain, bend)


def _with_g(cells: Moments, weights: Floats) -> Moments:
    """From the columns of `CrossFit.moments` to the terms followed by the weighted parts."""
    width, count = cells.mean.shape[-1], len(weights)
    g = np.zeros(width)
    g[:count] = weights
    return cells.transform(np.vstack([np.eye(width)[count + 1 :], g]))


def _pooled(comparison: Comparison, cells: Moments, weights: Floats) -> tuple[Contrast, float]:
    at = comparison.linearization()
    return _apply_h(comparison, _with_g(cells, weights / at.v_g).total(axis=2), at.mu_g)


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
    contrasts, bends = zip(*found, strict=True)
    return average(list(contrasts), independent=True), float(np.mean(bends))


def _apply_h(comparison: Comparison, arms: Moments, g_origin: float) -> tuple[Contrast, float]:
    """The contrast, and how far h is there from the linearization that gives its variance."""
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
    return found, found.effect - float(local.value - v_g * (means[1, p] - means[0, p]))


def _checked(adjustment: Adjustment, plain: Contrast, bend: float) -> Adjustment:
    variance, warnings = max(adjustment.contrast.variance, NOISE * plain.variance), []
    if variance < 1e-4 * plain.variance:
        warnings.append(
            "The adjustment explains all but a trace of the outcome. Make sure that no covariate "
            "was measured after assignment."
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
