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


class Spectrum(NamedTuple):
    """By pair, the eigenvalues of the standardized features' `pooled_products`, and the matrix
    that takes a row of features to its standardized principal components."""

    values: Floats
    components: Floats

    @classmethod
    def of(cls, products: Floats, scale: Floats) -> Self:
        values, vectors = np.linalg.eigh(products * scale[:, :, None] * scale[:, None, :])
        return cls(np.maximum(values, 0), scale[:, :, None] * vectors)


class CommonLine(NamedTuple):
    """By (metric, pair, part, feature), the slopes of each arm's term in a row of parts.

    The ridge is linear in its target, so the line of the target v . Y is v . `slopes`. `spent` is
    the share of the residual degrees of freedom that the slopes used.
    """

    slopes: Floats
    spent: Floats


def pooled_products(arms: Moments) -> Floats:
    """The cross-products that are left by a constant for each stratum and one for the arm."""
    weights = (arms.n.prod(axis=-1) / arms.n.sum(axis=-1))[..., None]
    gaps = arms.mean[..., 1, :] - arms.mean[..., 0, :]
    gaps -= (weights * gaps).sum(axis=-2, keepdims=True) / weights.sum(axis=-2, keepdims=True)
    return np.asarray(arms.cross.sum(axis=(-4, -3)) + gaps.swapaxes(-1, -2) @ (weights * gaps))


def fit_common_line(spectrum: Spectrum, products: Floats, v: Floats, df: Floats) -> CommonLine:
    """A ridge fit, with the penalty that generalized cross-validation prefers for the target v . Y.

    `products` are the `pooled_products` of the features and then of each arm's terms, and `df`
    has each pair's residual degrees of freedom.
    """
    values, d, target = spectrum.values[:, None], spectrum.values.shape[1], flat(v)[:, :, None]
    along = products[..., d:, :d] @ spectrum.components
    shrink = 1 / (values + _PENALTIES[:, None] * values.max(axis=2, keepdims=True, initial=1))
    kept = values * shrink
    total = target @ products[..., d:, d:] @ target.swapaxes(2, 3)
    left = np.maximum(total - (target @ along) ** 2 @ ((2 - kept) * shrink).swapaxes(1, 2), 0)
    spent = kept.sum(axis=2) / np.maximum(df, 1)[:, None]
    room = 1 - _CAUTION * spent
    scores = np.where(room > 0.25, left[:, :, 0] / room**2, np.inf)
    best = np.arange(len(df)), scores.argmin(axis=2)
    slopes = (shrink[best][:, :, None] * along) @ spectrum.components.swapaxes(1, 2)
    return CommonLine(slopes, spent[best])


def flat(v: Floats) -> Floats:
    """From weights by (arm, term) to a row of them, one for each part of g."""
    return v.reshape(*v.shape[:-2], -1)
