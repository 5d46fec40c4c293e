"""Calibration: the weights of g's parts that minimize the variance, out of fold."""

import numpy as np

from optvr.core.moments import Floats

_SWEEPS = 25
_MOST = 0.6


def blend(products: Floats, most: float, *, cautious: bool) -> tuple[Floats, float]:
    """Weights between 0 and `most`, and the variance that fitting them hides.

    `products` is (fold, parts + 1, parts + 1), with the target last, scaled so that the sum over
    folds of a residual's squares is the estimator's variance. The weights see every outcome, so
    that sum flatters them. By how much shows when each fold is given the other folds' weights, and
    they are scaled down as far as that honest variance gains by it. If `cautious`, they are scaled
    down further unless most folds share in the gain.
    """
    total = products.sum(axis=0)
    found = _least_squares(np.concatenate([total[None], total - products]), most)
    gains = np.einsum("ki,ki->k", found[1:], products[:, :-1, -1])
    shared = gains.sum()
    own = np.einsum("ki,kij,kj->", found[1:], products[:, :-1, :-1], found[1:])
    trust = np.clip(shared / own, 0, 1) if own > 0 else 0.0
    if cautious and trust:
        trust *= _evenness(gains)
    weights = trust * found[0]
    apparent = weights @ (2 * total[:-1, -1] - total[:-1, :-1] @ weights)
    return weights, max(0.0, float(apparent - trust * (2 * shared - trust * own)))


def _evenness(gains: Floats) -> float:
    """0 for a gain in one fold, which may be one lucky unit's, and 1 for a gain in most of them."""
    folds_that_gain = gains.sum() ** 2 / (gains @ gains)
    return float(np.clip((folds_that_gain - 1) / (_MOST * len(gains) - 1), 0, 1))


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
