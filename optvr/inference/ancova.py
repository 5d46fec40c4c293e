"""The in-sample line: one slope for both arms, fitted on all the rows, as in an ANCOVA.

Cross-fitting cannot predict the few units that dominate a heavy-tailed outcome, since the other
folds hold none like them. A slope that the arms share can be fitted to those very units, because
it hardly depends on which arm each of them fell in.
"""

from typing import NamedTuple, Self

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


class Spectrum(NamedTuple):
    """The eigenvalues and vectors of the standardized features' `pooled_products`."""

    scale: Floats
    values: Floats
    vectors: Floats

    @classmethod
    def of(cls, products: Floats, scale: Floats) -> Self:
        values, vectors = np.linalg.eigh(products * np.outer(scale, scale))
        return cls(scale, np.maximum(values, 0), vectors)

    def along(self, products: Floats) -> Floats:
        """Products with the features, on the last axis, as products with the eigenvectors."""
        return np.asarray(products * self.scale @ self.vectors)


def fit_common_line(spectrum: Spectrum, xu: Floats, uu: float, df: float) -> CommonLine:
    """A ridge fit of the target u, given its `pooled_products` with the features and itself."""
    values, along = spectrum.values, spectrum.along(xu)
    shrink = 1 / (values + _PENALTIES[:, None] * max(values.max(initial=0), 1))
    kept = values * shrink
    left = np.maximum(uu - (2 - kept) * shrink @ along**2, 0)
    spent = kept.sum(axis=1) / max(df, 1)
    room = 1 - _CAUTION * spent
    best = np.argmin(np.divide(left, room**2, np.full_like(left, np.inf), where=room > 0.25))
    slopes = spectrum.scale * (spectrum.vectors @ (shrink[best] * along))
    return CommonLine(slopes, float(spent[best]))
