"""Sample size, power and detectable effect, from an analysis of made-up arms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from optvr.core.errors import UndefinedError
from optvr.core.options import Sizing
from optvr.inference.result import Estimate


def _solve(sizing: Sizing, alpha: float, unit_variance: float) -> tuple[int, float, float]:
    """n, power and effect for a two-sided test. At least one of the effect and n is given.

    n units have a variance of `unit_variance` / (n gamma (1 - gamma)).
    """
    n, power, effect, gamma = sizing.n, sizing.power, sizing.effect, sizing.treated_share
    spread, critical = math.sqrt(unit_variance / (gamma * (1 - gamma))), -special.ndtri(alpha / 2)
    needed = float(critical + special.ndtri(power))
    if effect is None:
        assert n is not None
        return n, power, needed * spread / math.sqrt(n)
    if n is None:
        return math.ceil((needed * spread / effect) ** 2), power, effect
    z = abs(effect) * math.sqrt(n) / spread
    return n, float(special.ndtr(z - critical) + special.ndtr(-z - critical)), effect


@dataclass(frozen=True)
class Plan:
    """One metric with one set of covariates. `n` counts the units in both arms."""

    metric: str
    covariates: str
    variance_reduction: float
    n: int
    n_unadjusted: int
    power: float
    power_unadjusted: float
    effect: float
    effect_unadjusted: float
    warnings: tuple[str, ...]


def size_experiment(whole: Estimate, pieces: Sequence[Estimate], name: str, sizing: Sizing) -> Plan:
    """The variance comes from `whole`, an even split of all the data, and its reduction from
    `pieces`, which are as large as the experiment where that is smaller."""
    if whole.std_error_unadjusted is None:
        raise UndefinedError(whole.reason)
    usable = [piece for piece in pieces if piece.reason is None] or [whole]
    left = sum((piece.std_error or 0) ** 2 for piece in usable)
    left /= sum((piece.std_error_unadjusted or 0) ** 2 for piece in usable)
    variance = whole.std_error_unadjusted**2 / (1 / whole.n_control + 1 / whole.n_treatment)
    n, power, effect = _solve(sizing, whole.alpha, left * variance)
    n0, power0, effect0 = _solve(sizing, whole.alpha, variance)
    return Plan(whole.metric, name, 1 - left, n, n0, power, power0, effect, effect0, whole.warnings)
