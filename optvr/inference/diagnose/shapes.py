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
_DENSITY = 0.0584  # of the normal distribution at _Z
_MOST_LEAN = 0.007
_FAULTS = (
    "is constant (few events or none)",
    "has few events ({:.0f})",
    "is dominated by one unit, with {:.0%} of the variance",
    "has few events or a few dominant units (worth {:.0f} of equal size)",
)


def warn_of_shapes(plain: Contrast) -> None:
    """At most once for each arm, about the first response that needs it; or else about skew."""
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
    terms, lean = _lean(plain)
    comparisons.warn(
        (np.abs(lean) >= _MOST_LEAN) & (faults < 0).all(axis=-1),
        f"{{}} is too skewed for arms of these sizes, {DOUBT}. It lies {{}} the truth more often "
        "than it should.",
        comparisons.labels(terms),
        np.where(lean > 0, "below", "above"),
    )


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


def _lean(plain: Contrast) -> tuple[Ints, Floats]:
    """The term that matters most, and how much more often than 2.5% the interval lies too low."""
    comparisons, v = plain.comparisons, plain.scaled_v(plain.point)
    n, _, cross = comparisons.pooled
    spreads = np.sqrt(np.maximum(np.einsum("...pp->...p", cross), 0) / n[..., None])
    term = np.abs(v * spreads).sum(axis=2).argmax(axis=-1)

    def of_term(values: Floats) -> Floats:
        return np.take_along_axis(values, term[..., None, None], axis=-1)[..., 0]

    # The larger arm shows the shape best, and both arms are taken to have it.
    skewness = np.vecdot(of_term(_skewness(comparisons, spreads)), n) / n.sum(axis=-1)
    leans = np.sign(of_term(v)) * skewness[..., None] * (2 * _Z**2 + 1) / 6 / np.sqrt(n)
    # A scale that bends as a log does straightens some of that.
    variances = np.maximum(np.einsum("...p,...pq,...q->...", v, cross, v), 0) / n**2
    path, change = plain.curvature()
    bends = SIGNS[:, 0] * np.vecdot(change, path) / np.vecdot(v, path) ** 2
    is_scaled = plain.is_log[..., None] | (not comparisons.recipe.ratio_factor)
    leans += _Z**2 / 2 * np.sqrt(variances) * np.nan_to_num(bends) * is_scaled
    shares = variances / variances.sum(-1, keepdims=True) + n[..., ::-1] / n.sum(-1, keepdims=True)
    lean = _DENSITY * np.diff(leans * (shares / 2) ** 1.5)[..., 0]
    is_judged = of_term(spreads * comparisons.is_mean[:, :, None]).all(axis=-1)
    return term, np.where(is_judged, lean, 0)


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
