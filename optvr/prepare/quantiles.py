"""A quantile's response: its influence function, centred on the quantile of the row's own arm.

That is q + (dq/dm) ([y <= q] - level), where m is the mean of the indicator. Its mean is q and its
variance is the quantile's, so the rest of the analysis can treat it as any other response. For a
quantile of events, a unit's response adds up the second term over its events.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from optvr.backends.base import Backend
from optvr.compiler.quantiles import root_slope_at
from optvr.core.curves import EVENT, Curve, CurveRequest
from optvr.core.request import WHOLE_TABLE, Request
from optvr.core.rows import NULL, ONE, ByGroup, Call, LogColumn, Number, RowExpr, call
from optvr.core.scan import Group, Label, Quantile, Quantiles
from optvr.inference.arms import matching
from optvr.prepare.caps import finite_as

_FLAT = 1e-3  # of the slope over all levels: what stands in for a slope of 0
_MOST_INFLATION = 10


def quantile_request(rows: CurveRequest, quantile: Call, request: Request) -> CurveRequest:
    """`rows` says which of the table's are analyzed."""
    x, level, among = quantile.args
    assert isinstance(level, Number)
    return replace(
        rows,
        value=x if among == ONE else call("where", among, x, NULL),
        level=float(level.value),
        groups=(*request.by, *filter(None, [request.variant])),
        strata=request.strata if request.variant else (),
        events=x.name if isinstance(x, LogColumn) and x.kind == "each" else None,
    )


def resolve_quantile(
    backend: Backend, rows: CurveRequest, quantile: Call, request: Request, control: object
) -> tuple[RowExpr, Quantiles]:
    (x, _, among), asked = quantile.args, quantile_request(rows, quantile, request)
    groups, found = backend.curves(asked), dict[tuple[tuple[Label, ...], Label, Label], Quantile]()
    for own in groups:
        found[*_place(own, request), None] = Quantile(own.curve, _slope(own.curve))
    for own, other in _by_pair(backend, asked, groups, control) if asked.strata else ():
        place = _place(own, request)
        found[*place, other] = found[*place, None]._replace(curve=own.curve)
    keys, values = tuple(own.keys for own in groups), [_values(own.curve) for own in groups]
    q, below, at, above = (
        ByGroup(asked.groups, keys, tuple(v[i] for v in values)) for i in range(4)
    )
    value = EVENT if asked.events else x
    steps = call(
        "where", call("lt", value, q), below, call("where", call("gt", value, q), above, at)
    )
    if asked.events:
        steps = call("add", q, backend.summed(asked.events, call("sub", steps, q)))
    response = finite_as(x, steps)
    return response if among == ONE else call("where", among, response, q), found


def _place(group: Group, request: Request) -> tuple[tuple[Label, ...], Label]:
    return (group.labels[:-1], group.labels[-1]) if request.variant else (group.labels, WHOLE_TABLE)


def _by_pair(
    backend: Backend, asked: CurveRequest, groups: Sequence[Group], control: object
) -> list[tuple[Group, Label]]:
    """A comparison weighs the strata by its own two arms, so with more each pair has its curves."""
    keys, found = {own.labels[-1]: str(own.keys[-1]) for own in groups}, []
    for base in matching(control, list(keys)) if len(keys) > 2 else ():
        pairs = {arm: replace(asked, arms=(keys[base], keys[arm])) for arm in keys if arm != base}
        backend.expect_curves(pairs.values())
        for arm, pair in pairs.items():
            curves = backend.curves(pair)
            found += [(own, arm if own.labels[-1] == base else base) for own in curves]
    return found


def _slope(curve: Curve) -> float:
    """Never 0. Inside a mass of ties the level's error is still needed, to tell how near its edge
    the quantile is."""
    return curve.slope(curve.margin) or _FLAT * (curve.slope(1) or abs(curve.quantile) or 1)


def _values(curve: Curve) -> list[float]:
    """The quantile, and the response of a row below it, at it and above it."""
    level, mass = curve.level, curve.masses[curve.place]
    # The rows at the quantile count as partly below it, so that the indicator's mean is the level.
    part = 1 - curve.reached[curve.place] / mass
    # At either edge of their mass, where an error matters, the variance is the binomial one.
    lost = mass * part * (1 - part) / (level * (1 - level))
    inflation = 1 / math.sqrt(max(1 - lost, _MOST_INFLATION**-2))
    slope = root_slope_at(1 / _slope(curve)) * inflation / curve.share
    return [float(curve.quantile + slope * error) for error in (0, 1 - level, part - level, -level)]
