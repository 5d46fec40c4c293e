"""The error that comes from a threshold, such as a cap's, being estimated.

If the threshold is off by e, the effect is off by e times its slope in the threshold. That slope is
0 where the arms are alike. The error e is the sum of an influence function over the rows of all
the arms, and so is correlated with the estimate's own.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Moments
from optvr.core.scan import Table
from optvr.inference.adjust.adjustment import Adjustment
from optvr.inference.adjust.row_weights import row_weights
from optvr.inference.design.comparisons import Index
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.linearize.exact import linearization

_LEAST_LEFT = 0.25  # of the variance: the two errors can offset each other, but never wholly


def with_thresholds(
    plain: Contrast, adjustment: Adjustment | None
) -> tuple[Contrast, Adjustment | None]:
    """The same contrasts, with the thresholds' errors in their variances."""
    if not any(map(_has_thresholds, plain.comparisons.tables)):
        return plain, adjustment
    adjusted = adjustment and adjustment._replace(contrast=_widened(plain, adjustment))
    return _widened(plain, None), adjusted


def _has_thresholds(table: Table) -> bool:
    return bool(table.aside and table.aside.thresholds)


def _widened(plain: Contrast, adjustment: Adjustment | None) -> Contrast:
    contrast = adjustment.contrast if adjustment else plain
    variance, tables = contrast.variance.copy(), plain.comparisons.tables
    for index in plain.comparisons.where([[_has_thresholds(table)] for table in tables]):
        with suppress(UndefinedError):  # The effect has no slope at the edge of its domain.
            variance[index] += _added_variance(plain, adjustment, index)
    return replace(contrast, variance=np.fmax(variance, _LEAST_LEFT * contrast.variance))


def _added_variance(plain: Contrast, adjustment: Adjustment | None, index: Index) -> float:
    comparisons, design = plain.comparisons, plain.comparisons.design
    table, pair, scan = comparisons.tables[index[0]], design.pairs[index[1]], design.scan
    point = (adjustment.contrast if adjustment else plain).point
    at = linearization(comparisons, index, point.means)
    assert table.aside is not None
    cells, units = table.aside.moments, design.units[index[1]].sum(axis=0)
    totals = np.eye(2)[:, pair.index[1]] @ (cells.n[:, None] * cells.mean)[pair.cells]
    influence = np.zeros(cells.mean.shape[-1])  # of the thresholds on the effect, by column
    for column, slopes in table.aside.thresholds:
        control, treated = totals[:, list(slopes.values())] / units[:, None]
        influence[column] += at.v_a[list(slopes)] @ treated + at.v_b[list(slopes)] @ control

    has_arm = np.array([cell.arm is not None for cell in scan.cells]) & (cells.n > 0)
    read = np.flatnonzero(influence)
    squares = cells.at(has_arm).columns(read).about(np.zeros(1)).sum(axis=0)
    shared = np.diff(_products(plain, adjustment, index, table, influence) / units)[0]
    return float(influence[read] @ squares @ influence[read] + 2 * shared)


def _products(
    plain: Contrast, adjustment: Adjustment | None, index: Index, table: Table, influence: Floats
) -> Floats:
    """By arm, the sum of the products of the residual and the thresholds' influence.

    The scan does not hold a model's predictions, so the influence is first projected on the columns
    that it does hold. That is exact for a line.
    """
    design, p = plain.comparisons.design, plain.comparisons.p
    d, pair = len(design.scan.features), design.pairs[index[1]]
    model, columns, moments, weights = row_weights(plain, adjustment, index)
    assert table.aside is not None
    # Each column's place in the scan, or -1 for a prediction. A cluster's size comes last.
    in_scan = np.where(columns < d, columns, -1) if model else columns.copy()
    in_scan[-p:] = d + np.arange(p)
    shared = np.flatnonzero(np.append(in_scan >= 0, design.is_clustered))
    in_scan = np.append(in_scan, -1)[shared]

    def by_arm(cells: Moments) -> Floats:
        return cells.grouped(pair.index[1], 2).cross

    scanned, products = by_arm(table.aside.moments.at(pair.cells)), np.zeros(2)
    for arm, (of_scan, of_rows) in enumerate(zip(scanned, by_arm(moments), strict=True)):
        gram = of_scan[np.ix_(in_scan, in_scan)]
        scale = np.where(gram.diagonal() > 0, gram.diagonal() ** -0.5, 0)
        moment = of_scan[in_scan] @ influence * scale
        slopes = scale * np.linalg.lstsq(gram * np.outer(scale, scale), moment, rcond=1e-11)[0]
        products[arm] = weights[arm, 0, : len(of_rows)] @ of_rows[:, shared] @ slopes
    return products
