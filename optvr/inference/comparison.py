"""One metric, one treatment arm and its control, laid out by stratum, arm and fold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from math import ceil, prod

import numpy as np

from optvr.compiler.centring import uncentre
from optvr.compiler.compiled import CompiledMetric
from optvr.compiler.kernel import Kernel, Local, kernel_for
from optvr.compiler.linearize import Linearization
from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Ints, Mask, Moments
from optvr.core.request import RANDOM_ARM, WHOLE_TABLE
from optvr.core.row_printing import render
from optvr.core.scan import Label, Quantile, Quantiles, Scan
from optvr.inference.arms import label_order, sort_labels
from optvr.inference.clusters import as_units, size_squares

ARM_NAMES = ("control", "treatment")
_BEYOND_A_QUANTILE = 5


@dataclass(frozen=True)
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

    def by_arm(self, counts: Ints | Floats) -> Ints:
        """Totals of a count that has one entry for each cell of the scan."""
        return np.bincount(self.index[1], counts[self.cells], minlength=2).astype(np.int64)

    def by_stratum(self, values: Floats | Ints) -> Floats:
        """Totals by (stratum, arm) of a value that has one entry for each of `cells`."""
        totals = np.bincount(2 * self.index[0] + self.index[1], values, 2 * len(self.strata))
        return totals.reshape(-1, 2).astype(np.float64)

    def matched(self, scan: Scan) -> Pair:
        """Without the strata that have no unit in an arm, unless that is all of them."""
        is_kept = self.by_stratum(scan.units[self.cells]).min(axis=1) > 0
        if is_kept.all() or not is_kept.any():
            return self
        pair, rows = self.among(is_kept[self.index[0]]), scan.units + scan.tables[0].missing
        return replace(pair, unmatched=tuple((self.by_arm(rows) - pair.by_arm(rows)).tolist()))

    def among(self, kept: Mask) -> Pair:
        """With only these of its `cells`, and the strata that they lie in."""
        present, stratum = np.unique(self.index[0, kept], return_inverse=True)
        index = np.vstack([stratum, self.index[1:, kept]])
        strata = [self.strata[place] for place in present]
        return replace(self, strata=strata, cells=self.cells[kept], index=index)

    def with_folds(self, count: int) -> Pair:
        """The same cells, with the folds merged into at most `count`."""
        count = min(count, len(self.folds))
        index = np.vstack([self.index[:2], self.index[2] % count])
        return replace(self, folds=list(range(count)), index=index)


def quantiles_of(found: Quantiles, pair: Pair) -> list[Quantile | None]:
    """The control's and the treatment's. An arm with no values has none."""
    return [
        found.get((pair.segment, arm, other)) or found.get((pair.segment, arm, None))
        for arm, other in (pair.arms, pair.arms[::-1])
    ]


def whole_table(scan: Scan) -> Pair:
    """A scan with no arms, standing for both."""
    cells = np.arange(len(scan.cells))
    index = np.zeros((3, 2 * len(cells)), np.int64)
    index[1, len(cells) :] = 1
    return Pair((), (WHOLE_TABLE, WHOLE_TABLE), [()], [0], np.tile(cells, 2), index)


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
    count, found = max(len(pair.folds) for pair in pairs), []
    used = np.unique(np.concatenate([pair.cells for pair in pairs])).tolist()
    for arms in dict.fromkeys(pair.arms for pair in pairs):
        found.append(_pair(scan, (), arms, used).matched(scan).with_folds(count))
    return found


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


class Comparison:
    """`cells` has the axes (stratum, arm, fold), and the columns: features, terms, any given g.

    Its rows are whatever was randomized. Clusters are rescaled to behave as units.
    """

    def __init__(self, metric: CompiledMetric, scan: Scan, outcome: int, pair: Pair) -> None:
        self.metric, self.scan, self.outcome, self.pair = metric, scan, outcome, pair
        self.kernel: Kernel = kernel_for(metric)
        table = scan.tables[outcome]
        self.clustered = scan.request.cluster is not None
        self.d, self.p = len(scan.features), len(self.kernel.factors)
        self.origin: Floats = np.asarray(table.origin, dtype=np.float64)
        raw = table.moments.at(pair.cells)
        self.n = pair.by_stratum(raw.n)
        self._require_rows()
        # Segments that are pooled to train a model share no quantile, and need none for that.
        is_pooled = len(pair.segment) < len(scan.request.by)
        self.quantiles = {
            k: self._quantile(k, q) for k, q in table.quantiles.items() if not is_pooled
        }
        self.cells = self.arranged(raw)
        self.arms = self.cells.total(axis=2)
        self.units = pair.by_stratum(scan.units[pair.cells])
        # The sum of the squared sizes of what was randomized.
        self.size_squares = pair.by_stratum(size_squares(raw)) if self.clustered else self.n
        # A stratum with one unit in an arm shows no variance of its own. A matched pair is one.
        self.is_thin: Mask = self.n.min(axis=1) < 2
        self.shares: Floats = self.units.sum(axis=1) / self.units.sum()
        self.gammas: Floats = self.n[:, 1] / self.n.sum(axis=1)
        self.gamma = float(self.n[:, 1].sum() / self.n.sum())
        used = [
            pair.cells[(pair.index[1] == arm) & (table.moments.n[pair.cells] > 0)] for arm in (0, 1)
        ]
        self.low = np.array([table.low[cells].min(axis=0) for cells in used])
        self.high = np.array([table.high[cells].max(axis=0) for cells in used])
        self.constant = (self.low == self.high) & (not self.clustered)

    def arranged(self, moments: Moments) -> Moments:
        """From the pair's cells to the axes (stratum, arm, fold), with clusters as units."""
        pair = self.pair
        if self.clustered:
            moments = as_units(moments, 2 * pair.index[0] + pair.index[1])
        return moments.grouped(pair.slots, prod(pair.shape)).reshape(*pair.shape)

    @property
    def arm_names(self) -> tuple[str, ...]:
        """What a warning calls the control and the treatment."""
        is_drawn = self.scan.request.variant == RANDOM_ARM
        return tuple("a random arm" if is_drawn else f"the {name} arm" for name in ARM_NAMES)

    def undefined(self, reason: str) -> UndefinedError:
        return UndefinedError(f"Metric `{self.metric.name}` cannot be estimated: {reason}.")

    def _require_rows(self) -> None:
        rows = "clusters" if self.clustered else "units"
        for arm, (name, label) in enumerate(zip(ARM_NAMES, self.pair.arms, strict=True)):
            total = self.n[:, arm].sum()
            if total < 2:
                state = f"has only 1 of the 2 {rows} it needs" if total else "is empty"
                raise self.undefined(f"the {name} arm {label!r} {state}")
            if not self.n[:, arm].all():
                stratum = self.pair.strata[int(self.n[:, arm].argmin())]
                where = zip(self.scan.request.strata, stratum, strict=True)
                raise self.undefined(
                    f"the stratum {', '.join(f'{column} = {value!r}' for column, value in where)} "
                    f"has no {rows} in the {name} arm {label!r}. Merge it with a stratum that has "
                    'the same shares, or leave such strata out with missing="drop"'
                )

    def _quantile(self, term: int, found: Quantiles) -> list[Quantile]:
        """The control's and the treatment's, if each has enough values on both sides of it."""
        arms = quantiles_of(found, self.pair)
        for name, own in zip(self.arm_names, arms, strict=True):
            count, level = (own.curve.count, own.curve.level) if own else (0, 0.5)
            needed = ceil(_BEYOND_A_QUANTILE / min(level, 1 - level) - 1e-6)
            if count < needed:
                raise self.undefined(
                    f"`{render(list(self.metric.responses.values())[term])}` has too little data "
                    f"behind it: {name} has {count:,} values, and an interval needs "
                    f"{_BEYOND_A_QUANTILE} on each side of the quantile"
                    + f", or {needed:,} in all. Use more data, or a level nearer 0.5"
                    * bool(own)
                )
        return list(filter(None, arms))

    @cached_property
    def terms(self) -> Moments:
        """The terms and any given g, by (stratum, arm), with no rounding noise in a constant."""
        n, mean, cross = self.arms.columns(slice(self.d, None))
        varies = ~self.constant
        cross = cross * (varies[:, :, None] & varies[:, None, :])
        return Moments(n, np.where(varies, mean, self.low), cross)

    @cached_property
    def means(self) -> Floats:
        """The terms' means in each arm, with the strata weighted by their size."""
        means = np.tensordot(self.shares, self.terms.mean[..., : self.p], axes=1)
        for term, arms in self.quantiles.items():
            means[:, term] = [own.curve.quantile - self.origin[term] for own in arms]
        return means

    @cached_property
    def squares(self) -> dict[int, int]:
        """For each term whose square is a term too, the place of that square."""
        factors = self.kernel.factors
        return {k: factors.index((k, k)) for k in range(self.p) if (k, k) in factors}

    @cached_property
    def local(self) -> Local:
        self.metric.check_defined(*self.exact(self.means))
        local: Local = self.kernel.local(self.means, self.origin[: self.p])
        if not (np.isfinite(local.value) and np.isfinite(local.v).all()):
            raise self.undefined("f has no finite value and slope in float64 at the arms' means")
        return local

    def linearization(self, means: Floats | None = None) -> Linearization:
        """The v's of the responses and mu_g, at these means of the terms or at the arms' own."""
        return self.metric.linearize(
            *self.exact(self.means if means is None else means), self.gamma
        )

    def exact(self, means: Floats) -> tuple[list[Fraction], list[Fraction]]:
        """mu1 and mu0, the responses' means, from the terms'. Rounding noise around 0 becomes 0."""
        origin, factors = [Fraction(x) for x in self.origin], self.kernel.factors
        spread = (self.high - self.low)[:, : self.p]
        noise = 1e-12 * np.abs(self.origin[: self.p]) + 1e-15 * spread
        arms = []
        for arm in (1, 0):
            raw = uncentre([Fraction(x) for x in means[arm]], origin, factors)
            for k, own in enumerate(factors):
                if len(own) == 1 and abs(float(raw[k])) <= noise[arm, k]:
                    raw[k] = Fraction(0)
            for k, own in enumerate(factors):
                if len(own) > 1 and self.constant[arm, list(own)].all():
                    raw[k] = prod((raw[j] for j in own), start=Fraction(1))
            arms.append(raw)
        return arms[0], arms[1]

    @cached_property
    def training_means(self) -> Floats:
        """(fold, arm, term): the means over the other folds; NaN where they have no rows."""
        others = 1 - np.eye(len(self.pair.folds))
        weights = self.cells.n[None] * others[:, None, None, :]
        counts = weights.sum(axis=3, keepdims=True)
        weights = weights / np.maximum(counts, 1) * self.shares[:, None, None]
        sums = np.einsum("kswj,swjp->kwp", weights, self.cells.mean[..., self.d : self.d + self.p])
        with np.errstate(invalid="ignore"):
            return np.asarray(sums / weights.sum(axis=(1, 3))[..., None])

    @cached_property
    def training_v(self) -> Floats:
        """(fold, arm, term): the target's weights from the other folds; 0 where f is undefined."""
        found = [self.kernel.local(means, self.origin[: self.p]) for means in self.training_means]
        usable = [np.isfinite(local.value) and np.isfinite(local.v).all() for local in found]
        return np.where(np.array(usable)[:, None, None], [local.v for local in found], 0.0)
