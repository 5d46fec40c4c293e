"""Exact arithmetic, one comparison at a time, for what float64 cannot settle."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from math import prod

import numpy as np

from optvr.compiler.centring import uncentre
from optvr.compiler.kernel import Local
from optvr.compiler.linearize import Linearization
from optvr.core.errors import UndefinedError
from optvr.core.moments import Floats, Mask
from optvr.inference.design.comparisons import Comparisons, Index, undefined

_NO_MEAN = "a mean has no rows, or overflows float64"


def require_defined(comparisons: Comparisons, local: Local) -> None:
    """Refuse the comparisons whose means lie outside f's domain, and name the part at fault.

    Only those are looked at that fail in float64, or that have a mean or a variance of 0, which
    rounding may have disguised.
    """
    is_constant = comparisons.is_constant[..., : comparisons.p]
    is_degenerate = _is_zero(comparisons, local.means) | is_constant
    for index in comparisons.where(~local.is_defined | is_degenerate.any(axis=(2, 3))):
        with _refusing(comparisons, index):
            means = exact_means(comparisons, index, local.means)
            comparisons.metrics[index[0]].check_defined(*means)
    is_finite = np.isfinite(local.value) & np.isfinite(local.v).all(axis=(2, 3))
    comparisons.refuse(~is_finite, "f has no finite value and slope in float64 at the arms' means")


def linearization(comparisons: Comparisons, index: Index, means: Floats) -> Linearization:
    """One comparison's v's for its responses, and its mu_g, at the batch's `means` of the terms."""
    gamma = float(comparisons.design.gamma[index[1]])
    return comparisons.metrics[index[0]].linearize(*exact_means(comparisons, index, means), gamma)


def scale_of_g(comparisons: Comparisons, means: Floats) -> tuple[Floats, Floats]:
    """v_g and mu_g at these means. A comparison for which no mu_g is feasible is refused."""
    v_g, mu_g = np.ones(comparisons.shape), np.zeros(comparisons.shape)
    for index in comparisons.where():
        with _refusing(comparisons, index):
            at = linearization(comparisons, index, means)
            v_g[index], mu_g[index] = at.v_g, at.mu_g
    return v_g, mu_g


def exact_means(
    comparisons: Comparisons, index: Index, means: Floats
) -> tuple[list[Fraction], list[Fraction]]:
    """mu1 and mu0, the responses' means, from the terms'. Rounding noise around 0 becomes 0."""
    origin = [Fraction(x) for x in comparisons.origin[index[0], 0]]
    factors, is_zero, arms = comparisons.kernel.factors, _is_zero(comparisons, means)[index], []
    for arm in (1, 0):
        if not np.isfinite(means[index][arm]).all():
            raise UndefinedError(undefined(comparisons.metrics[index[0]], _NO_MEAN))
        raw = uncentre([Fraction(x) for x in means[index][arm]], origin, factors)
        raw = [Fraction(0) if zero else mean for mean, zero in zip(raw, is_zero[arm], strict=True)]
        for term, parts in enumerate(factors):
            if len(parts) > 1 and comparisons.is_constant[index][arm, list(parts)].all():
                raw[term] = prod((raw[k] for k in parts), start=Fraction(1))
        arms.append(raw)
    return arms[0], arms[1]


def _is_zero(comparisons: Comparisons, means: Floats) -> Mask:
    """By (arm, term), whether a plain response's mean is 0 but for rounding."""
    origin, spread = comparisons.origin[:, :, None], comparisons.high - comparisons.low
    noise = 1e-12 * np.abs(origin) + 1e-15 * spread[..., : comparisons.p]
    return np.asarray(comparisons.is_plain & (np.abs(means + origin) <= noise))


@contextmanager
def _refusing(comparisons: Comparisons, index: Index) -> Iterator[None]:
    try:
        yield
    except UndefinedError as error:
        comparisons.reasons[index] = str(error)
