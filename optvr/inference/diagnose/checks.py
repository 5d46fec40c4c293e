"""Checks on the experiment itself: the arms' sizes, and ids that repeat."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy import special

from optvr.core.arms import arms_of, listed, matching
from optvr.core.errors import DataError
from optvr.core.ids import IdCounts
from optvr.core.moments import Floats, Ints
from optvr.core.scan import Label, Scan
from optvr.inference.result import Check

ALARM = 0.001
_NEARLY_EQUAL = 1.4  # Arms that are closer in size than this were most likely meant to be equal.


def sample_ratio(scan: Scan, shares: Mapping[Label, float] | str | None) -> Check:
    """Pearson's chi-squared test of the counts of what was randomized against the design."""
    arms, clustered = arms_of(scan), scan.request.cluster is not None
    design = _design(shares or "equal", arms, str(scan.request.variant))
    if clustered and scan.request.by:
        why = "a cluster can lie in several segments. Run the analysis once without `by`."
        return Check(name="sample_ratio", status="skipped", message=f"Not checked: {why}")
    table, counts = scan.tables[0], Counter[Label]()
    for cell, count in zip(scan.cells, table.moments.n if clustered else scan.units, strict=True):
        counts[cell.arm] += int(count)
    seen = np.array([counts[arm] for arm in design])
    pvalue = _fit_of(seen, np.array(list(design.values())))
    sizes = ", ".join(f"{arm}: {counts[arm]:,}" for arm in list(design)[:12])
    sizes = f"{'Clusters' if clustered else 'Units'} by arm are {sizes}"
    if shares is None:
        return _without_design(sizes, seen, pvalue, is_stratified=bool(scan.request.strata))
    planned = " / ".join(f"{100 * share:.3g}%" for share in design.values())
    message = f"{sizes}, against a design of {planned}."
    if pvalue < ALARM:
        message += " This sample-ratio mismatch is beyond chance: find the lost or extra units."
    return verdict("sample_ratio", pvalue, message)


def _fit_of(seen: Ints, shares: Floats) -> float:
    expected = seen.sum() * shares / shares.sum()
    return float(special.chdtrc(len(seen) - 1, ((seen - expected) ** 2 / expected).sum()))


def _without_design(sizes: str, seen: Ints, equal: float, is_stratified: bool) -> Check:
    """An alarm for counts that fit no usual split. `equal` is the p-value of an equal one."""
    if equal >= ALARM:
        finding = "They fit an equal split."
    elif seen.max() > _NEARLY_EQUAL * seen.min() and (is_stratified or _is_usual(seen)):
        finding = "They do not fit an equal split."
    else:
        message = (
            f"{sizes}. They fit neither an equal split nor another usual one, so units may be lost "
            "or extra. If the design was so, give its `shares`."
        )
        return verdict("sample_ratio", equal, message)
    message = f"{sizes}. {finding} Give the designed `shares` to test them."
    return Check(name="sample_ratio", status="skipped", message=message)


def _is_usual(seen: Ints) -> bool:
    """Whether the arms have round percentages or small whole ratios, or all but one are equal."""
    percent, ratios = 100 * seen / seen.sum(), seen / seen.min()
    designs = [np.where(percent < 4, percent.round(), 5 * (percent / 5).round()), ratios.round()]
    for odd in (seen.argmin(), seen.argmax()) * (len(seen) > 2):
        designs.append(np.where(np.arange(len(seen)) == odd, seen, np.delete(seen, odd).mean()))
    return any(design.all() and _fit_of(seen, design) >= ALARM for design in designs)


def _design(
    shares: Mapping[Label, float] | str, arms: list[Label], variant: str
) -> dict[Label, float]:
    if isinstance(shares, str):
        return dict.fromkeys(arms, 1 / len(arms))
    design = {(matching(arm, arms) or [arm])[0]: float(share) for arm, share in shares.items()}
    if unplanned := [arm for arm in arms if arm not in design]:
        raise DataError(f"shares has no entry for {listed(unplanned)} of `{variant}`. Add it.")
    return {arm: share / sum(design.values()) for arm, share in design.items()}


def repeated_ids(counts: Iterable[IdCounts]) -> Iterator[Check]:
    for ids in (ids for ids in counts if ids.looks_randomized):
        message = (
            f"`{ids.column}` has {ids.ids:,} values in {ids.rows:,} rows, and each keeps to one "
            "arm. If that is what was randomized, these rows are not independent and the intervals "
            f"are too narrow: name `{ids.column}` as the `cluster`. If not, name the `unit`."
        )
        yield Check(name="repeated_ids", status="alarm", message=message)


def verdict(
    name: str, pvalue: float, message: str, metric: str | None = None, variant: Label = None
) -> Check:
    """A check that is an alarm if its p-value is below `ALARM`."""
    return Check(
        name=name,
        status="alarm" if pvalue < ALARM else "ok",
        message=message,
        pvalue=float(np.clip(pvalue, np.finfo(float).tiny, 1)),
        metric=metric,
        variant=variant,
    )
