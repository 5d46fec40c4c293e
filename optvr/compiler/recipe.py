"""All that the runtime is told of a metric. None of it depends on how the metric was spelled."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from optvr.compiler.arm_values import adjusted_values
from optvr.compiler.compiled import CompiledMetric
from optvr.compiler.kernel import Kernel, kernel_for
from optvr.compiler.symbolic.calculus import derivative
from optvr.compiler.symbolic.derivation import Derivation
from optvr.core.moments import Floats
from optvr.spec.definition import Opaque


@dataclass(frozen=True)
class Recipe:
    """Metrics with equal recipes are estimated together, in one batch.

    With a `ratio_factor` k, f is `null_value` + k (R - 1) for a ratio R of one statistic in the
    two arms. `is_additive` says that h is f less a fixed multiple of g1 - g0, as the default is,
    and `cancels` that h(a, b, c, c) = f(a, b) was proved and not merely tested.
    `variances` has the places of each term and of its square, where f reads both: the error of such
    a metric rests on fourth powers, and so has fewer degrees of freedom.

    `arm_values(control, treatment, effect, share)` gives the arms' values after adjustment.
    """

    kernel: Kernel
    null_value: float | None
    ratio_factor: float | None
    is_additive: bool
    cancels: bool
    variances: tuple[tuple[int, int], ...]
    arm_values: Callable[..., tuple[float, float] | tuple[None, None]] = field(compare=False)

    def ratio(self, effect: Floats) -> Floats:
        """R, for an effect that is a ratio. It is NaN for any other."""
        return 1 + (effect - (self.null_value or 0)) / (self.ratio_factor or np.nan)

    def slope(self, effect: Floats) -> Floats:
        """k R, which is how fast such an effect changes with log(R)."""
        return (self.ratio_factor or np.nan) * self.ratio(effect)


def recipe_for(metric: CompiledMetric) -> Recipe:
    kernel, derivation = kernel_for(metric), metric.proof.derivation
    read = {kernel.factors[term]: term for term in _terms_read(derivation)}
    return Recipe(
        kernel,
        metric.null_value,
        metric.proof.ratio_factor,
        _is_additive(derivation),
        metric.cancellation.proved,
        tuple((term, read[term, term]) for term in read.values() if (term, term) in read),
        partial(adjusted_values, metric.effect_kind),
    )


def _terms_read(derivation: Derivation) -> list[int]:
    """The places of the responses that f depends on. A spec may list others."""
    if derivation.f is None:
        is_read = derivation.autodiff.f(derivation.autodiff.points[0])[1].any(axis=0)
    else:
        symbols = derivation.f.expr.free_symbols
        is_read = np.array([mean in symbols for mean in derivation.means])
    return np.flatnonzero(is_read.reshape(2, -1).any(axis=0)).tolist()


def _is_additive(derivation: Derivation) -> bool:
    """Given that h cancels, it is enough that its slope in g0 is one number everywhere."""
    h = derivation.definition.h
    if not isinstance(h, Opaque):
        return bool(derivation.constant_v_g and derivative(h.expr, derivation.g0).is_number)
    means, g_means, _ = derivation.autodiff.points
    slopes = derivation.autodiff.h(np.hstack([means, g_means, g_means[::-1]]))[1][:, -1]
    return bool(len(slopes) and np.allclose(slopes, slopes[0], rtol=1e-12, atol=0))
