"""Whether a ratio would stay positive on any sample from the range that the data has.

It would for means of amounts, for their ratios, for variances and for odds, however they are
written. It would not for a mean of gains and losses, or for a covariance.
"""

import numpy as np

from optvr.core.moments import Floats, Mask
from optvr.inference.design.comparisons import Comparisons

_NEARLY_ALL = 0.999


def keeps_sign(comparisons: Comparisons, asked: Mask) -> Mask:
    """Which of the `asked` ratios stay positive with nearly all of an arm at any corner."""
    keeps, recipe = asked.copy(), comparisons.recipe
    if not asked.any():
        return keeps
    low, high = (end[asked][:, None] for end in range_of_rows(comparisons))
    one_high = np.vstack([np.zeros(comparisons.p), np.eye(comparisons.p)[comparisons.is_plain]])
    ends = np.where(np.unique(np.vstack([one_high, 1 - one_high]), axis=0), high, low)
    corners = np.stack([ends[..., list(parts)].prod(-1) for parts in recipe.kernel.factors], -1)
    means, weights = comparisons.means[asked][:, None, None], _NEARLY_ALL * np.eye(2)[..., None]
    tried = means + weights * (corners[:, :, None, None] - means)
    origin = comparisons.origin[np.nonzero(asked)[0], :, None]
    keeps[asked] = ~(recipe.ratio(recipe.kernel.local(tried, origin).value) < 0).any(axis=(1, 2))
    return keeps


def range_of_rows(comparisons: Comparisons) -> tuple[Floats, Floats]:
    """Values that each term is known to reach, downwards and upwards, in either arm.

    With clusters, a table has the extremes of their totals, and their sizes to a factor of two.
    """
    design, p = comparisons.design, comparisons.p
    low, high = comparisons.low[..., :p], comparisons.high[..., :p]
    if design.is_clustered:
        fewest = np.exp2([[cell.size_class] for cell in design.scan.cells])

        def least_mean(totals: list[Floats]) -> Floats:
            return design.least(np.maximum(totals / fewest, totals / (2 * fewest - 1))[..., :p])

        low = np.minimum(least_mean([t.low for t in comparisons.tables]), comparisons.means)
        high = np.maximum(-least_mean([-t.high for t in comparisons.tables]), comparisons.means)
    return low.min(axis=2), high.max(axis=2)
