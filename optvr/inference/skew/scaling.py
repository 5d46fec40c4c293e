"""How the treatment is taken to scale the target, so that each arm can stand in for the other.

An effect on an amount usually multiplies it. That makes the treatment's target larger than the
control's for a difference, and leaves the two alike for a lift. An effect that adds to the amount
does the reverse. The covariates can tell the two apart, as the arms' slopes on g scale likewise.
"""

from functools import cached_property

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.linearize.contrast import Contrast
from optvr.inference.linearize.signs import range_of_rows
from optvr.inference.sandwich import SIGNS

_MOST_LOG_SCALE = 3.0
_ADDS = (0.15, 0.35)  # the share of the variance by which an added effect must fit better
# The effects at which the scale is wanted, in standard errors from the estimate: there, and
# halfway to each end of the interval.
_STEPS = np.array([0.0, -1.0, 1.0])


class Scaling:
    """A contrast's model of the effect. `v` and `error` are on the interval's scale."""

    def __init__(self, contrast: Contrast, smaller: Floats) -> None:
        """By pair, `smaller` is 1 if the treatment is the smaller arm, and -1 if the control is."""
        self.contrast, self.comparisons = contrast, (comparisons := contrast.comparisons)
        self.v, (self.path, self.change) = contrast.scaled_v(contrast.point), contrast.curvature()
        self.error = np.sqrt(contrast.variance_of(self.v))
        self._is_read: Mask = np.asarray((self.v != 0).any(axis=2))
        self.is_flag: Mask = np.asarray(
            (comparisons.has_two_values.all(axis=2) | ~self._is_read).all(-1)
        )
        n, _, cross = comparisons.pooled.total(2)
        self._covariance = cross / n[..., None, None]
        self._amounts = contrast.point.means - self._zeros[:, :, None]
        self._mean_amounts = comparisons.pooled.total(2).mean - self._zeros
        added = self._log_ratio(self.v, self.change)
        relative, rates = (
            x / self._mean_amounts[:, :, None] for x in (self._amounts, SIGNS * self.path)
        )
        multiplied = self._log_ratio(self.v * relative, self.change * relative + self.v * rates)
        multiplied *= not comparisons.recipe.ratio_factor
        worse = self._misfit(np.exp(multiplied[..., 0])) - self._misfit(np.exp(added[..., 0]))
        # The weight of the model in which the effect adds.
        self._adds = np.where(self._is_amount, np.interp(worse, _ADDS, (0, 1)), 1)
        # An effect may instead change how many units buy, and leave the purchases as large as they
        # are. Where that would give the smaller arm the heavier tail, it gets half the weight.
        hedge = np.abs(smaller) * (smaller * (added - multiplied) > 0) / 2
        logs = multiplied + np.maximum(self._adds[..., None], hedge) * (added - multiplied)
        # The treatment's target over the control's: at the estimate, and towards each end.
        self.at_estimate, self.by_side = np.exp(logs[..., 0]), np.exp(logs[..., 1:])

    def _misfit(self, scale: Floats | float) -> Floats:
        """The share of the variance that comes from the arms' slopes on g not having this ratio."""
        slopes, of_g = self._slopes
        gap = slopes[..., 1] - scale * slopes[..., 0]
        excess = gap**2 / (1 / of_g[..., 1] + scale**2 / of_g[..., 0])
        return np.asarray(np.nan_to_num(excess / self.contrast.variance, posinf=0))

    @property
    def variation(self) -> Floats:
        """The share of the variance that comes from the effect's varying with g: as the arms'
        slopes show it, or as the model has it. A sample can lack the units that would show it."""
        gap, of_g = 2 * (self.at_estimate - 1) / (self.at_estimate + 1), self._slopes[1]
        modelled = gap**2 / (1 / of_g).sum(axis=-1) / self.contrast.variance
        return np.asarray(np.fmax(self._misfit(1), modelled))

    @property
    def headroom(self) -> Floats:
        """The fewest standard deviations from a term's mean to an end of its range. A skewed amount
        has about one, and a normal sample two or more. A variance is not judged."""
        comparisons = self.comparisons
        (low, high), mean = range_of_rows(comparisons), comparisons.pooled.total(2).mean
        room = np.minimum(mean - low, high - mean)
        if comparisons.design.is_clustered:  # The range is then known only roughly.
            room = np.where(low + comparisons.origin >= 0, mean + comparisons.origin, np.inf)
        room /= np.sqrt(np.einsum("...pp->...p", self._covariance))
        is_judged = self._is_read & (not comparisons.recipe.variances)
        return np.asarray(np.where(is_judged, room, np.inf).min(axis=-1))

    @property
    def drift(self) -> Floats:
        """How many standard errors the effect would move at the covariates' pooled mean.

        The common line compares the arms at a mean that leaves out much of the largest units, as
        its slope follows whichever arm has them.
        """
        n, gaps = self.comparisons.pooled.n, self.comparisons.means - self.contrast.point.means
        shares, adds = (n / n.sum(axis=2, keepdims=True))[..., None], self._adds
        added = (SIGNS * self.v * (shares * gaps).sum(axis=2, keepdims=True)).sum(axis=(2, 3))
        factors = np.where(self._is_read, (shares * gaps / self._amounts).sum(axis=2), 0)
        multiplied = (SIGNS * self.v * self._amounts * factors[:, :, None]).sum(axis=(2, 3))
        multiplied = np.where(
            (adds < 1) & (not self.comparisons.recipe.ratio_factor), multiplied, 0
        )
        return np.asarray((multiplied + adds * (added - multiplied)) / self.error)

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """By arm, the slope of the target on g, and g's part in the variance."""
        target = np.stack([self.contrast.point.v, 0 * self.v], axis=2)
        by_arm = self.contrast.covariance(target, -target[:, :, ::-1])[:, :, :2]
        return by_arm[..., 0, 1] / by_arm[..., 1, 1], by_arm[..., 1, 1]

    def _log_ratio(self, v: Floats, change: Floats) -> Floats:
        """At each of `_STEPS`, the log of the ratio of the spreads that the arms' targets would
        have on the same rows. Their weights `v` move with the effect at the rate `change`."""
        v, change = (np.where(self._is_read[:, :, None], x, 0) for x in (v, change))
        variances = np.vecdot(covariances := v @ self._covariance, v)
        growth = self.error[..., None] * np.vecdot(covariances, change) / variances
        moves = _STEPS[:, None] * growth[:, :, None]
        logs = np.log(variances)[:, :, None] / 2 + np.sign(moves) * np.log1p(np.abs(moves))
        return np.clip(np.nan_to_num(np.diff(logs)[..., 0]), -_MOST_LOG_SCALE, _MOST_LOG_SCALE)

    @cached_property
    def _zeros(self) -> Floats:
        """By term, the value that a multiplying effect leaves as it is.

        That is 0, unless f is linear. Adding a constant to the outcome must then change nothing,
        so it is the end of the outcome's range that lies nearer to its mean.
        """
        comparisons = self.comparisons
        (low, high), mean = range_of_rows(comparisons), comparisons.pooled.total(2).mean
        nearer = np.where(mean - low <= high - mean, low, high)
        is_linear = np.asarray(~self.change.any(axis=(2, 3)))
        return np.asarray(np.where(is_linear[..., None], nearer, -comparisons.origin))

    @cached_property
    def counts_events(self) -> Mask:
        """Whether the terms are flags, or clusters' totals that could be of flags."""
        comparisons = self.comparisons
        if not comparisons.design.is_clustered:
            return self.is_flag
        low, high = (end + comparisons.origin for end in range_of_rows(comparisons))
        is_whole = np.all(comparisons.high[..., : comparisons.p] % 1 == 0, axis=2)
        return np.asarray((((low >= 0) & (high <= 1) & is_whole) | ~self._is_read).all(axis=-1))

    @property
    def _is_amount(self) -> Mask:
        """Whether an effect could multiply the outcome. A ratio says so itself. Otherwise each term
        must lie on one side of its zero in both arms, by over a standard error. Flags cannot."""
        comparisons, n = self.comparisons, self.comparisons.pooled.n.sum(axis=2)[..., None]
        is_clear = n * self._mean_amounts**2 > np.einsum("...pp->...p", self._covariance)
        has_sign = is_clear & (self._amounts.prod(axis=2) > 0) & comparisons.is_plain
        is_ratio = bool(comparisons.recipe.ratio_factor) and not comparisons.recipe.variances
        return np.asarray(
            ((has_sign | ~self._is_read).all(axis=-1) | is_ratio) & ~self.counts_events
        )
