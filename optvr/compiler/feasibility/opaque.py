"""Feasibility for a metric with no symbolic form, by a search in float64 that proves nothing."""

import numpy as np

from optvr.compiler.feasibility.roots import choose_root
from optvr.compiler.feasibility.verdict import NO_POINTS, Feasibility, Witnesses
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.sampling import Sample, describe
from optvr.spec.symbols import GAMMA

_SOLVED_POINTS = 80
_WELL_SCALED = 300.0  # beyond this, floats overflow in exp and may miss a root that exists


def search_feasibility(derivation: Derivation) -> Feasibility:
    def has_root(point: Sample) -> bool | None:
        *means, gamma = point.values()
        rhs = derivation.autodiff.rhs(means, gamma)
        if choose_root(derivation.autodiff.slope(means), rhs) is not None:
            return True
        return False if _is_true_miss(derivation, means, rhs) else None

    all_means, _, gammas = derivation.autodiff.points
    rows = np.column_stack([all_means, gammas])[:_SOLVED_POINTS].tolist()
    seen = Witnesses(has_root)
    seen.examine(dict(zip((*derivation.means, GAMMA), row, strict=True)) for row in rows)
    if seen.is_mixed:
        hit, miss = seen.first(True), seen.first(False)
        evidence = f"A search found a root at {describe(hit)}, and none at {describe(miss)}."
        condition = "a real solution of v_g * mu_g = (1 - gamma) v_a . mu1 - gamma v_b . mu0"
        return Feasibility("conditional", evidence, condition=condition, point=miss)
    if seen.answer is None:
        return NO_POINTS
    tried = f"{len(seen.points[seen.answer])} points tried"
    if seen.answer:
        return Feasibility("feasible", f"A search found a root at all {tried}.")
    evidence = f"A search found no root at any of the {tried}."
    return Feasibility("infeasible", evidence, point=seen.first(False))


def _is_true_miss(derivation: Derivation, means: list[float], rhs: float) -> bool:
    """Whether finding no root here shows that there is none, and not just the limits of floats."""
    if not all(x == 0 or 1e-6 < abs(x) < 1e6 for x in means):
        return False
    if not rhs or 1 / 20 < abs(rhs) < 20:
        return True
    if not 1 / _WELL_SCALED < abs(rhs) < _WELL_SCALED:
        return False
    # The left side must have settled at both extremes, or a root may lie further out.
    c = np.array([s * x for x in (1e-30, 1e-15, 1e15, 1e30) for s in (1, -1)])
    with np.errstate(all="ignore"):
        left = np.nan_to_num(derivation.autodiff.slope(means)(c)[0] * c / rhs)
    drift = np.concatenate([left[:2] - left[2:4], left[6:] - left[4:6]])
    return not ((drift > 1e-3) & (np.concatenate([left[:2], left[6:]]) < 1)).any()
