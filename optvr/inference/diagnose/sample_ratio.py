"""The check that the arms have the sizes that they should, overall and in each segment."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from optvr.core.arms import arms_of, listed, matching
from optvr.core.errors import DataError
from optvr.core.moments import Floats, Ints
from optvr.core.scan import Label, Scan
from optvr.inference.diagnose.checks import ALARM, verdict
from optvr.inference.result import Check

NAME = "sample_ratio"
_NEARLY_EQUAL = 1.4  # Arms that are closer in size than this were most likely meant to be equal.
_MOST_LISTED = 12
Key = tuple[Label, ...]  # of a segment or a stratum


class _Counts:
    """What was randomized, by arm: in `total`, `by_segment` and `by_stratum`."""

    def __init__(self, scan: Scan, arms: list[Label]) -> None:
        self.scan, self.arms, places = scan, arms, {arm: i for i, arm in enumerate(arms)}
        self.is_clustered = scan.request.cluster is not None
        has_arm = np.array([cell.arm in places for cell in scan.cells])
        cells = list(compress(scan.cells, has_arm))
        self._count = (scan.tables[0].moments.n if self.is_clustered else scan.units)[has_arm]
        self._arm = np.array([places[cell.arm] for cell in cells])
        self.segments, self._segment, self.by_segment = self._tally([c.segment for c in cells])
        _, self._stratum, self.by_stratum = self._tally([c.stratum for c in cells])
        self.total: Floats = self.by_segment.sum(axis=0)

    def _tally(self, keys: list[Key]) -> tuple[list[Key], Ints, Floats]:
        """The distinct keys, each cell's place among them, and their counts by arm."""
        places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        codes, counts = (
            np.array([places[key] for key in keys]),
            np.zeros((len(places), len(self.arms))),
        )
        np.add.at(counts, (codes, self._arm), self._count)
        return list(places), codes, counts

    def shares_of_strata(self) -> Floats:
        """By (segment, arm), the shares of the strata that a segment's units lie in."""
        shares = self.by_stratum / np.maximum(self.by_stratum.sum(axis=1, keepdims=True), 1)
        expected = np.zeros_like(self.by_segment)
        np.add.at(expected, self._segment, self._count[:, None] * shares[self._stratum])
        return np.asarray(expected / np.maximum(expected.sum(axis=1, keepdims=True), 1))

    def text(self, counts: Floats) -> str:
        sizes = (
            f"{arm}: {n:,.0f}" for arm, n in zip(self.arms[:_MOST_LISTED], counts, strict=False)
        )
        return f"{'Clusters' if self.is_clustered else 'Units'} by arm are {', '.join(sizes)}"


def sample_ratio(scan: Scan, shares: Mapping[Label, float] | str | None) -> Check:
    design = _design(shares or "equal", arms_of(scan), str(scan.request.variant))
    counts, designed = _Counts(scan, list(design)), np.array(list(design.values()))
    overall = _overall(counts, designed if shares else None)
    if not scan.request.by or overall.status == "alarm":
        return overall
    # Strata may have shares of their own, which `shares` can only give the mean of.
    holds_throughout = shares and (not scan.request.strata or np.ptp(designed) == 0)
    by_segment = _by_segment(counts, designed if holds_throughout else None)
    if by_segment.status == "alarm":
        return by_segment
    return replace(overall, message=f"{overall.message} {by_segment.message}")


def _overall(counts: _Counts, designed: Floats | None) -> Check:
    """Pearson's chi-squared test against the design, or else a search for a usual one."""
    if counts.is_clustered and counts.scan.request.by:
        why = "a cluster can lie in several segments. Run the analysis once without `by`."
        return Check(name=NAME, status="skipped", message=f"Not checked: {why}")
    sizes, equal = counts.text(counts.total), _fit_of(counts.total, np.ones(len(counts.arms)))
    if designed is not None:
        message = f"{sizes}, against a design of {_percentages(designed)}."
        if (pvalue := _fit_of(counts.total, designed)) < ALARM:
            message += " This sample-ratio mismatch is beyond chance: find the lost or extra units."
        return verdict(NAME, pvalue, message)
    nearest = max([equal, *(_fit_of(counts.total, usual) for usual in _usual(counts.total))])
    if equal >= ALARM:
        finding = "They fit an equal split."
    elif nearest >= ALARM:
        finding = "They do not fit an equal split."
    elif _is_ramp_up(counts):
        finding = "They are plainly uneven in some strata, which is taken for a ramp-up."
    else:
        message = (
            f"{sizes}. They fit neither an equal split nor another usual one, so units may be lost "
            "or extra. If the design was so, give its `shares`."
        )
        return verdict(NAME, nearest, message)
    message = f"{sizes}. {finding} Give the designed `shares` to test them."
    return Check(name=NAME, status="skipped", message=message)


def _by_segment(counts: _Counts, designed: Floats | None) -> Check:
    """An exact binomial test of each arm in each segment, with Bonferroni's correction.

    With no design, a segment is tested against the shares of the units in the same strata.
    """
    seen, n = counts.by_segment, counts.by_segment.sum(axis=1, keepdims=True).astype(int)
    shares = (
        counts.shares_of_strata() if designed is None else np.broadcast_to(designed, seen.shape)
    )
    tails = special.bdtr(seen, n, shares), special.bdtr(n - seen, n, 1 - shares)
    pvalues = np.fmin(2 * np.minimum(*tails), 1).min(axis=1)
    worst, tests = int(pvalues.argmin()), len(seen) * (len(counts.arms) - (len(counts.arms) == 2))
    if (pvalue := pvalues[worst] * tests) >= ALARM:
        return verdict(NAME, pvalue, "No segment's shares are off beyond chance.")
    labels = zip(counts.scan.request.by, counts.segments[worst], strict=True)
    message = (
        f"The segment {', '.join(f'{column} = {label!r}' for column, label in labels)} has a "
        f"sample-ratio mismatch. {counts.text(seen[worst])}, against "
        f"{'the overall' if designed is None else 'a design of'} {_percentages(shares[worst])}. "
        "Either units are lost there, or the treatment changes which segment a unit is in, and "
        "then the segments' results are biased. If the segments had different shares by design, "
        "name their column among the `strata` too."
    )
    return verdict(NAME, pvalue, message)


def _fit_of(seen: Floats, shares: Floats) -> float:
    expected = seen.sum() * shares / shares.sum()
    return float(special.chdtrc(len(seen) - 1, ((seen - expected) ** 2 / expected).sum()))


def _is_far_from_equal(seen: Floats) -> bool:
    return bool(seen.max() > _NEARLY_EQUAL * seen.min())


def _is_ramp_up(counts: _Counts) -> bool:
    """Whether there are strata, and the arms are plainly unequal in all of them or in one."""
    unequal = (x for x in (counts.total, *counts.by_stratum) if _is_far_from_equal(x))
    level = ALARM / len(counts.by_stratum)
    return bool(counts.scan.request.strata) and any(
        x is counts.total or _fit_of(x, np.ones(len(x))) < level for x in unequal
    )


def _usual(seen: Floats) -> Iterator[Floats]:
    """The splits near these counts that people choose."""
    percent, arms = 100 * seen / seen.sum(), len(seen)
    designs = []
    if arms > 2:  # 40 / 30 / 30, or as equal as whole percentages or their tenths allow
        designs.append(10 * (percent / 10).round())
        rank = np.argsort(np.argsort(-seen))
        for whole in (100, 1000):
            designs += [
                whole // arms + (rank < whole % arms),
                whole // arms + (rank == 0) * (whole % arms),
            ]
    if _is_far_from_equal(seen):
        designs += [np.where(percent < 4, percent.round(), 5 * (percent / 5).round())]
        designs += [(seen / max(seen.min(), 1)).round()]
        for odd in (seen.argmin(), seen.argmax()) * (arms > 2):  # All but one are equal.
            designs.append(np.where(np.arange(arms) == odd, seen, np.delete(seen, odd).mean()))
    return (design for design in designs if design.all())


def _percentages(shares: Floats) -> str:
    return " / ".join(f"{100 * share:.3g}%" for share in shares)


def _design(
    shares: Mapping[Label, float] | str, arms: list[Label], variant: str
) -> dict[Label, float]:
    if isinstance(shares, str):
        return dict.fromkeys(arms, 1 / len(arms))
    design = {(matching(arm, arms) or [arm])[0]: float(share) for arm, share in shares.items()}
    if unplanned := [arm for arm in arms if arm not in design]:
        raise DataError(f"shares has no entry for {listed(unplanned)} of `{variant}`. Add it.")
    return {arm: share / sum(design.values()) for arm, share in design.items()}
