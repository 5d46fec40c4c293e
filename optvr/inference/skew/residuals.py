"""The second and third moments of the comparisons' residuals and g's, from one more pass."""

from collections.abc import Hashable, Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Ints, Mask
from optvr.core.source import Source
from optvr.inference.adjust.adjustment import Adjustment
from optvr.inference.adjust.row_weights import row_weights
from optvr.inference.design.comparisons import Comparisons, Index
from optvr.inference.design.pairs import Pair
from optvr.inference.linearize.contrast import Contrast
from optvr.learners.model import Model
from optvr.learners.residuals import POWERS, PowerReducer, Residuals, power_sums, without_model

# For each three of (1, size, residual, g), the place in `POWERS` of their product.
_PLACES = np.reshape(
    [POWERS.index(tuple(map(x.count, (1, 2, 3)))) for x in product(range(4), repeat=3)], (4, 4, 4)
)


class Shape(NamedTuple):
    """The central moments of a unit's residual and g, in units of the unadjusted error.

    After the axes (metric, pair, stratum, arm), each further axis runs over those two. The moments
    are NaN where they were not measured.
    """

    second: Floats
    third: Floats

    @classmethod
    def unknown(cls, comparisons: Comparisons) -> "Shape":
        cells = comparisons.terms.n.shape
        return cls(np.full((*cells, 2, 2), np.nan), np.full((*cells, 2, 2, 2), np.nan))

    def transformed(self, matrix: Floats) -> "Shape":
        """The shape of `matrix` times the residual and g."""
        third = self.third
        for _ in range(3):
            third = np.einsum("...pqr,...ap->...qra", third, matrix)
        return Shape(matrix @ self.second @ matrix.swapaxes(-1, -2), third)


class Wanted(NamedTuple):
    """The comparisons of a batch whose `shape` is `needed`, after any `adjustment`."""

    plain: Contrast
    adjustment: Adjustment | None
    needed: Mask
    shape: Shape


class _Member(NamedTuple):
    """One comparison, with its `weights` by (arm, residual or g, column)."""

    batch: Wanted
    place: Index
    pair: Pair
    weights: Floats


class _Pass:
    """The pass that gives the shapes of some batches of one scan."""

    def __init__(self, batches: Sequence[Wanted]) -> None:
        self.scan = scan = batches[0].plain.comparisons.design.scan
        outcomes = {b.plain.comparisons.outcomes[m] for b in batches for m in b.needed.nonzero()[0]}
        scanned = without_model(scan, sorted(outcomes))
        # The segments of one metric and treatment have no row in common, and so share a column.
        families = dict[Model, dict[tuple[int, tuple[int, ...], Hashable], list[_Member]]]()
        for batch in batches:
            for index in batch.plain.comparisons.where(batch.needed):
                model, target, columns, weights = _weights(batch, index, scanned)
                pair = batch.plain.comparisons.design.pairs[index[1]]
                key = target, tuple(columns), (pair.arms, batch.adjustment is None)
                member = _Member(batch, index, pair, weights)
                families.setdefault(model, {}).setdefault(key, []).append(member)
        self._families = [
            members for of_model in families.values() for members in of_model.values()
        ]
        self.reducer = PowerReducer(
            {
                model: [self._residuals(*key[:2], members) for key, members in of_model.items()]
                for model, of_model in families.items()
            }
        )

    def run(self, source: Source) -> None:
        all_sums = power_sums(source, self.scan, self.reducer)
        for members, sums in zip(self._families, all_sums, strict=True):
            for batch, index, pair, _ in members:
                for of_batch, moments in zip(batch.shape, _central(pair, sums), strict=True):
                    of_batch[index] = moments

    def _residuals(self, target: int, columns: Sequence[int], members: list[_Member]) -> Residuals:
        groups = np.full(len(self.scan.cells), -1)
        for place, member in enumerate(members):
            groups[member.pair.cells] = 2 * place + member.pair.index[1]
        weights = np.concatenate([member.weights for member in members])
        return Residuals(target, np.array(columns), groups, weights)


def measure_shapes(source: Source, batches: Sequence[Wanted]) -> None:
    """Fill in each batch's `shape`. Those of one scan share a pass, and in a warehouse all do."""
    by_scan = groupby(batches, lambda batch: batch.plain.comparisons.design.scan.request)
    passes = [_Pass(list(of_scan)) for _, of_scan in by_scan]
    source.expect_reductions([(each.scan, each.reducer) for each in passes])
    for each in passes:
        each.run(source)


def _weights(batch: Wanted, index: Index, scanned: Model) -> tuple[Model, int, Ints, Floats]:
    """The model and target whose columns a comparison reads, those columns, and their weights."""
    comparisons = batch.plain.comparisons
    model, columns, _, weights = row_weights(batch.plain, batch.adjustment, index)
    target = [terms.outcome for terms in (model or scanned).terms].index(
        comparisons.outcomes[index[0]]
    )
    if not model:
        d = len(comparisons.design.scan.features)
        columns = np.where(columns < d, columns, columns - d + scanned.starts(d)[target])
    return model or scanned, target, columns, weights / np.sqrt(batch.plain.variance[index])


def _central(pair: Pair, sums: Floats) -> Shape:
    """From the sums in each cell of the scan to a pair's `Shape`, with clusters as units."""
    totals = np.zeros((*pair.shape[:2], len(POWERS)))
    np.add.at(totals, tuple(pair.index[:2]), sums[pair.cells])
    products = totals[..., _PLACES] / totals[..., :1, None, None]
    size, means = products[..., 0, 0, 1, None, None], products[..., 0, 0, 2:, None]
    centring = np.zeros((*pair.shape[:2], 2, 4))
    centring[..., 2:], centring[..., 1:2] = np.eye(2), -means / size
    return Shape(products[..., 0, :, :], products).transformed(centring / size)
