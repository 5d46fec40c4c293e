"""Warnings for where the normal approximation, or the metric's reading, is doubtful."""

from collections.abc import Iterator

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.row_printing import render
from optvr.core.rows import columns_of, filters_among, outcomes_among
from optvr.inference.comparison import ARM_NAMES, Comparison
from optvr.inference.contrast import Contrast, magnitude
from optvr.inference.skew import skew_warnings
from optvr.inference.variance import SIGNS, covariance

FEW_UNITS = 20
FEW_EVENTS = 20
DOMINANT_SHARE = 0.25
POLE_ERRORS = 4
_FILTER_Z = 2.81  # p = 0.005
_DOUBT = "so the interval may not cover as stated"


def warnings_for(comparison: Comparison, plain: Contrast) -> list[str]:
    found = [
        *_sizes(comparison),
        *(list(_shapes(comparison)) or skew_warnings(comparison, plain)),
        *_poles(comparison),
        *_covariates(comparison),
        *_filters(comparison),
    ]
    if plain.variance < 1e-10 * magnitude(comparison):
        found.append(
            "The outcome is so large beside its spread that float64 keeps few digits of the "
            "result. Subtract a constant from it."
        )
    if comparison.metric.null_value is None:
        found.append("There is no p-value: f(a, a) is not a constant. Give the spec a null_value.")
    return list(dict.fromkeys(found))


def _sizes(comparison: Comparison) -> Iterator[str]:
    rows = "clusters" if comparison.clustered else "units"
    worth = comparison.units.sum(axis=0) ** 2 / comparison.size_squares.sum(axis=0)
    for name, n, equal in zip(comparison.arm_names, comparison.n.sum(axis=0), worth, strict=True):
        if n < FEW_UNITS:
            yield f"{name.capitalize()} has only {n:.0f} {rows}, {_DOUBT}."
        elif equal < FEW_UNITS / 2:
            yield (
                f"A few large clusters dominate {name}: its {n:.0f} are worth {equal:.0f} of equal "
                f"size, {_DOUBT}."
            )


def _shapes(comparison: Comparison) -> Iterator[str]:
    """At most one warning for each arm: about the first response that needs one."""
    labels = [render(expr) for expr in comparison.metric.responses.values()]
    for arm, name in enumerate(comparison.arm_names):
        faults = (_shape(comparison, arm, term) for term in range(comparison.p))
        for label, fault in zip(labels, faults, strict=True):
            if fault:
                yield f"In {name}, `{label}` {fault}, {_DOUBT}."
                break


def _shape(comparison: Comparison, arm: int, term: int) -> str | None:
    if term in comparison.quantiles:
        return None
    whole = comparison.terms.at((slice(None), arm)).columns(slice(term, term + 1)).total()
    n, mean, squares = float(whole.n), whole.mean[0], whole.cross[0, 0]
    low, high = comparison.low[arm, term], comparison.high[arm, term]
    origin, plain = comparison.origin[term], len(comparison.kernel.factors[term]) == 1
    if comparison.constant[arm, term] or squares <= 0:
        other_varies = not comparison.constant[1 - arm, term]
        return "is constant (few events or none)" if plain and other_varies else None
    if not plain and comparison.origin.any():  # a product's own extremes depend on the origin
        return None
    if comparison.clustered:
        size = comparison.units[:, arm].sum() / n
        low, high = low / size, high / size
    elif plain and squares >= (1 - 1e-9) * n * (high - mean) * (mean - low):  # two values only
        events = n * min(high - mean, mean - low) / (high - low)
        return f"has few events ({events:.0f})" if events < min(FEW_EVENTS, n / 4) - 1e-6 else None
    share = max(high - mean, mean - low) ** 2 / squares
    if not comparison.clustered and share > max(DOMINANT_SHARE, 15 / n):
        return f"is dominated by one unit, with {min(share, 1):.0%} of the variance"
    events = n * (mean + origin) ** 2 / ((mean + origin) ** 2 + squares / n)
    if plain and low + origin == 0 and events < min(FEW_EVENTS, n / 4):
        return f"has few events or a few dominant units (worth {events:.0f} of equal size)"
    return None


def _poles(comparison: Comparison) -> Iterator[str]:
    local, divides = comparison.local, comparison.kernel.divides
    terms = comparison.terms.columns(slice(comparison.p))
    variances = covariance(comparison, terms, local.pole_slopes).diagonal()
    for pole in np.flatnonzero(local.poles**2 < POLE_ERRORS**2 * variances):
        if divides is not None or _singular_at_zero(comparison, int(pole)):
            errors = abs(local.poles[pole]) / np.sqrt(variances[pole])
            yield (
                f"A denominator, or what f takes a log or root of, is near zero "
                f"({_reads(comparison, int(pole))}: {errors:.1f} standard errors away), {_DOUBT}."
            )
            break
    if comparison.metric.effect_kind in ("lift", "ratio") and len(local.statistics):
        negative = local.statistics[0] < 0
    else:
        of_control = ~local.pole_slopes[:, 1].any(axis=1)
        free = comparison.metric.effect_kind in (None, "lift", "ratio")
        negative = free and divides and (np.array(divides) & of_control & (local.poles < 0)).any()
    if negative:
        yield (
            "The control's baseline is negative, so the sign of a lift or ratio is the opposite "
            "of the change. Prefer a difference."
        )


def _singular_at_zero(comparison: Comparison, pole: int) -> bool:
    """For an opaque f the candidates are the means themselves, control first."""
    mu1, mu0 = comparison.exact(comparison.means)
    (mu1 if pole >= comparison.p else mu0)[pole % comparison.p] *= 0
    try:
        comparison.metric.check_defined(mu1, mu0)
    except UndefinedError:
        return True
    return False


def _reads(comparison: Comparison, pole: int) -> str:
    arm, term = np.argwhere(comparison.local.pole_slopes[pole])[0]
    return f"`{render(list(comparison.metric.responses.values())[term])}` in {ARM_NAMES[arm]}"


def _covariates(comparison: Comparison) -> Iterator[str]:
    read = {
        name
        for expr in outcomes_among(list(comparison.metric.responses.values()))
        for name in columns_of(expr)
    }
    used = {feature.column for feature in comparison.scan.features}
    for name in comparison.scan.request.covariates:
        if name in read:
            yield (
                f"`{name}` is both a covariate and part of an outcome. That is valid only if the "
                "treatment cannot change it."
            )
        if name not in used:
            yield f"The covariate `{name}` was not used: none of its values is common enough."


def _filters(comparison: Comparison) -> Iterator[str]:
    responses = list(comparison.metric.responses.values())
    for condition in filters_among(responses):
        term = responses.index(condition)
        terms, shares = comparison.terms.columns(slice(term, term + 1)), comparison.means[:, term]
        variance = covariance(comparison, terms, SIGNS[None])[0, 0]
        if np.diff(shares)[0] ** 2 > max(_FILTER_Z**2 * variance, 1e-20):
            control, treated = shares + comparison.origin[term]
            yield (
                f"The filter on {', '.join(f'`{name}`' for name in columns_of(condition))} passes "
                f"{control:.1%} of the control arm and {treated:.1%} of the treatment arm, which "
                "differ beyond chance. The treatment may change who passes, and then the metric "
                "compares different kinds of units. Filter on what was fixed before assignment."
            )
