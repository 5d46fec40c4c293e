"""One comparison's residual and g, as weighted sums of a row's columns."""

from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Ints, Moments
from optvr.inference.adjust.adjustment import Adjustment
from optvr.inference.adjust.common_line import flat
from optvr.inference.design.comparisons import Index
from optvr.inference.linearize.contrast import Contrast
from optvr.learners.model import Model


class RowWeights(NamedTuple):
    """`weights` is by (arm, residual or g, column). Its last column is a constant, which centres
    both in each arm, and the others are these `columns` of the `model`, or else of the scan.

    `moments` has those columns, and any size, in each of the pair's cells.
    """

    model: Model | None
    columns: Ints
    moments: Moments
    weights: Floats


def row_weights(plain: Contrast, adjustment: Adjustment | None, index: Index) -> RowWeights:
    """The lines of the folds and strata differ little, and every row gets their mean."""
    comparisons, design, p = plain.comparisons, plain.comparisons.design, plain.comparisons.p
    pair, d = design.pairs[index[1]], len(design.scan.features)
    v = (adjustment.contrast if adjustment else plain).point.v[index]
    model, moments, cells = None, comparisons.tables[index[0]].moments, pair.cells
    columns: Ints = d + np.arange(p)
    of_g = np.zeros(p)
    if adjustment:
        loadings = flat(v) @ adjustment.parts_of_g(index, pair.index)[0]
        of_inputs = np.average(loadings, axis=0, weights=design.scan.units[cells])
        if not adjustment.fit:  # A given g follows the terms in the scan.
            columns, of_g = np.append(d + p, columns), np.append(of_inputs, of_g)
        else:
            columns, matrix, fitted = adjustment.fit.input_map(index)
            of_g = of_inputs @ matrix[: len(of_inputs), : len(columns)]
            if fitted:
                model, moments, cells = fitted.model, fitted.moments, fitted.model.places(cells)
    moments = design.pick(moments, columns, cells)
    of_target = np.hstack([np.zeros((2, len(columns) - p)), v])
    weights = np.stack([of_target - of_g, np.tile(of_g, (2, 1))], axis=1)
    totals = np.eye(2)[:, pair.index[1]] @ (moments.n[:, None] * moments.mean[:, : len(columns)])
    means = totals / design.units[index[1]].sum(axis=0)[:, None]
    constants = -np.vecdot(weights, means[:, None])
    return RowWeights(model, columns, moments, np.dstack([weights, constants]))
