"""A metric's covariates from each unit's past, made from its formula and from the other logs.

The first is CUPED's: the metric's own response over a look-back as long as its window. The others
say how much the unit did in all its past and lately, how long ago, and for how long. They read no
arm and no event from the unit's clock on, and a threshold in them comes from the past alone too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import NamedTuple

from optvr.core.logs import length_text
from optvr.core.row_printing import render
from optvr.core.rows import (
    ONE,
    ZERO,
    Call,
    Column,
    LogColumn,
    RowExpr,
    call,
    log_columns,
    operands,
    substitute,
    walk,
)
from optvr.spec.events import Timing, over_events

HALF_LIVES = (7, 28, 112)  # in days
Feature = tuple[str, RowExpr]


@dataclass(frozen=True)
class PastColumn(LogColumn):
    """Its `window` reaches back from the clock. The kinds `latest` and `earliest` give days."""

    half_life: int | None = None


class History(NamedTuple):
    features: dict[str, RowExpr]
    cuped: list[str]  # the names of those that CUPED would use


@dataclass(frozen=True)
class Recipe:
    """`span` is how far back the history goes, and `window` is the experiment's.

    `is_usable` is false for a total that reads a column of the exposures, which may be an outcome.
    """

    logs: Sequence[str]
    span: timedelta | None
    window: timedelta | None
    is_usable: Callable[[LogColumn], bool]

    def history_of(self, responses: Sequence[RowExpr]) -> History:
        own = [column for column in log_columns(*responses) if self.is_usable(column)]
        cuped = dict(self._own_formula(responses, own))
        features = dict(cuped)
        for column in own:
            features |= self._amounts(column, responses)
            features |= self._activity(column.log, column.among, in_full=True)
        for log in self.logs:
            features |= self._activity(log, ONE, in_full=False)
        return History(
            {f"past {name}": expr for name, expr in features.items()},
            [f"past {name}" for name in cuped],
        )

    def _own_formula(self, responses: Sequence[RowExpr], own: list[LogColumn]) -> Iterator[Feature]:
        for response in responses:
            columns = {part for part in walk(response) if isinstance(part, Column)}
            for expr in [response] if columns <= set(own) else log_columns(response):
                if (read := log_columns(expr)) and set(read) <= set(own):
                    yield render(expr) + _within(self._look_back(read[0])), self._before(expr)

    def _before(self, expr: RowExpr) -> RowExpr:
        """A quantile's target is whether a value lies at or below it."""
        past: dict[RowExpr, RowExpr] = {
            own: self._past(_as_total(own, [expr]), self._look_back(own))
            for own in log_columns(expr)
        }
        if not (quantile := operands(expr, "quantile")):
            return substitute(expr, past)
        x, level, among = (substitute(own, past) for own in quantile)
        if any(own.kind == "each" for own in log_columns(expr)):
            return x
        return call("where", among, _excess(x, level, among), ZERO)

    def _amounts(self, column: LogColumn, responses: Sequence[RowExpr]) -> Iterator[Feature]:
        total = _as_total(column, responses)
        if total.kind != "sum":
            return
        whole = self._past(total, self.span)
        count = self._past(_count(column.log, column.among), self.span)
        mean = call("coalesce", call("div", whole, count), ZERO)
        yield f"log mean of {total.text}", _signed("log1p", mean)
        for own in (whole, *(self._past(total, self.span, days) for days in HALF_LIVES)):
            yield own.text, own
            yield f"root of {own.text}", _signed("sqrt", own)

    def _activity(self, log: str, among: RowExpr, in_full: bool) -> Iterator[Feature]:
        """A unit with no past has 0 for each, and `any` tells it apart."""
        count = _count(log, among)
        whole = self._past(count, self.span)
        yield count.text.replace(".count(", ".any(", 1), call("gt", whole, ZERO)
        for own in (self._past(count, self.span, days) for days in HALF_LIVES):
            yield f"log {own.text}", call("log1p", own)
            if in_full:
                yield own.text, own
        for kind in ("latest", "earliest") if in_full else ("latest",):
            age = self._past(over_events(log, kind, ONE, among, Timing()), self.span)
            yield f"log days since {age.text}", call("log1p", call("coalesce", age, ZERO))

    def _look_back(self, column: LogColumn) -> timedelta | None:
        return min(filter(None, [column.window or self.window, self.span]), default=None)

    def _past(
        self, column: LogColumn, length: timedelta | None, days: int | None = None
    ) -> PastColumn:
        text = column.text + _within(length) + f", half-life {days}d" * bool(days)
        parts = column.log, column.kind, column.value, column.among
        return PastColumn(f"(past {text})", text, *parts, window=length, half_life=days)


def _within(length: timedelta | None) -> str:
    return f" in {length_text(length)}" if length else ""


def _count(log: str, among: RowExpr) -> LogColumn:
    return over_events(log, "count", ONE, among, Timing())


def _as_total(column: LogColumn, responses: Iterable[RowExpr]) -> LogColumn:
    """For a quantile of events: how many more of them lie at or below it than its level says."""
    for own in (operands(response, "quantile") for response in responses):
        if own and own[0] == column and column.kind == "each":
            excess = _excess(column.value, own[1], column.among)
            total = over_events(column.log, "sum", excess, column.among, Timing())
            return replace(total, text=f"excess below quantile({column.text}, {render(own[1])})")
    return column


def _excess(x: RowExpr, level: RowExpr, among: RowExpr) -> Call:
    """[x <= its quantile] - level."""
    return call("sub", call("le", x, call("cap", x, level, ZERO, ZERO, among)), level)


def _signed(op: str, x: RowExpr) -> RowExpr:
    """Refunds make totals below 0."""
    return call("where", call("lt", x, ZERO), call("neg", call(op, call("neg", x))), call(op, x))
