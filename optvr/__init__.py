"""A metric compiler for randomized experiments.

Names are imported on first use, so that `optvr check` never pays for JAX or pandas.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from optvr.errors import (
    CancellationError,
    DataError,
    InfeasibleError,
    OptvrError,
    OptvrWarning,
    SpecError,
)

if TYPE_CHECKING:
    from optvr.metric import Metric, compile_metric, load_metrics, symbols

_LAZY = {
    "Metric": "optvr.metric",
    "compile_metric": "optvr.metric",
    "load_metrics": "optvr.metric",
    "symbols": "optvr.metric",
}

__all__ = [
    "CancellationError",
    "DataError",
    "InfeasibleError",
    "Metric",
    "OptvrError",
    "OptvrWarning",
    "SpecError",
    "compile_metric",
    "load_metrics",
    "symbols",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("optvr")
    if name not in _LAZY:
        raise AttributeError(f"module 'optvr' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
