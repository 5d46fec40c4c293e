"""A batch's targets on its features: the means at which the v's are taken, and the lines.

A skewed covariate can put the arms' raw means far apart by chance. The v's there would give the two
arms' targets different scales, and no one g would fit both. So the v's are taken at the means that
the common line has corrected.
"""

from functools import cached_property

import numpy as np

from optvr.compiler.kernel import Local
from optvr.core.moments import Floats, Moments
from optvr.inference.adjust.common_line import CommonLine, fit_common_line, pooled_products
from optvr.inference.adjust.features import Features
from optvr.inference.design.layout import FOLD
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.sandwich import SIGNS

_RETREATS = (1, 0.5, 0.25, 0)


class Regression:
    """The linear fits of a batch's targets, from the `cells` of its features and terms.

    `products` has the `pooled_products` of the features and of each arm's terms. If `in_sample`,
    `point` lies at the means that the `common` line corrects, and gives every fold its v's.
    Otherwise it lies at the raw means, and each fold has the v's of the other folds. Without
    `lines`, as for a model of the user's own, every slope is 0.
    """

    def __init__(self, plain: Contrast, features: Features, in_sample: bool, lines: bool) -> None:
        self.plain, self.comparisons, self.design = plain, plain.comparisons, features.design
        self.features, self.in_sample, self._has_lines = features, in_sample, lines
        design, d, p = features.design, len(features.kept), self.comparisons.p
        self.columns = np.append(features.kept, len(design.scan.features) + np.arange(p))
        picked = [design.pick(table.moments, self.columns) for table in self.comparisons.tables]
        self.cells: Moments = features.imputed(design.arranged(picked))
        by_arm = np.zeros((2, d + 2 * p, d + p))
        for arm, matrix in enumerate(by_arm):
            matrix[np.r_[:d, d + arm * p : d + (arm + 1) * p]] = np.eye(d + p)
        self.products = pooled_products(self.cells.total(FOLD).transform(by_arm))
        self.point, shape = plain.point, self.comparisons.shape
        self.common = CommonLine(np.zeros((*shape, 2 * p, d)), np.zeros(shape))
        if in_sample:
            self.point, common = self._corrected()
            self.common = common if lines else self.common

    def _corrected(self) -> tuple[Local, CommonLine]:
        """The common line and the means that it corrects, where each suits the other.

        The line's penalty is chosen for the v's. They start where the arms are equal: at the raw
        means, a unit that dominates one arm can make a covariate look useless. That first penalty
        is also the difference's, so it stays if a later one would turn the effect around.
        """
        comparisons, n = self.comparisons, self.design.arm_sizes[..., None]
        pooled = (n * comparisons.means).sum(axis=2, keepdims=True) / n.sum(axis=1, keepdims=True)
        equal = comparisons.at(pooled.repeat(2, axis=2))
        first_v = np.where(equal.is_defined[..., None, None], equal.v, self.plain.point.v)
        first = point, _ = self._fit(first_v)
        if np.array_equal(first_v, point.v, equal_nan=True):  # f is linear.
            return first
        v = self._fit(point.v)[0].v
        point, common = self._fit(v)
        is_turned = (point.value - equal.value) * (first[0].value - equal.value) < 0
        if is_turned.any():
            return self._fit(np.where(is_turned[..., None, None], first_v, v))
        return point, common

    def _fit(self, v: Floats) -> tuple[Local, CommonLine]:
        features = self.features
        slopes, spent = fit_common_line(features.spectrum, self.products, v, features.df)
        point, retreat = corrected_means(self.plain, np.vecdot(slopes, features.gaps[:, None]))
        return point, CommonLine(retreat @ slopes, spent)

    @cached_property
    def means(self) -> Floats:
        """By (fold, arm, term), the means at which a fold's v's are taken. They may be NaN."""
        n, folds = self.cells.n, self.cells.n.shape[FOLD]
        if self.in_sample:
            return np.repeat(self.point.means[:, :, None], folds, axis=2)
        weights = n[..., None, :] * (1 - np.eye(folds))
        weights /= np.maximum(weights.sum(axis=-1, keepdims=True), 1)
        terms = weights @ self.cells.mean[..., -self.comparisons.p :]
        covered = self.design.weighted(weights.sum(axis=-1, keepdims=True))
        return (self.design.weighted(terms) / covered).swapaxes(2, 3)

    @cached_property
    def v(self) -> Floats:
        """By (fold, arm, term), the weights of the terms in a fold's target, or 0 if f has none."""
        folds = self.means.shape[2]
        local = None if self.in_sample else self.comparisons.at(self.means)
        v = local.v if local else np.repeat(self.point.v[:, :, None], folds, axis=2)
        is_usable = np.isfinite(v).all(axis=(3, 4)) & np.isfinite(local.value if local else 0)
        return np.where((is_usable & self.comparisons.is_valid[..., None])[..., None, None], v, 0)

    @cached_property
    def slopes(self) -> Floats:
        """By (fold, arm, feature), each fold's line, fitted on the other folds."""
        if self._has_lines and len(self.features.kept) and self.v.shape[2] > 1:
            return self.features.lines.fit(self.cells, self.v)
        return np.zeros((*self.v.shape[:-1], len(self.features.kept)))


def corrected_means(plain: Contrast, imbalance: Floats) -> tuple[Local, Floats]:
    """f at the means less their chance `imbalance`, which has one entry for each part of g.

    Where that would take the means out of f's domain, across a pole or to a ratio of the other
    sign, both arms are moved to their pooled mean instead, as in CUPED. If that fails too, they are
    moved only part of the way. The second value is the matrix that turns the parts into those used.
    """
    comparisons, raw, identity = plain.comparisons, plain.point, np.eye(imbalance.shape[-1])
    gamma = comparisons.design.gamma[:, None]
    by_arm = np.stack([gamma, 1 - gamma], axis=1).repeat(2, axis=2)
    to_pooled = np.kron(by_arm, np.eye(comparisons.p))
    retreat = np.tile(identity, (*comparisons.shape, 1, 1))
    for share in (*_RETREATS, None):
        step = np.vecdot(retreat, imbalance[:, :, None]).reshape(raw.v.shape)
        local = comparisons.at(raw.means - SIGNS * step)
        crosses = (np.sign(local.poles) != np.sign(raw.poles)).any(axis=-1)
        crosses &= comparisons.kernel.divides is not None  # An opaque f's poles are only guesses.
        turns = plain.is_log & (comparisons.recipe.ratio(local.value) <= 0)
        leaves = ~local.is_defined | crosses | turns
        is_too_far = leaves & raw.is_defined & comparisons.is_valid
        if share is None or not is_too_far.any():
            break
        retreat = np.where(is_too_far[..., None, None], share * to_pooled, retreat)
    return local, retreat
