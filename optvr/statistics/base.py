"""The seam for a statistic that is not a function of means.

From a summary of the rows' distribution, such a statistic gives its value, and its influence
function as a row expression. From then on it is an ordinary response.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from optvr.backends.base import Backend
from optvr.core.curves import Cap, CurveRequest
from optvr.core.request import Request
from optvr.core.rows import ZERO, Call, RowExpr, call
from optvr.core.scan import StatisticByArm


class Scope(NamedTuple):
    """The rows that a statistic is taken of: those of the `request` for which `kept` holds."""

    request: Request
    kept: RowExpr

    def curve(self) -> CurveRequest:
        """A request for one curve of all these rows, with its value and level still to be set."""
        return CurveRequest(ZERO, 0, self.request.variant, kept=self.kept)


class Threshold(NamedTuple):
    """A number that all the arms share, and that was estimated from their rows.

    Its error is the sum of `influence` over the rows. With it raised by `step`, the response would
    be `moved`.
    """

    influence: RowExpr
    moved: RowExpr
    step: float


class Resolved(NamedTuple):
    """The `response` that stands in for a statistic, and what the result should say of it.

    `by_arm` is None where each arm's value is simply its mean of the response.
    """

    response: RowExpr
    by_arm: StatisticByArm | None = None
    caps: tuple[Cap, ...] = ()
    warnings: tuple[str, ...] = ()
    thresholds: tuple[Threshold, ...] = ()


class Statistic(Protocol):
    """In each method, `expr` is a call of the statistic, with any others inside it resolved."""

    without_rows: str = ""  # a clause on what to write where only moments can be had

    def curves(self, expr: Call, scope: Scope) -> Sequence[CurveRequest]:
        """The summaries that `resolve` will ask for, so that one pass can serve many statistics."""

    def resolve(self, expr: Call, scope: Scope, backend: Backend, control: object) -> Resolved:
        """Read the summaries from the back end. `control` is the arm as the user named it."""

    def stand_in(self, expr: Call) -> RowExpr:
        """An expression that needs no summary, and is missing on the same rows as the response."""


def finite_as(x: RowExpr, value: RowExpr) -> RowExpr:
    """`value`, but missing where x is infinite, so that a threshold does not hide such a row."""
    return call("add", value, call("mul", ZERO, x))
