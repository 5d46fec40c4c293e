"""Sample size, power and detectable effect, from an analysis of made-up arms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import special

from optvr.core.errors import UndefinedError
from optvr.inference.result import Estimate


@dataclass(frozen=True)
class Sizing:
    """What is known of the experiment. At least one of `effect` and `n` is."""

    effect: float | None
    n: int | None
    power: float
    alpha: float
    treated_share: float

    def solve(self, unit_variance: float) -> tuple[int, float, float]:
        """n, power and effect for a two-sided test, where n units have a variance of
        `unit_variance` / (n gamma (1 - gamma))."""
        spread = math.sqrt(unit_variance / (self.treated_share * (1 - self.treated_share)))
        critical = -special.ndtri(self.alpha / 2)
        needed = float(critical + special.ndtri(self.power))
        if self.effect is None:
            assert self.n is not None
            return self.n, self.power, needed * spread / math.sqrt(self.n)
        if self.n is None:
            return math.ceil((needed * spread / self.effect) ** 2), self.power, self.effect
        z = abs(self.effect) * math.sqrt(self.n) / spread
        return self.n, float(special.ndtr(z - critical) + special.ndtr(-z - critical)), self.effect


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
    (n, power, effect), (n0, power0, effect0) = map(sizing.solve, (left * variance, variance))
    warnings = dict.fromkeys(
        text.replace("the control arm", "a random half").replace(
            "the treatment arm", "a random half"
        )
        for text in whole.warnings
    )
    return Plan(whole.metric, name, 1 - left, n, n0, power, power0, effect, effect0, (*warnings,))
