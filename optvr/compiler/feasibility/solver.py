"""mu_g as a number, at given means."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from optvr.compiler.feasibility.roots import Slope, choose_root
from optvr.compiler.symbolic.derivation import Derivation
from optvr.compiler.symbolic.lowering import Precision, Program, Real
from optvr.core.moments import Floats
from optvr.spec.symbols import GAMMA, MU_G

EXACT = Precision(50)


class Solver:
    """For a symbolic metric. `root` and `landmarks` are those of its verdict, if it has one."""

    def __init__(
        self, derivation: Derivation, root: sp.Expr | None = None, landmarks: Sequence[float] = ()
    ) -> None:
        means, self.guards = derivation.means, derivation.h_guards
        self.root, self.landmarks = root, landmarks
        self._v_g = Program([derivation.v_g, *(g.expr for g in self.guards)], [*means, MU_G])
        self._root = Program([] if root is None else [root], [*means, GAMMA])

    def solve(self, means: Sequence[Real], gamma: float, rhs: float) -> float | None:
        """The closed form if h is defined at it, and otherwise the result of a search."""
        if self.root is not None:
            root = float(self._root.or_nan(map(EXACT.real, [*means, gamma]), EXACT.backend)[0])
            # If the root is a constant, the compiler has already examined h's corners there.
            if math.isfinite(self.v_g_at(means, root, corners=not self.root.is_number)):
                return root
        return self.search(means, rhs)

    def search(self, means: Sequence[Real], rhs: float) -> float | None:
        """A root that floats find and that 50-digit arithmetic confirms."""

        def is_root(root: float) -> bool:
            return abs(self.v_g_at(means, root) * root - rhs) <= 1e-6 * abs(rhs)

        floats = [np.float64(float(mean)) for mean in means]
        return choose_root(self._slope(floats), rhs, self.landmarks, is_root)

    def v_g_at(self, means: Sequence[Real], root: float, corners: bool = True) -> float:
        """NaN unless h is defined there, with a slope that is not 0."""
        if not math.isfinite(root):
            return math.nan
        v_g, *values = self._v_g.or_nan(map(EXACT.real, [*means, root]), EXACT.backend)
        pairs = zip(self.guards, values, strict=True)
        is_defined = all(g.allows(x) for g, x in pairs if corners or g.kind != "corner")
        return (float(v_g) or math.nan) if is_defined else math.nan

    def _slope(self, means: Sequence[Real]) -> Slope:
        def slope(c: Floats) -> tuple[Floats, Floats]:
            v_g, *values = self._v_g([*means, c], "numpy")
            v_g, label = v_g + np.zeros_like(c), np.zeros_like(c)
            for guard, value in zip(self.guards, values, strict=True):
                v_g = np.where(value > 0 if guard.kind == "positive" else value != 0, v_g, np.nan)
                label = (2 * label + (value > 0)) % 2**40
            return v_g, label

        return slope
