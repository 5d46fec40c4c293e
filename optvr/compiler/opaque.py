"""`smoothness` and `cancellation` for a metric with no symbolic form.

These are seeded searches in float64, so they can find a failure but never prove that there is none.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from optvr.compiler.cancellation import UNFINISHED, Cancellation
from optvr.compiler.smoothness import AtNoEffect
from optvr.compiler.symbolic.budget import BEYOND_REACH
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.sampling import describe
from optvr.core.moments import Floats
from optvr.spec.definition import Opaque

_EPSILON = 2.0**-52


def has_slope(derivation: Derivation) -> bool | None:
    """None if no point of f's domain was found."""
    means = derivation.autodiff.points[0]
    if not len(means):
        return None
    value, slopes = derivation.autodiff.f(means)
    return bool((np.abs(slopes * means).sum(axis=1) > 1e-12 * (1 + np.abs(value))).any())


def at_no_effect(derivation: Derivation) -> AtNoEffect:
    means = derivation.autodiff.points[0]
    half = _moderate(means)[:, means.shape[1] // 2 :]
    same, f = np.hstack([half, half]), derivation.autodiff.f
    same = same[np.isfinite(f(same)[0])] if len(same) else same
    if not len(same):
        return AtNoEffect()
    value, slopes = f(same)
    if not _is_smooth(f, same):
        return AtNoEffect(is_nonsmooth=True)
    constant = round(float(np.median(value)), 12) + 0.0 if np.ptp(value) < 1e-10 else None
    return AtNoEffect(constant, is_flat=not slopes.any())


def h_is_smooth(derivation: Derivation) -> bool:
    rows = _moderate(_diagonal(derivation))
    return not len(rows) or _is_smooth(derivation.autodiff.h, rows)


def h_uses_g(derivation: Derivation) -> bool:
    rows, q = _diagonal(derivation), len(derivation.definition.g0)
    if not len(rows):
        return True
    apart = np.hstack([rows[:, :-q], 1.37 * rows[:, -q:]])
    return bool(np.nan_to_num(derivation.autodiff.h(apart)[1][:, -2 * q :]).any())


def _moderate(rows: Floats) -> Floats:
    return rows[((np.abs(rows) > 0.05) & (np.abs(rows) < 20)).all(axis=1)]


def _diagonal(derivation: Derivation) -> Floats:
    """Rows for h, with g1 = g0, at which it has a value."""
    means, c, _ = derivation.autodiff.points
    rows = np.hstack([means, c, c])
    return rows[np.isfinite(derivation.autodiff.h(rows)[0])] if len(rows) else rows


def _is_smooth(function: Callable[[Floats], tuple[Floats, Floats]], rows: Floats) -> bool:
    """Across a corner or a jump, the change in slope or value does not shrink with the step."""
    direction = np.random.default_rng(0).uniform(-1, 1, rows.shape) * rows

    def changes(step: float) -> Floats:
        (up, up_slopes), (down, down_slopes) = (
            function(rows + s * direction) for s in (step, -step)
        )
        return np.abs([up - down, ((up_slopes - down_slopes) * direction).sum(axis=1)])

    value, slopes = function(rows)
    scale = np.abs(value) + np.abs(slopes * rows).sum(axis=1) + 1e-3
    near, far = changes(1e-10), changes(1e-5)
    rough = ((near > 0.5 * far) & (near > 1e-7 * scale)) | ~np.isfinite(near)
    return bool((rough.any(axis=0) | ~np.isfinite(scale)).mean() < 0.5)


def verify(derivation: Derivation, time_limit: float) -> Cancellation:
    """The search is of a fixed number of points, so it needs no limit."""
    try:
        return (
            _search_cancellation(derivation) if len(derivation.autodiff.points[0]) else UNFINISHED
        )
    except BEYOND_REACH:
        return UNFINISHED


def _search_cancellation(derivation: Derivation) -> Cancellation:
    rows, (means, c, _) = _diagonal(derivation), derivation.autodiff.points
    if not len(rows):
        point = _named(derivation, np.hstack([means[0], c[0], c[0]]))
        return Cancellation(
            "refuted", f"h has no value when g1 = g0, as at {describe(point)}.", point
        )
    f, gap, failing = _gaps(derivation, rows)
    for factor in (0.9993, 1.0011, 1.0023):  # rounding error is erratic, and a true gap is not
        failing &= np.abs(_gaps(derivation, rows * factor)[1] - gap) < 0.1 * np.abs(gap)
    if not failing.any():
        parts = (derivation.definition.f, derivation.definition.h)
        reason = next(part.reason for part in parts if isinstance(part, Opaque))
        evidence = f"No failure at {len(rows)} points in float64; {reason}."
        return Cancellation("tested", evidence)
    first = int(np.argmax(failing))
    point = _named(derivation, rows[first])
    evidence = f"At {describe(point)}, f = {f[first]:.6g} and h - f = {gap[first]:.6g}."
    return Cancellation("refuted", evidence, point)


def _gaps(derivation: Derivation, rows: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """f, h - f, and whether that is more than rounding explains."""
    f = derivation.autodiff.f(rows[:, : len(derivation.means)])[0]
    h, slopes = derivation.autodiff.h(rows)
    with np.errstate(all="ignore"):
        noise = _EPSILON * (1 + np.abs(f) + np.abs(slopes * rows).sum(axis=1))
        return f, h - f, (np.abs(h - f) > 500 * noise) & (np.abs(h) > 1e-6 * np.abs(f))


def _named(derivation: Derivation, row: Floats) -> dict[str, float]:
    return {symbol.name: float(x) for symbol, x in zip(derivation.h_inputs, row, strict=True)}
