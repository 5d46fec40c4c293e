"""Whether the covariates, or a given g, differ between the arms beyond chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from optvr.core.rows import columns_of
from optvr.core.scan import Label
from optvr.inference import sandwich
from optvr.inference.design.comparisons import Comparisons
from optvr.inference.design.layout import ARM, FOLD
from optvr.inference.diagnose.checks import ALARM, verdict
from optvr.inference.result import Check


class Balance(NamedTuple):
    """The covariate that differs most between two arms, with a Bonferroni p-value."""

    covariate: str
    arm: Label
    pvalue: float

    def warning(self) -> str | None:
        """What a result should say of this difference, if it is beyond chance."""
        if self.pvalue >= ALARM:
            return None
        return (
            f"The covariate `{self.covariate}` differs between {self.arm!r} and control beyond "
            f"chance (p = {self.pvalue:.2g}). Either the assignment is broken or the treatment "
            "changed it; adjusting for such a covariate biases the estimate."
        )


def balances_of(comparisons: Comparisons) -> Sequence[Balance | None]:
    """Each pair's balance, or None where there is no feature or g to test."""
    design, scan = comparisons.design, comparisons.design.scan
    if scan.features:
        names, arms = [f.column for f in scan.features], design.features.total(FOLD)
    elif comparisons.low.shape[-1] > comparisons.p:
        names = list(columns_of(scan.request.outcomes[comparisons.outcomes[0]].responses[-1]))
        arms = comparisons.arms.at(slice(1)).columns(slice(-1, None))
    else:
        return [None] * len(design.pairs)
    gaps, both = np.diff(design.weighted(arms.mean)[0], axis=1)[:, 0], arms.total(ARM)
    in_one_fold = arms.reshape(*arms.n.shape, 1)
    welch = np.einsum("mjkpp->jp", sandwich.covariance_by_fold(design, in_one_fold))
    # The larger of that and a pooled variance keeps one huge value from raising a false alarm.
    weights = design.shares**2 * (1 / design.n).sum(axis=2) / (design.n.sum(axis=2) - 1)
    variance = np.maximum(welch, np.einsum("js,mjspp->jp", weights, both.cross))
    rounding = 1e-11 * design.weighted(both.mean**2)[0] / design.n.sum(axis=(1, 2))[:, None]
    varies = variance > rounding
    z = np.where(varies, np.abs(gaps) / np.sqrt(variance), 0)
    pvalues = 2 * special.ndtr(-z.max(axis=1)) * np.maximum(varies.sum(axis=1), 1)
    each = zip(z.argmax(axis=1), design.pairs, pvalues.clip(np.finfo(float).tiny, 1), strict=True)
    return [Balance(names[worst], pair.arms[1], float(pvalue)) for worst, pair, pvalue in each]


def covariate_balance(balances: list[Balance]) -> Check:
    """The check of the whole experiment, from the balance of each pair of arms."""
    if not balances:
        message = "There are no covariates to compare."
        return Check(name="covariate_balance", status="skipped", message=message)
    worst = min(balances, key=lambda balance: balance.pvalue)
    pvalue = worst.pvalue * len(balances)
    calm = "No covariate differs between the arms beyond chance."
    return verdict("covariate_balance", pvalue, (pvalue < ALARM and worst.warning()) or calm)
