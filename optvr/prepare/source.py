"""A source that finds the thresholds of a request's caps and quantiles before it scans."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import pandas as pd

from optvr.backends.base import Backend
from optvr.core.curves import Cap, CurveRequest
from optvr.core.errors import DataError
from optvr.core.ids import IdCounts
from optvr.core.moments import Ints
from optvr.core.request import Outcome, Request
from optvr.core.row_printing import render
from optvr.core.rows import ONE, THRESHOLDS, ZERO, Call, RowExpr, call, operands, walk
from optvr.core.scan import Label, Note, Quantiles, Rows, Scan
from optvr.core.source import Source
from optvr.prepare.caps import cap_requests, cap_warning, resolve_cap
from optvr.prepare.quantiles import quantile_request, resolve_quantile

T = TypeVar("T")


class _Resolved(NamedTuple):
    expr: RowExpr
    quantiles: Quantiles | None = None
    cap: Cap | None = None


class Prepared(Source):
    """The scan's request has each cap and quantile `resolved`, so any back end can evaluate it."""

    def __init__(self, backend: Backend, control: object) -> None:
        self._backend, self._control, self.title = backend, control, backend.title
        self.gives_rows, self.names_rows = backend.gives_rows, backend.names_rows
        self.runs_models = backend.runs_models
        self._known: dict[tuple[RowExpr, RowExpr], _Resolved] = {}

    def scan(self, request: Request) -> Scan:
        if self._backend.saved_request:
            refuse_thresholds(request, "Saved moments")
        written = [
            replace(o, responses=tuple(map(_as_written, o.responses))) for o in request.outcomes
        ]
        kept = _kept(replace(request, outcomes=tuple(written)))
        thresholds = [(e, kept[own]) for own in written for e in _thresholds(own)]
        for depth in sorted({_depth(expr) for expr, _ in thresholds}):
            # A threshold of a threshold has to wait for it. All the others share one pass.
            level = [
                own for own in thresholds if _depth(own[0]) == depth and own not in self._known
            ]
            inner = [(self._inner(*own, request), own[1]) for own in level]
            self._backend.expect_curves([r for own in inner for r in _requests(*own, request)])
        outcomes = (
            replace(
                own,
                responses=tuple(self._resolve(e, kept[own], request).expr for e in own.responses),
            )
            for own in written
        )
        scan = self._backend.scan(replace(request, outcomes=tuple(outcomes)))
        tables, notes = [], list(scan.notes)
        for outcome, table in zip(written, scan.tables, strict=True):
            found = [(e, self._known[e, kept[outcome]]) for e in _thresholds(outcome)]
            quantiles = {
                outcome.responses.index(e): r.quantiles for e, r in found if r.quantiles is not None
            }
            caps = {expr: own.cap for expr, own in found if own.cap}
            tables.append(replace(table, quantiles=quantiles, caps=tuple(caps.values())))
            warnings = filter(None, map(cap_warning, caps, caps.values()))
            notes += (Note(text, outcome.name, may_explain=True) for text in warnings)
        return replace(scan, tables=tuple(tables), notes=tuple(notes))

    def resolved(self, expr: RowExpr, request: Request) -> RowExpr:
        return self._resolve(expr, ONE, request).expr

    def _resolve(self, expr: RowExpr, kept: RowExpr, request: Request) -> _Resolved:
        """From the inside out. Thresholds are kept, since other folds and metrics share them."""
        if not isinstance(expr, Call):
            return _Resolved(expr)
        if (expr, kept) in self._known:
            return self._known[expr, kept]
        inner = self._inner(expr, kept, request)
        if expr.op not in THRESHOLDS:
            return _Resolved(inner)
        rows = CurveRequest(ZERO, 0, request.variant, kept=kept)
        if expr.op == "cap":
            computed, cap = resolve_cap(self._backend, rows, inner)
            found = _Resolved(call("resolved", expr, computed), cap=cap)
        else:
            computed, quantiles = resolve_quantile(
                self._backend, rows, inner, request, self._control
            )
            found = _Resolved(call("resolved", expr, computed), quantiles)
        return self._known.setdefault((expr, kept), found)

    def _inner(self, expr: Call, kept: RowExpr, request: Request) -> Call:
        return Call(expr.op, tuple(self._resolve(arg, kept, request).expr for arg in expr.args))

    def sample(self, scan: Scan, limit: int | None) -> Rows:
        return self._backend.sample(scan, limit)

    def reduce(self, scan: Scan, reducer: Callable[[Rows], T]) -> Iterable[T]:
        return self._backend.reduce(scan, reducer)

    def count_ids(self, request: Request) -> Iterable[IdCounts]:
        return self._backend.count_ids(request)

    def row_index(self, positions: Ints) -> pd.Index:
        return self._backend.row_index(positions)

    def find_gap(self, scan: Scan, outcome: int, arms: list[Label]) -> tuple[RowExpr, str] | None:
        return self._backend.find_gap(scan, outcome, arms)


def refuse_thresholds(request: Request, subject: str) -> None:
    for outcome in request.outcomes:
        for expr in _thresholds(outcome):
            raise DataError(
                f"{subject} cannot serve the metric `{outcome.name}`: `{render(expr)}` needs a "
                "look at the rows first. Analyze the table itself, which may be in a database"
                + (", or cap at a fixed value with min(x, 500)." if expr.op == "cap" else ".")
            )


def without_thresholds(request: Request) -> tuple[Request, list[CurveRequest]]:
    """The request as it would be if nothing were capped, and the curves that it really needs."""
    kept, curves = _kept(request), []
    for outcome in request.outcomes:
        for expr in _thresholds(outcome):
            curves += _requests(
                Call(expr.op, tuple(map(unbounded, expr.args))), kept[outcome], request
            )
    plain = (replace(o, responses=tuple(map(unbounded, o.responses))) for o in request.outcomes)
    return replace(request, outcomes=tuple(plain)), curves


def _kept(request: Request) -> dict[Outcome, RowExpr]:
    """The rows on which each outcome's thresholds are found."""
    if request.drop_missing:
        return dict.fromkeys(request.outcomes, _is_complete(request.outcomes))
    return {o: _is_complete([o]) if request.drops_by_outcome else ONE for o in request.outcomes}


def _requests(expr: Call, kept: RowExpr, request: Request) -> list[CurveRequest]:
    rows = CurveRequest(ZERO, 0, request.variant, kept=kept)
    if expr.op == "cap":
        return list(cap_requests(rows, expr).values())
    return [quantile_request(rows, expr, request)]


def _depth(expr: RowExpr) -> int:
    if not isinstance(expr, Call):
        return 0
    return (expr.op in THRESHOLDS) + max(map(_depth, expr.args), default=0)


def _thresholds(outcome: Outcome) -> list[Call]:
    parts = (part for expr in outcome.responses for part in walk(expr))
    return list(dict.fromkeys(p for p in parts if isinstance(p, Call) and p.op in THRESHOLDS))


def _as_written(expr: RowExpr) -> RowExpr:
    if resolved := operands(expr, "resolved"):
        return resolved[0]
    return Call(expr.op, tuple(map(_as_written, expr.args))) if isinstance(expr, Call) else expr


def _is_complete(outcomes: Iterable[Outcome]) -> RowExpr:
    """1 for the rows that have every response. That does not depend on the thresholds."""
    total: RowExpr = ZERO
    for expr in dict.fromkeys(e for outcome in outcomes for e in outcome.responses):
        total = call("add", total, call("mul", ZERO, unbounded(expr)))
    return call("not", call("missing", total))


def unbounded(expr: RowExpr) -> RowExpr:
    if not isinstance(expr, Call):
        return expr
    args = tuple(map(unbounded, expr.args))
    if expr.op == "quantile":
        return call("where", args[2], args[0], ZERO)
    return args[0] if expr.op == "cap" else Call(expr.op, args)
