"""Outcomes whose shape puts the normal approximation in doubt: few events, outliers and skew.

By the Edgeworth expansion of a t statistic, each tail of a 95% interval errs by 2.5% plus or minus
phi(z) (2 z^2 + 1) / 6 times the estimate's skewness. With equal arms and no effect, the two arms'
skews cancel.
"""

import numpy as np

from optvr.core.moments import Floats, Ints
from optvr.inference.design.comparisons import Comparisons
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.sandwich import SIGNS

DOUBT = "so the interval may not cover as stated"
_FEW_EVENTS = 20
_DOMINANT_SHARE = 0.25
_Z = 1.96
_EDGEWORTH = (2 * _Z**2 + 1) / 6
_DENSITY = 0.0584  # of the normal distribution at _Z
_MOST_LEAN, _MOST_LEAN_OF_EFFECT, _LEAST_HETEROGENEITY = 0.007, 0.005, 0.3
_FAULTS = (
    "is constant (few events or none)",
    "has few events ({:.0f})",
    "is dominated by one unit, with {:.0%} of the variance",
    "has few events or a few dominant units (worth {:.0f} of equal size)",
)


def warn_of_shapes(plain: Contrast, adjusted: Contrast | None) -> None:
    """Warn of the first faulty response in each arm, and of skew in the outcome or the effect."""
    comparisons, (faults, figures) = plain.comparisons, _faults(plain.comparisons)
    first = (faults >= 0).argmax(axis=-1)
    at_first = *np.indices(first.shape), first
    faults, figures = faults[at_first], figures[at_first]
    for arm, name in enumerate(comparisons.design.arm_names):
        about = comparisons.labels(first[..., arm]), figures[..., arm]
        for number, fault in enumerate(_FAULTS):
            comparisons.warn(
                faults[..., arm] == number, f"In {name}, {{}} {fault}, {DOUBT}.", *about
            )
    terms, lean, lean_of_mean = _leans(plain)
    comparisons.warn(
        (np.abs(lean) >= _MOST_LEAN) & (faults < 0).all(axis=-1),
        f"{{}} is too skewed for arms of these sizes, {DOUBT}. It lies {{}} the truth more often "
        "than it should.",
        comparisons.labels(terms),
        np.where(lean > 0, "below", "above"),
    )
    comparisons.warn(
        lean_of_mean * (_heterogeneity(adjusted) if adjusted else 0) ** 1.5 >= _MOST_LEAN_OF_EFFECT,
        f"The effect varies with the covariates, and {{}} is skewed, {DOUBT}. The effect may be "
        "steadier on another scale: try a lift in place of a difference, or the other way round.",
        comparisons.labels(terms),
    )


def _heterogeneity(adjusted: Contrast) -> Floats:
    """The share of the variance that comes from the arms' different slopes on g, if it is large.

    That part is the error of a mean of the units' effects, in which no two arms' skews cancel.
    """
    target = np.stack([adjusted.point.v, 0 * adjusted.point.v], axis=2)
    by_arm = adjusted.covariance(target, -target[:, :, ::-1])[:, :, :2]
    shared, of_g = by_arm[..., 0, 1], by_arm[..., 1, 1]
    share = np.diff(shared / of_g)[..., 0] ** 2 / (1 / of_g).sum(axis=-1) / adjusted.variance
    return np.where(share > _LEAST_HETEROGENEITY, share, 0)


def _faults(comparisons: Comparisons) -> tuple[Ints, Floats]:
    """By (arm, term), the place in `_FAULTS` or -1, and the figure that the sentence quotes."""
    design, p, is_plain = comparisons.design, comparisons.p, comparisons.is_plain
    n, mean = comparisons.pooled.n[..., None], comparisons.pooled.mean
    squares = np.einsum("...pp->...p", comparisons.pooled.cross)
    origin, size = comparisons.origin[:, :, None], design.units.sum(axis=1) / design.arm_sizes
    low, high = (end[..., :p] / size[..., None] for end in (comparisons.low, comparisons.high))
    is_constant, of_rows = comparisons.is_constant[..., :p], not design.is_clustered
    has_two_values = of_rows & is_plain & (squares >= (1 - 1e-9) * n * (high - mean) * (mean - low))
    events = n * np.minimum(high - mean, mean - low) / (high - low)
    share, few = np.maximum(high - mean, mean - low) ** 2 / squares, np.minimum(_FEW_EVENTS, n / 4)
    worth = n * (mean + origin) ** 2 / ((mean + origin) ** 2 + squares / n)
    masks, faults, figures = zip(
        (~comparisons.is_mean[:, :, None], -1, 0),
        (is_constant | (squares <= 0), np.where(is_plain & ~is_constant[:, :, ::-1], 0, -1), 0),
        (~is_plain & origin.any(axis=-1, keepdims=True), -1, 0),  # Its extremes depend on those.
        (has_two_values, np.where(events < few - 1e-6, 1, -1), events),
        (of_rows & (share > np.maximum(_DOMINANT_SHARE, 15 / n)), 2, np.minimum(share, 1)),
        (is_plain & (low + origin == 0) & (worth < few), 3, worth),
        strict=True,
    )
    return np.select(masks, faults, -1), np.select(masks, figures)


def _leans(plain: Contrast) -> tuple[Ints, Floats, Floats]:
    """The term that matters most, how much more often than 2.5% the interval lies too low, and
    how much more often one for that term's mean over both arms would miss on a side."""
    comparisons, v = plain.comparisons, plain.scaled_v(plain.point)
    n, _, cross = comparisons.pooled
    spreads = np.sqrt(np.maximum(np.einsum("...pp->...p", cross), 0) / n[..., None])
    term = np.abs(v * spreads).sum(axis=2).argmax(axis=-1)

    def of_term(values: Floats) -> Floats:
        return np.take_along_axis(values, term[..., None, None], axis=-1)[..., 0]

    # The larger arm shows the shape best, and both arms are taken to have it.
    skewness = np.vecdot(of_term(_skewness(comparisons, spreads)), n) / n.sum(axis=-1)
    leans = np.sign(of_term(v)) * skewness[..., None] * _EDGEWORTH / np.sqrt(n)
    # A scale that bends as a log does straightens some of that.
    variances = np.maximum(np.einsum("...p,...pq,...q->...", v, cross, v), 0) / n**2
    path, change = plain.curvature()
    bends = SIGNS[:, 0] * np.vecdot(change, path) / np.vecdot(v, path) ** 2
    is_scaled = plain.is_log[..., None] | (not comparisons.recipe.ratio_factor)
    leans += _Z**2 / 2 * np.sqrt(variances) * np.nan_to_num(bends) * is_scaled
    shares = variances / variances.sum(-1, keepdims=True) + n[..., ::-1] / n.sum(-1, keepdims=True)
    lean = _DENSITY * np.diff(leans * (shares / 2) ** 1.5)[..., 0]
    is_judged = of_term(spreads * comparisons.is_mean[:, :, None]).all(axis=-1)
    # An amount is about as skewed as a gamma distribution, even where no sample shows it.
    origin, low = comparisons.origin[:, :, None], comparisons.low[..., : comparisons.p]
    of_gamma = of_term(2 * spreads / (comparisons.means + origin) * (low + origin >= 0)).mean(-1)
    of_mean = _DENSITY * _EDGEWORTH * np.fmax(np.abs(skewness), of_gamma) / np.sqrt(n.sum(axis=-1))
    return term, np.where(is_judged, lean, 0), of_mean * is_judged


def _skewness(comparisons: Comparisons, spreads: Floats) -> Floats:
    """Each arm's skewness of each term, guessed from a beta distribution with the same range, mean
    and variance, plus what the two extreme units add. For two values the beta's is exact."""
    (n, mean, _), p = comparisons.pooled, comparisons.p
    low, high = comparisons.low[..., :p], comparisons.high[..., :p]
    if comparisons.design.is_clustered:  # The extremes are of totals, so only a floor at 0 tells.
        has_floor = low + comparisons.origin[:, :, None] == 0
        variation = np.where(has_floor & (mean > 0), spreads / mean, 1)
        return np.asarray(2 * np.maximum(variation - 1 / variation, 0))
    below, above = (mean - low) / spreads, (high - mean) / spreads
    extremes = (above**3 - below**3) / n[..., None]
    return np.asarray(2 * (above - below) / (above * below + 1) + extremes)
