"""Columns that a scan sums beside an outcome's terms, and that no metric's formula reads."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from optvr.core.request import Outcome
from optvr.core.row_printing import render
from optvr.core.rows import ZERO, Call, Number, RowExpr, call, columns_of, substitute
from optvr.core.scan import Aside, Table, ThresholdColumns
from optvr.statistics.base import Threshold, finite_as


class Asides:
    """An outcome's asides: the parts of it that are `fixed`, and what its thresholds need.

    `thresholds` are keyed by the part of a response that each moves. Unless the source `adds`
    columns, only those that the outcome has anyway can be had.
    """

    def __init__(
        self, outcome: Outcome, thresholds: Mapping[RowExpr, Sequence[Threshold]], adds: bool
    ) -> None:
        self._outcome, self._columns = outcome, list(outcome.responses)
        parts = (part for expr in outcome.responses for part in _fixed_parts(expr, outcome.fixed))
        self._fixed = {
            render(part): self._place(part) for part in parts if adds or part in outcome.responses
        }
        self._thresholds = [
            ThresholdColumns(self._place(threshold.influence), dict(self._slopes(expr, threshold)))
            for expr, several in thresholds.items()
            for threshold in several
        ]

    @property
    def outcome(self) -> Outcome:
        """The outcome with its asides as more responses. They are never missing."""
        outcome, count = self._outcome, len(self._outcome.responses)
        added = tuple(call("coalesce", finite_as(x, x), ZERO) for x in self._columns[count:])
        factors = (*outcome.factors, *((k,) for k in range(count, len(self._columns))))
        return replace(outcome, responses=outcome.responses + added, factors=factors)

    def taken_from(self, table: Table, features: int, is_clustered: bool) -> Table:
        """From the table of `outcome` to that of the outcome as it was given."""
        if not (self._fixed or self._thresholds):
            return table
        count, width = len(self._outcome.responses), table.moments.mean.shape[-1]
        added = np.arange(features + count, features + len(self._columns))
        matrix, shift = np.eye(width), np.zeros(width)
        (matrix[:, -1] if is_clustered else shift)[added] = table.origin[count:]
        thresholds = [
            ThresholdColumns(features + place, {k: features + i for k, i in slopes.items()})
            for place, slopes in self._thresholds
        ]
        fixed = {name: features + place for name, place in self._fixed.items()}
        return replace(
            table,
            origin=table.origin[:count],
            moments=table.moments.columns(np.delete(np.arange(width), added)),
            low=table.low[:, :count],
            high=table.high[:, :count],
            aside=Aside(table.moments.transform(matrix, shift), fixed, thresholds),
        )

    def _place(self, expr: RowExpr) -> int:
        if expr not in self._columns:
            self._columns.append(expr)
        return self._columns.index(expr)

    def _slopes(self, statistic: RowExpr, threshold: Threshold) -> Iterator[tuple[int, int]]:
        """For each response that moves with the threshold, the place of its slope in that."""
        for k, response in enumerate(self._outcome.responses):
            if (after := substitute(response, {statistic: threshold.moved})) != response:
                rise = call("sub", after, response)
                yield k, self._place(call("mul", Number(1 / Fraction(threshold.step)), rise))


def _fixed_parts(expr: RowExpr, fixed: Sequence[str]) -> Iterator[RowExpr]:
    """The largest parts of an expression that read only these columns."""
    if not set(columns := columns_of(expr)) & set(fixed):
        return
    if set(columns) <= set(fixed):
        yield expr
    elif isinstance(expr, Call):
        for arg in expr.args[1:] if expr.op == "resolved" else expr.args:
            yield from _fixed_parts(arg, fixed)
