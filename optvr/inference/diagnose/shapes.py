"""Outcomes with too few events for the normal approximation."""

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.design.comparisons import Comparisons
from optvr.inference.linearize.contrast import Contrast

DOUBT = "so the interval may not cover as stated"
_FEW_EVENTS = 20
_FEW_AMOUNTS = 4  # of equal size
_FEWEST_TO_LOOK = 10  # events, for an interval that must hold at every look


def warn_of_events(plain: Contrast, is_dominated: Mask, is_explained: Mask) -> None:
    """Warn of the first response in each arm that is constant or has few events.

    One huge unit makes the others count for little, and is warned of by itself. A few huge ones are
    no doubt where the covariates predict them.
    """
    comparisons, design = plain.comparisons, plain.comparisons.design
    events, n = _events(comparisons, needs_zeros=False), design.effective_sizes[..., None]
    is_constant = comparisons.is_constant[..., : comparisons.p]
    is_flag = comparisons.has_two_values
    few = np.minimum(np.where(is_flag, _FEW_EVENTS, _FEW_AMOUNTS), n / 4) - 1e-6
    is_few = ~is_constant & (events < few) & ~is_dominated[..., None, None]
    faults = {
        f"is constant (few events or none), {DOUBT}.": is_constant & ~is_constant[:, :, ::-1],
        f"has few events ({{:.0f}}), {DOUBT}.": is_few & is_flag,
        f"has few events or a few huge units (worth {{:.0f}} of equal size), {DOUBT}. If a few are "
        "huge, limit them with `cap`.": is_few & ~is_flag & ~is_explained[..., None, None],
    }
    is_judged = comparisons.is_plain & comparisons.is_mean[:, :, None]
    is_faulty = np.any(list(faults.values()), axis=0) & is_judged
    at_first = *np.indices(is_faulty.shape[:-1]), (first := is_faulty.argmax(axis=-1))
    for arm, name in enumerate(design.arm_names):
        about = comparisons.labels(first[..., arm]), events[at_first][..., arm]
        for fault, mask in faults.items():
            comparisons.warn(
                (mask & is_judged)[at_first][..., arm], f"In {name}, {{}} {fault}", *about
            )
        comparisons.warn(
            plain.is_silent[..., arm] & ~is_faulty[:, :, arm].any(axis=-1),
            f"In {name}, the metric is the same in every unit (few events or none, or no failure), "
            f"{DOUBT}.",
        )


def require_events_to_look(comparisons: Comparisons) -> None:
    """Refuse an always-valid interval while the smaller arm can expect few events.

    One miss at any look spoils the whole sequence. The count is the one expected at both arms'
    rate, since to wait for an arm's own events would favour the looks at which it was lucky.
    """
    design = comparisons.design
    rates = (
        np.nan_to_num(_events(comparisons, needs_zeros=True), posinf=np.inf)
        / design.effective_sizes[..., None]
    )
    rates = np.where(comparisons.is_constant[..., : comparisons.p], 0, rates)
    shares = design.arm_sizes / design.arm_sizes.sum(axis=1, keepdims=True)
    expected = (rates * shares[..., None]).sum(axis=2) * design.effective_sizes.min(1)[:, None]
    varies = ~comparisons.is_constant[..., : comparisons.p].all(axis=2)
    expected = np.where(varies & comparisons.is_plain & comparisons.is_mean, expected, np.inf)
    is_flag = comparisons.has_two_values.all(axis=2)
    lacking = expected / np.where(is_flag, _FEWEST_TO_LOOK, _FEW_AMOUNTS)
    comparisons.refuse(
        lacking.min(axis=-1) < 1,
        "{} has too few events so far for an always-valid interval. Look again when there are "
        "about {:.1f} times as many units",
        comparisons.labels(lacking.argmin(axis=-1)),
        np.ceil(10 / lacking.min(axis=-1)) / 10,
    )


def _events(comparisons: Comparisons, needs_zeros: bool) -> Floats:
    """By (arm, term), the count of a flag's rarer value, or how many equal amounts would be as
    precise as the units' own. It is infinite for any other term, and allows for strata's weights.

    With `needs_zeros`, amounts count only if some are 0, as when most units do not buy.
    """
    design, p = comparisons.design, comparisons.p
    n, mean, cross = comparisons.pooled
    origin, size = comparisons.origin[:, :, None], design.units.sum(axis=1) / design.arm_sizes
    low, high = (end[..., :p] / size[..., None] for end in (comparisons.low, comparisons.high))
    variance, square = np.einsum("...pp->...p", cross) / n[..., None], (mean + origin) ** 2
    is_amount = low + origin == 0 if needs_zeros else low + origin >= 0
    of_amounts = np.where(is_amount, square / (square + variance), np.inf)
    of_flags = np.minimum(high - mean, mean - low) / (high - low)
    rates = np.where(comparisons.has_two_values, of_flags, of_amounts)
    return np.asarray(rates * design.effective_sizes[..., None])
