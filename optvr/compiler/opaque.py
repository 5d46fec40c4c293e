"""The passes for a metric with no symbolic form: seeded float64 searches, which prove nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from optvr.compiler.derivation import Derivation
from optvr.compiler.domain import GAMMA_GUARDS
from optvr.compiler.roots import Array, choose_root
from optvr.compiler.sampling import sample
from optvr.compiler.smoothness import AtNoEffect
from optvr.compiler.verdicts import Cancellation, Feasibility, describe
from optvr.spec.symbols import GAMMA

_POINTS = 500
_SOLVED_POINTS = 80
_EPSILON = 2.0**-52
_TAME = 300.0  # beyond this, floats overflow in exp and may miss a root that exists


@lru_cache(maxsize=8)
def _points(derivation: Derivation) -> tuple[Array, Array, Array]:
    """Means at which f is differentiable, with a mean of g and a gamma for each."""
    g0 = derivation.definition.g0
    guards = [*GAMMA_GUARDS, *derivation.g_guards]
    domain = derivation.domain.extended([*g0, GAMMA], guards)
    rows = np.array([list(point.values()) for point in sample(domain, _POINTS)])
    rows, size = rows.reshape(-1, len(domain.symbols)), len(derivation.means)
    if len(rows):
        value, slopes = derivation.autodiff.f(rows[:, :size])
        rows = rows[np.isfinite(value) & np.isfinite(slopes).all(axis=1)]
    return rows[:, :size], rows[:, size:-1], rows[:, -1]


def has_slope(derivation: Derivation) -> bool | None:
    """None if no point of f's domain was found."""
    means = _points(derivation)[0]
    if not len(means):
        return None
    value, slopes = derivation.autodiff.f(means)
    return bool((np.abs(slopes * means).sum(axis=1) > 1e-12 * (1 + np.abs(value))).any())


def at_no_effect(derivation: Derivation) -> AtNoEffect:
    means = _points(derivation)[0]
    half = _moderate(means)[:, means.shape[1] // 2 :]
    same, f = np.hstack([half, half]), derivation.autodiff.f
    same = same[np.isfinite(f(same)[0])] if len(same) else same
    if not len(same):
        return AtNoEffect()
    value, slopes = f(same)
    if not _is_smooth(f, same):
        return AtNoEffect(is_rough=True)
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


def _moderate(rows: Array) -> Array:
    return rows[((np.abs(rows) > 0.05) & (np.abs(rows) < 20)).all(axis=1)]


def _diagonal(derivation: Derivation) -> Array:
    """Rows for h, with g1 = g0, at which it has a value."""
    means, c, _ = _points(derivation)
    rows = np.hstack([means, c, c])
    return rows[np.isfinite(derivation.autodiff.h(rows)[0])] if len(rows) else rows


def _is_smooth(function: Callable[[Array], tuple[Array, Array]], rows: Array) -> bool:
    """Across a corner or a jump, the change in slope or value does not shrink with the step."""
    direction = np.random.default_rng(0).uniform(-1, 1, rows.shape) * rows

    def changes(step: float) -> Array:
        (up, up_slopes), (down, down_slopes) = (
            function(rows + s * direction) for s in (step, -step)
        )
        return np.abs([up - down, ((up_slopes - down_slopes) * direction).sum(axis=1)])

    value, slopes = function(rows)
    scale = np.abs(value) + np.abs(slopes * rows).sum(axis=1) + 1e-3
    near, far = changes(1e-10), changes(1e-5)
    rough = ((near > 0.5 * far) & (near > 1e-7 * scale)).any(axis=0) | ~np.isfinite(near).all(
        axis=0
    )
    return bool((rough | ~np.isfinite(scale)).mean() < 0.5)


def search_cancellation(derivation: Derivation) -> Cancellation:
    rows, (means, c, _) = _diagonal(derivation), _points(derivation)
    if not len(rows):
        point = _named(derivation, np.hstack([means[0], c[0], c[0]]))
        return Cancellation(
            "refuted", f"h has no value when g1 = g0, as at {describe(point)}.", point
        )
    f, gap, failing = _gaps(derivation, rows)
    for factor in (0.9993, 1.0011, 1.0023):  # rounding error is erratic, and a true gap is not
        failing &= np.abs(_gaps(derivation, rows * factor)[1] - gap) < 0.1 * np.abs(gap)
    if not failing.any():
        evidence = f"No failure at {len(rows)} points in float64; {derivation.opacity}."
        return Cancellation("tested", evidence)
    first = int(np.argmax(failing))
    point = _named(derivation, rows[first])
    evidence = f"At {describe(point)}, f = {f[first]:.6g} and h - f = {gap[first]:.6g}."
    return Cancellation("refuted", evidence, point)


def _gaps(derivation: Derivation, rows: Array) -> tuple[Array, Array, Any]:
    """f, h - f, and whether that is more than rounding explains."""
    f = derivation.autodiff.f(rows[:, : len(derivation.means)])[0]
    h, slopes = derivation.autodiff.h(rows)
    with np.errstate(all="ignore"):
        noise = _EPSILON * (1 + np.abs(f) + np.abs(slopes * rows).sum(axis=1))
        return f, h - f, (np.abs(h - f) > 500 * noise) & (np.abs(h) > 1e-6 * np.abs(f))


def _named(derivation: Derivation, row: Sequence[float] | Array) -> dict[str, float]:
    symbols = [*derivation.means, *derivation.definition.g1, *derivation.definition.g0]
    return {symbol.name: float(x) for symbol, x in zip(symbols, row, strict=True)}


def search_feasibility(derivation: Derivation) -> Feasibility:
    found: dict[bool, list[dict[str, float]]] = {True: [], False: []}
    all_means, _, gammas = _points(derivation)
    for means, gamma in zip(all_means[:_SOLVED_POINTS], gammas, strict=False):
        rhs = derivation.autodiff.rhs(means, gamma)
        has_root = choose_root(derivation.autodiff.slope(means), rhs) is not None
        is_tame = all(x == 0 or 1e-6 < abs(x) < 1e6 for x in means) and (
            not rhs or 1 / _TAME < abs(rhs) < _TAME
        )
        if has_root or (
            is_tame
            and (not rhs or 1 / 20 < abs(rhs) < 20 or _is_out_of_reach(derivation, means, rhs))
        ):
            names = [symbol.name for symbol in (*derivation.means, GAMMA)]
            found[has_root].append(dict(zip(names, map(float, [*means, gamma]), strict=True)))
        if all(found.values()):
            hit, miss = found[True][0], found[False][0]
            evidence = f"A search found a root at {describe(hit)}, and none at {describe(miss)}."
            condition = "a real solution of v_g * mu_g = (1 - gamma) v_a . mu1 - gamma v_b . mu0"
            return Feasibility("conditional", evidence, condition=condition, point=miss)
    if found[True]:
        return Feasibility(
            "feasible", f"A search found a root at all {len(found[True])} points tried."
        )
    if found[False]:
        evidence = f"A search found no root at any of the {len(found[False])} points tried."
        return Feasibility("infeasible", evidence, point=found[False][0])
    return Feasibility("undecided", "No point of the domain could be examined.")


def _is_out_of_reach(derivation: Derivation, means: Array, rhs: float) -> bool:
    """Whether the left side has settled at both extremes, so that floats hide no root."""
    c = np.array([s * x for x in (1e-30, 1e-15, 1e15, 1e30) for s in (1, -1)])
    with np.errstate(all="ignore"):
        left = np.nan_to_num(derivation.autodiff.slope(means.tolist())(c)[0] * c / rhs)
    drift = np.concatenate([left[:2] - left[2:4], left[6:] - left[4:6]])
    return not ((drift > 1e-3) & (np.concatenate([left[:2], left[6:]]) < 1)).any()
