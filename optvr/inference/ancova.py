"""The in-sample line: one slope for both arms, fitted on all the rows, as in an ANCOVA.

Cross-fitting cannot predict the few units that dominate a heavy-tailed outcome, since the other
folds hold none like them. A slope that the arms share can be fitted to those very units, because
it hardly depends on which arm each of them fell in.
"""

from typing import NamedTuple

import numpy as np

from optvr.core.moments import Floats, Moments

# Ridge penalties for each row, on standardized features. The first fits nothing.
_PENALTIES = np.append(np.inf, np.geomspace(1e3, 1e-8, 89))
# Generalized cross-validation sometimes fits noise unless it counts each slope this many times
# (Kim and Gu, 2004).
_CAUTION = 1.4


class CommonLine(NamedTuple):
    """`spent` is the share of the residual degrees of freedom that the slopes used."""

    slopes: Floats
    spent: float = 0.0


def pooled_products(arms: Moments) -> Floats:
    """The cross-products that are left by a constant for each stratum and one for the arm."""
    weights = arms.n.prod(axis=1) / arms.n.sum(axis=1)
    gaps = arms.mean[:, 1] - arms.mean[:, 0]
    gaps = gaps - np.average(gaps, axis=0, weights=weights)
    return np.asarray(arms.cross.sum(axis=(0, 1)) + gaps.T * weights @ gaps)


def fit_common_line(products: Floats, scale: Floats, df: float) -> CommonLine:
    """A ridge fit of the last column of `products` on the others, which `scale` standardizes."""
    gram = products[:-1, :-1] * np.outer(scale, scale)
    values, vectors = np.linalg.eigh(gram)
    values, along = np.maximum(values, 0), products[-1, :-1] * scale @ vectors
    shrink = 1 / (values + _PENALTIES[:, None] * max(gram.diagonal().max(initial=0), 1))
    kept = values * shrink
    left = np.maximum(products[-1, -1] - (2 - kept) * shrink @ along**2, 0)
    spent = kept.sum(axis=1) / max(df, 1)
    room = 1 - _CAUTION * spent
    best = np.argmin(np.divide(left, room**2, np.full_like(left, np.inf), where=room > 0.25))
    return CommonLine(scale * (vectors @ (shrink[best] * along)), float(spent[best]))
