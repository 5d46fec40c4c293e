"""A quantile as the root of an equation in means.

The compiler treats a quantile q as it does a mean, so every verdict carries over. What links q to
the rows is its equation, mean(y <= q) = level. If the sample's share at or below q is off by e, the
root solves F(q) + e = level, and implicit differentiation gives how far it moves.
"""

from functools import cache

import sympy as sp

DENSITY = sp.Symbol("density", positive=True)


@cache
def root_slope() -> sp.Expr:
    """The derivative of the root by the mean of the indicator, in terms of `DENSITY`."""
    q, error, level = sp.symbols("q e level", real=True)
    distribution = sp.Function("F")(q)
    equation = distribution + error - level
    slope = -equation.diff(error) / equation.diff(q)
    return slope.xreplace({distribution.diff(q): DENSITY})


def root_slope_at(density: float) -> float:
    return float(root_slope().xreplace({DENSITY: sp.Float(density, 17)}))
