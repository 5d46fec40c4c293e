"""A treatment arm and its control in one segment, as cells of a scan."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optvr.core.arms import ARM_NAMES, label_order, sort_labels
from optvr.core.moments import Floats, Ints, Mask
from optvr.core.request import WHOLE_TABLE
from optvr.core.scan import Label, Scan


@dataclass(frozen=True, eq=False)
class Pair:
    """The cells of a scan that one comparison uses. `index` is (3, cells): each one's stratum,
    arm (0 is control) and fold."""

    segment: tuple[Label, ...]
    arms: tuple[Label, Label]
    strata: list[tuple[Label, ...]]
    folds: list[Label]
    cells: Ints
    index: Ints
    unmatched: tuple[int, ...] = (0, 0)  # each arm's rows in strata that were left out

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.strata), 2, len(self.folds)

    @property
    def slots(self) -> Ints:
        return np.ravel_multi_index(tuple(self.index), self.shape)

    def by_arm(self, counts: Ints | Floats) -> list[int]:
        """Each arm's total of a count that has one entry for each cell of the scan."""
        return np.bincount(self.index[1], counts[self.cells], minlength=2).astype(int).tolist()

    def by_stratum(self, values: Floats | Ints) -> Floats:
        """Totals by (stratum, arm) of a value that has one entry for each of `cells`."""
        totals = np.bincount(2 * self.index[0] + self.index[1], values, 2 * len(self.strata))
        return totals.reshape(-1, 2).astype(np.float64)

    def shortfall(self, scan: Scan, outcome: int) -> str | None:
        """Why the pair has too few rows to be compared, if it has."""
        n = self.by_stratum(scan.tables[outcome].moments.n[self.cells])
        rows = "units" if scan.request.cluster is None else "clusters"
        for name, label, counts in zip(ARM_NAMES, self.arms, n.T, strict=True):
            if counts.sum() < 2:
                state = f"has only 1 of the 2 {rows} it needs" if counts.any() else "is empty"
                return f"the {name} arm {label!r} {state}"
            if not counts.all():
                where = zip(scan.request.strata, self.strata[int(counts.argmin())], strict=False)
                return (
                    f"the stratum {', '.join(f'{column} = {value!r}' for column, value in where)} "
                    f"has no {rows} in the {name} arm {label!r}. Merge it with a stratum that has "
                    'the same shares, or leave such strata out with missing="drop"'
                )
        return None

    def places(self, scan: Scan) -> Ints:
        """For each cell of the scan, its place among `cells`, or -1."""
        places = np.full(len(scan.cells), -1)
        places[self.cells] = np.arange(len(self.cells))
        return places

    def matched(self, scan: Scan) -> Pair:
        """The pair without the strata that have no unit in an arm, unless that is all of them."""
        is_kept = self.by_stratum(scan.units[self.cells]).min(axis=1) > 0
        if is_kept.all() or not is_kept.any():
            return self
        pair, rows = self.among(is_kept[self.index[0]]), scan.units + scan.tables[0].missing
        return replace(
            pair, unmatched=tuple(np.subtract(self.by_arm(rows), pair.by_arm(rows)).tolist())
        )

    def among(self, kept: Mask) -> Pair:
        """The pair with only these of its `cells`, and the strata that they lie in."""
        present, stratum = np.unique(self.index[0, kept], return_inverse=True)
        index = np.vstack([stratum, self.index[1:, kept]])
        strata = [self.strata[place] for place in present]
        return replace(self, strata=strata, cells=self.cells[kept], index=index)

    def with_folds(self, count: int) -> Pair:
        """The same cells, with the folds merged into at most `count`."""
        count = min(count, len(self.folds))
        index = np.vstack([self.index[:2], self.index[2] % count])
        return replace(self, folds=list(range(count)), index=index)


def whole_table(scan: Scan) -> Pair:
    """A scan with no arms, whose rows stand for both the control and the treatment."""
    pair = _pair(scan, (), (WHOLE_TABLE, WHOLE_TABLE), list(range(len(scan.cells)))).with_folds(1)
    index = np.hstack([pair.index, pair.index + np.array([[0], [1], [0]])])
    return replace(pair, cells=np.tile(pair.cells, 2), index=index)


def pairs_of(scan: Scan, control: Label, treatments: list[Label]) -> list[Pair]:
    """For each segment, each treatment against control."""
    members: dict[tuple[Label, ...], list[int]] = {}
    for place, cell in enumerate(scan.cells):
        if cell.arm == control or cell.arm in treatments:
            members.setdefault(cell.segment, []).append(place)
    return [
        _pair(scan, segment, (control, arm), members[segment])
        for segment in sorted(members, key=lambda key: [label_order(part) for part in key])
        for arm in treatments
    ]


def across_segments(scan: Scan, pairs: Sequence[Pair]) -> list[Pair]:
    """For each treatment, the cells of all these pairs, with their segments as strata."""
    count = max(len(pair.folds) for pair in pairs)
    used = np.unique(np.concatenate([pair.cells for pair in pairs])).tolist()
    return [
        _pair(scan, (), arms, used).matched(scan).with_folds(count)
        for arms in dict.fromkeys(pair.arms for pair in pairs)
    ]


def _pair(scan: Scan, segment: tuple[Label, ...], arms: tuple[Label, Label], at: list[int]) -> Pair:
    places = [place for place in at if scan.cells[place].arm in arms]
    cells = [scan.cells[place] for place in places]
    keys = [cell.stratum if segment else cell.segment + cell.stratum for cell in cells]
    strata = {key: i for i, key in enumerate(dict.fromkeys(keys))}
    # Every pair of a segment numbers the folds alike, so that they can share a model.
    folds = {fold: i for i, fold in enumerate(sort_labels(scan.cells[place].fold for place in at))}
    index = [
        (strata[k], arms.index(c.arm), folds[c.fold]) for k, c in zip(keys, cells, strict=True)
    ]
    table = np.array(index, dtype=np.int64).reshape(-1, 3).T
    return Pair(segment, arms, list(strata), list(folds), np.array(places, dtype=np.int64), table)
