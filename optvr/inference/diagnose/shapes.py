"""Outcomes with too few events for the normal approximation."""

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.design.comparisons import Comparisons

DOUBT = "so the interval may not cover as stated"
_FEW_EVENTS = 20
_FEW_AMOUNTS = 4  # of equal size
_FEWEST_TO_LOOK = 10  # events, for an interval that must hold at every look


def warn_of_events(comparisons: Comparisons, is_exempt: Mask) -> None:
    """Warn of the first response in each arm that is constant or has few events. Where a comparison
    `is_exempt`, they seem few because one unit is huge, which is judged elsewhere."""
    design, p = comparisons.design, comparisons.p
    events, n = _events(comparisons), design.effective_sizes[..., None]
    is_constant = comparisons.is_constant[..., :p]
    is_judged = comparisons.is_plain & comparisons.is_mean[:, :, None]
    is_flag = comparisons.has_two_values
    few = np.minimum(np.where(is_flag, _FEW_EVENTS, _FEW_AMOUNTS), n / 4) - 1e-6
    is_few = ~is_constant & (events < few) & ~is_exempt[..., None, None]
    faults = {
        "is constant (few events or none)": is_constant & ~is_constant[:, :, ::-1],
        "has few events ({:.0f})": is_few & is_flag,
        "has few events (worth {:.0f} of equal size)": is_few & ~is_flag,
    }
    first = (np.any(list(faults.values()), axis=0) & is_judged).argmax(axis=-1)
    at_first = *np.indices(first.shape), first
    for arm, name in enumerate(design.arm_names):
        about = comparisons.labels(first[..., arm]), events[at_first][..., arm]
        for fault, mask in faults.items():
            mask = (mask & is_judged)[at_first][..., arm]
            comparisons.warn(mask, f"In {name}, {{}} {fault}, {DOUBT}.", *about)


def require_events_to_look(comparisons: Comparisons) -> None:
    """Refuse an always-valid interval while the smaller arm can expect few events.

    One miss at any look spoils the whole sequence. The count is the one expected at both arms'
    rate, since to wait for an arm's own events would favour the looks at which it was lucky.
    """
    design = comparisons.design
    rates = np.nan_to_num(_events(comparisons), posinf=np.inf) / design.effective_sizes[..., None]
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


def _events(comparisons: Comparisons) -> Floats:
    """By (arm, term), the count of a flag's rarer value, or how many equal amounts would be as
    precise as those above 0. It is infinite for any other term, and allows for strata's weights."""
    design, p = comparisons.design, comparisons.p
    n, mean, cross = comparisons.pooled
    origin, size = comparisons.origin[:, :, None], design.units.sum(axis=1) / design.arm_sizes
    low, high = (end[..., :p] / size[..., None] for end in (comparisons.low, comparisons.high))
    variance, square = np.einsum("...pp->...p", cross) / n[..., None], (mean + origin) ** 2
    of_amounts = np.where(low + origin == 0, square / (square + variance), np.inf)
    of_flags = np.minimum(high - mean, mean - low) / (high - low)
    rates = np.where(comparisons.has_two_values, of_flags, of_amounts)
    return np.asarray(rates * design.effective_sizes[..., None])
