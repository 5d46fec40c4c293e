"""The statistical options of an analysis, checked once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from optvr.core.errors import DataError
from optvr.inference.result import Alternative
from optvr.learners.strategy import STRATEGIES

Progress = Callable[[int, int], None]


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `optvr.analyze` for the meaning of each."""

    control: object
    treatment: object = None
    learner: Any = "auto"
    strategy: str = "arm_feature"
    choose_folds: bool = False  # the learner may merge the scan's folds into fewer
    repeats: int = 1
    alpha: float = 0.05
    alternative: Alternative = "two-sided"
    correction: str | None = None
    always_valid: bool = False
    planned_n: int | None = None
    combine: str = "pooled"
    calibrate: bool = True
    given_g: bool = False
    shares: Mapping[Any, float] | str | None = None
    missing: str = "error"
    predictions: bool = False
    progress: Progress | None = None

    @classmethod
    def names(cls) -> list[str]:
        """Those that a user sets."""
        return [f.name for f in fields(cls) if f.name not in ("choose_folds", "given_g")]

    def __post_init__(self) -> None:
        require_choice("strategy", self.strategy, STRATEGIES)
        require_choice("alternative", self.alternative, ("two-sided", "greater", "less"))
        require_choice("correction", self.correction, (None, "holm", "bh"))
        require_choice("combine", self.combine, ("pooled", "average"))
        require_choice("missing", self.missing, ("error", "drop"))
        for flag in ("calibrate", "always_valid", "predictions"):
            require_choice(flag, getattr(self, flag), (True, False))
        require_share("alpha", self.alpha)
        require_count("repeats", self.repeats, 1)
        if self.planned_n is not None:
            require_count("planned_n", self.planned_n, 1)
            if not self.always_valid:
                raise DataError("planned_n tunes always-valid intervals. Set always_valid too.")
        _require_learner(self.learner)


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if not any(value == choice for choice in choices):
        listed = ", ".join(map(repr, choices))
        raise DataError(f"{name} is {value!r}. Use one of {listed}.")


def require_share(name: str, value: Any) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise DataError(f"{name} is {value!r}. Give a number strictly between 0 and 1.")


def require_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(f"{name} is {value!r}. Give a whole number, {least} or more.")


def _require_learner(learner: Any) -> None:
    if isinstance(learner, str):
        require_choice("learner", learner, ("auto", "linear"))
    elif isinstance(learner, type) or not all(hasattr(learner, m) for m in ("fit", "predict")):
        raise DataError(
            f'learner is {learner!r}. Give "auto", "linear" or an instance of a scikit-learn '
            "regressor, such as Ridge()."
        )
