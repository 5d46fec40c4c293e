"""How each kind of effect ties the arms' values of a statistic together."""

import math
from collections.abc import Callable, Mapping

# For each kind of effect, the treatment's value that gives this effect against the control's.
TREATED: Mapping[str, Callable[[float, float], float]] = {
    "difference": lambda control, effect: control + effect,
    "lift": lambda control, effect: control * (1 + effect),
    "ratio": lambda control, effect: control * effect,
    "log_ratio": lambda control, effect: control * math.exp(effect),
    "odds_ratio": lambda control, effect: effect * control / (1 - control + effect * control),
}


def adjusted_values(
    kind: str | None, control: float | None, treatment: float | None, effect: float, share: float
) -> tuple[float, float] | tuple[None, None]:
    """The control's and the treatment's values, where `share` of the two arms' units were treated.

    Adjustment corrects a chance imbalance, and so leaves the value over both arms as it is. That
    and the effect fix the two values. For a mean they are those of CUPED: each arm's mean as it
    would be at the pooled mean of the covariates.
    """
    if kind is None or control is None or treatment is None:
        return None, None
    treated, pooled = TREATED[kind], share * treatment + (1 - share) * control

    def over_both_arms(value: float) -> float:
        return share * treated(value, effect) + (1 - share) * value

    if kind == "odds_ratio":
        if not (effect > 0 and 0 < pooled < 1):
            return None, None
        from scipy import optimize

        baseline = float(optimize.brentq(lambda x: over_both_arms(x) - pooled, 0, 1, xtol=1e-300))
    elif kind == "difference":
        baseline = pooled - share * effect
    elif over_both_arms(1):
        baseline = pooled / over_both_arms(1)
    else:
        return None, None
    return baseline, treated(baseline, effect)
