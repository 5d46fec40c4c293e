"""Calibration: the weights of g's parts that minimize the variance, out of fold."""

import numpy as np

from optvr.core.moments import Floats

_SWEEPS = 25


def blend(products: Floats, most: float) -> tuple[Floats, float]:
    """Weights between 0 and `most`, and the variance that fitting them hides.

    `products` is (fold, parts + 1, parts + 1), with the target last, scaled so that the sum over
    folds of a residual's squares is the estimator's variance. The weights see every outcome, so
    that sum flatters them. By how much shows when each fold is given the other folds' weights.
    """
    total = products.sum(axis=0)
    weights = _least_squares(np.concatenate([total[None], total - products]), most)
    residuals = np.column_stack([-weights, np.ones(len(weights))])
    honest = np.einsum("ki,kij,kj->", residuals[1:], products, residuals[1:])
    return weights[0], max(0.0, float(honest - residuals[0] @ total @ residuals[0]))


def _least_squares(products: Floats, most: float) -> Floats:
    """Bounded coordinate descent, on all the problems at once. The parts are nearly orthogonal."""
    gram, moment = products[:, :-1, :-1], products[:, :-1, -1]
    size = np.einsum("kii->ki", gram)
    size = np.where(size > 1e-14 * products[:, -1:, -1], size, np.inf)
    weights = np.zeros_like(moment)
    for _ in range(_SWEEPS if weights.shape[1] > 1 else 1):
        for i in range(weights.shape[1]):
            step = (moment[:, i] - (gram[:, i] * weights).sum(axis=1)) / size[:, i]
            weights[:, i] = np.clip(weights[:, i] + step, 0, most)
    return weights
