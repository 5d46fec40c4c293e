"""The public metric, and the ways to get one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from optvr.compiler.compiled import CompiledMetric
from optvr.compiler.pipeline import prove
from optvr.spec.front_end import define
from optvr.spec.located import locate
from optvr.spec.symbols import symbols

__all__ = ["Metric", "compile_metric", "symbols"]


class Metric(CompiledMetric):
    """A compiled metric, ready to be estimated on data."""

    @property
    def estimator(self) -> Callable[..., Any]:
        """The jitted function from two arms' `Moments` to the effect and its variance."""
        from optvr.compiler.kernel import kernel_for

        return kernel_for(self).estimator

    def estimate(self, data: Any, **options: Any) -> Any:
        """The variance-reduced effect of one treatment arm against control."""
        from optvr.api import estimate

        return estimate(self, data, **options)

    def target(self, data: Any, **options: Any) -> Any:
        """The regression target, one float a row."""
        from optvr.api import target

        return target(self, data, **options)


def compile_metric(
    f: Any, h: Any = None, *, responses: Any = "y", positive: Any = (), name: str | None = None
) -> Metric:
    spec = dict(f) if isinstance(f, dict) else {"f": f, "responses": responses}
    spec.update({k: v for k, v in {"h": h, "positive": positive, "name": name}.items() if v})
    definition = define(locate(spec))
    return Metric(definition, prove(definition))
