"""A cap's thresholds, which are quantiles of all the arms together."""

from dataclasses import replace
from fractions import Fraction

from optvr.backends.base import Backend
from optvr.core.curves import Cap, CurveRequest
from optvr.core.row_printing import render
from optvr.core.rows import NULL, ONE, ZERO, Call, Number, RowExpr, call


def cap_requests(rows: CurveRequest, cap: Call) -> dict[str, CurveRequest]:
    """For its `top`, its `bottom` and `everyone`. `rows` says which of the table's are analyzed."""
    x, upper, lower, nonzero, among = cap.args
    counted = x if among == ONE else call("where", among, x, NULL)
    ranked = counted if nonzero == ZERO else call("where", counted, counted, NULL)
    found = {
        name: replace(rows, value=ranked, level=float(level.value))
        for name, level in (("top", upper), ("bottom", lower))
        if isinstance(level, Number) and 0 < level.value < 1
    }
    return found | (
        {"everyone": replace(rows, value=counted, level=0.5)} if nonzero != ZERO else {}
    )


def resolve_cap(backend: Backend, rows: CurveRequest, cap: Call) -> tuple[RowExpr, Cap]:
    """The capped value."""
    asked, x = cap_requests(rows, cap), cap.args[0]
    curves = {name: own.curve for name in asked for own in backend.curves(asked[name])}
    top, bottom = curves.get("top"), curves.get("bottom")
    capped: RowExpr = x
    held_down = held_up = 0
    units = next((own.count for own in (top, bottom) if own), 0)
    if top:
        capped = call("min", capped, Number(Fraction(top.quantile)))
        held_down = top.count - int(top.ranks[top.place])
    if bottom:
        capped = call("max", capped, Number(Fraction(bottom.quantile)))
        held_up = int(bottom.ranks[bottom.place] - bottom.ties[bottom.place])
    if everyone := curves.get("everyone"):
        zeros, units = everyone.count - units, everyone.count
        held_down += zeros * bool(top and top.quantile < 0)
        held_up += zeros * bool(bottom and bottom.quantile > 0)
    ends = top.quantile if top else None, bottom.quantile if bottom else None
    return finite_as(x, capped), Cap(render(x), *ends, units, held_down, held_up)


def finite_as(x: RowExpr, value: RowExpr) -> RowExpr:
    """`value`, but missing where x is infinite, so that a threshold does not hide such a row."""
    return call("add", value, call("mul", ZERO, x))


def cap_warning(written: Call, cap: Cap) -> str | None:
    x, upper, lower, nonzero, among = written.args
    if cap.upper == 0 and cap.held_down:
        return (
            f"The cap of `{cap.expression}` is 0, because the {render(upper)} quantile lies among "
            f"its zeros, so all {cap.held_down:,} values above 0 count as 0. To find the cap among "
            "the values that are not 0, write "
            f"`{render(call('cap', x, upper, lower, ONE, among))}`."
        )
    if nonzero != ZERO and (cap.lower or 0) > 0:
        return f"The lower cap of `{cap.expression}` also raises any zeros to {cap.lower:.6g}."
    return None
