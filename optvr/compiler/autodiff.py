"""Values and derivatives by JAX, for a metric with a function that has no symbolic form."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optvr.compiler.derivation import Derivation
from optvr.compiler.roots import Array, Slope

_BLOCK = 256  # rows are padded to whole blocks, so that each function compiles once


class Autodiff:
    """Each method takes one point a row, and returns values and gradients.

    A row of `f` is mu1 and mu0. A row of `h` is those followed by g1 and g0.
    """

    def __init__(self, derivation: Derivation) -> None:
        p, q = len(derivation.definition.mu1), len(derivation.definition.g1)
        self.p, self.q = p, q
        f, h = derivation.f_function, derivation.h_on_vectors
        self.f = _batched(lambda x: f(x[:p], x[p:]))
        self.h = _batched(lambda x: h(*jnp.split(x, [p, 2 * p, 2 * p + q])))

    def gradient(self, means: Sequence[float]) -> list[float]:
        value, slopes = self.f(np.array([means]))
        return [float(slope) if np.isfinite(value[0]) else np.nan for slope in slopes[0]]

    def rhs(self, means: Sequence[float], gamma: float) -> float:
        """The right side of the constraint, with rounding noise round 0 removed."""
        terms = np.multiply(self.gradient(means), means)
        rhs = (1 - gamma) * terms[: self.p].sum() - gamma * terms[self.p :].sum()
        return 0.0 if abs(rhs) <= 1e-14 * np.abs(terms).sum() else float(rhs)

    def v_g(self, means: Sequence[float], c: Array) -> Array:
        """One row for each row of `c`, NaN where h is undefined."""
        value, slopes = self.h(np.hstack([np.tile(means, (len(c), 1)), c, c]))
        return np.where(np.isfinite(value)[:, None], slopes[:, -self.q :], np.nan)

    def slope(self, means: Sequence[float]) -> Slope:
        def at(c: Array) -> tuple[Array, Array]:
            v_g = self.v_g(means, c[:, None])[:, 0]
            usable = np.isfinite(v_g) & ((c == 0) | ((np.abs(c) > 1e-40) & (np.abs(c) < 1e40)))
            return np.where(usable, v_g, np.nan), np.zeros_like(c)

        return at


def _batched(function: Callable[[Any], Any]) -> Callable[[Array], tuple[Array, Array]]:
    jitted = jax.jit(jax.vmap(jax.value_and_grad(lambda x: jnp.asarray(function(x), float))))

    def apply(rows: Array) -> tuple[Array, Array]:
        padded = np.vstack([rows, np.repeat(rows[-1:], -len(rows) % _BLOCK, axis=0)])
        with jax.enable_x64(True):
            blocks = [jitted(block) for block in np.split(padded, len(padded) // _BLOCK)]
        values, slopes = (np.concatenate(parts)[: len(rows)] for parts in zip(*blocks, strict=True))
        return values, slopes

    return apply
