"""Pairs of one shape, side by side. Strata, clusters and matched pairs are settled here."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import TypeVar

import numpy as np

from optvr.core.arms import ARM_NAMES
from optvr.core.moments import Floats, Ints, Mask, Moments
from optvr.core.request import RANDOM_ARM
from optvr.core.scan import Scan
from optvr.inference.design.clusters import as_units, size_squares
from optvr.inference.design.pairs import Pair

T = TypeVar("T")

# The axes of a batch's moments. Arrays that are the same for every metric leave the first one out.
METRIC, PAIR, STRATUM, ARM, FOLD = range(5)
_BATCH_VALUES = 4_000_000


class Design:
    """The sizes of some pairs that have the same numbers of strata and of folds.

    By (pair, stratum, arm), `n` counts what was randomized, `units` the rows, and `size_squares`
    the squared sizes of what was randomized. `outcome` is any whose table is complete.
    """

    def __init__(self, scan: Scan, pairs: Sequence[Pair], outcome: int) -> None:
        self.scan, self.pairs, self.moments = scan, pairs, scan.tables[outcome].moments
        self.shape = (len(pairs), *pairs[0].shape)
        self.is_clustered = scan.request.cluster is not None
        self.cells = np.concatenate([pair.cells for pair in pairs])
        size = prod(self.shape[1:])
        self._slots = np.concatenate([pair.slots + i * size for i, pair in enumerate(pairs)])
        self.n, self.units = self._totals(self.moments.n), self._totals(scan.units)
        squares = size_squares(self.moments) if self.is_clustered else self.moments.n
        self.size_squares = self._totals(squares)
        # A stratum with one unit in an arm shows no variance of its own. A matched pair is one.
        self.is_thin: Mask = self.n.min(axis=2) < 2
        self.precisions: Floats = self.units.prod(axis=2) / self.units.sum(axis=2)
        is_by_size = scan.request.strata_weights == "size"
        weights = self.units.sum(axis=2) if is_by_size else self.precisions
        self.shares: Floats = weights / weights.sum(axis=1, keepdims=True)
        self.arm_sizes: Floats = self.n.sum(axis=1)
        self.gammas: Floats = self.n[..., 1] / self.n.sum(axis=2)
        self.gamma: Floats = self.arm_sizes[:, 1] / self.arm_sizes.sum(axis=1)

    @property
    def arm_names(self) -> tuple[str, ...]:
        """What a message calls the control and the treatment."""
        is_drawn = self.scan.request.variant == RANDOM_ARM
        return tuple("a random arm" if is_drawn else f"the {name} arm" for name in ARM_NAMES)

    @cached_property
    def effective_sizes(self) -> Floats:
        """By (pair, arm), how many equally weighted units would be as precise (Kish's number)."""
        return np.asarray(1 / (self.shares[..., None] ** 2 / self.n).sum(axis=1))

    @cached_property
    def largest_cluster(self) -> float:
        """A bound on the rows of any cluster."""
        return float(2 ** (1 + max(cell.size_class for cell in self.scan.cells)) - 1)

    @cached_property
    def features(self) -> Moments:
        """The features' moments by (1, pair, stratum, arm, fold)."""
        return self.arranged([self.pick(self.moments, np.arange(len(self.scan.features)))])

    def pick(self, moments: Moments, columns: Ints, cells: Ints | None = None) -> Moments:
        """Some columns of some cells, which are `self.cells` by default. Any size comes along."""
        columns = np.append(columns, -1) if self.is_clustered else columns
        cells = (self.cells if cells is None else cells)[:, None]
        cross = moments.cross[cells[..., None], columns[:, None], columns]
        return Moments(moments.n[cells[:, 0]], moments.mean[cells, columns], cross)

    def arranged(self, metrics: Sequence[Moments]) -> Moments:
        """From each metric's moments in `cells` to the batch's axes, with clusters as units."""
        moments = Moments(*(np.stack(parts, axis=1) for parts in zip(*metrics, strict=True)))
        if self.is_clustered:
            moments = as_units(moments, self._slots // self.shape[-1])
        grouped = moments.grouped(self._slots, prod(self.shape))
        return Moments(*(part.swapaxes(0, 1) for part in grouped)).reshape(
            len(metrics), *self.shape
        )

    def least(self, values: Floats) -> Floats:
        """From values by (metric, cell of the scan, column) to each arm's least over its rows."""
        pair, _, arm, _ = np.unravel_index(self._slots, self.shape)
        used = np.flatnonzero(self.moments.n[self.cells])
        used = used[np.argsort((2 * pair + arm)[used], kind="stable")]
        starts = np.unique((2 * pair + arm)[used], return_index=True)[1]
        least = np.minimum.reduceat(values[:, self.cells[used]], starts, axis=1)
        return least.reshape(len(values), len(self.pairs), 2, -1)

    def weighted(self, means: Floats) -> Floats:
        """Means by (metric, pair, stratum, ...), averaged over the strata by their `shares`."""
        return np.asarray(np.einsum("js,mjs...->mj...", self.shares, means))

    def _totals(self, values: Floats | Ints) -> Floats:
        totals = np.bincount(self._slots, values[self.cells], prod(self.shape))
        return np.asarray(totals.reshape(self.shape).sum(axis=-1), np.float64)


def designs_of(scan: Scan, pairs: Sequence[Pair], outcome: int) -> Iterator[Design]:
    """The pairs in groups of one shape. None may have a `shortfall`."""
    alike: dict[tuple[int, int, int], list[Pair]] = {}
    for pair in pairs:
        alike.setdefault(pair.shape, []).append(pair)
    for (strata, arms, folds), group in alike.items():
        for some in in_batches(group, (strata + folds) * arms * folds * len(scan.features) ** 2):
            yield Design(scan, some, outcome)


def in_batches(items: Sequence[T], values_each: int) -> Iterator[Sequence[T]]:
    """Runs of the items that are short enough for their arrays to take little memory."""
    step = max(_BATCH_VALUES // max(values_each, 1), 1)
    return (items[start : start + step] for start in range(0, len(items), step))
