"""The axis that one metric's intervals share, as percentages of the plot's width."""

import math
from dataclasses import dataclass

from optvr.report.overview import Section

_MARGIN = 0.06
_MAX_TICKS = 5
_ROOM_FOR_LABELS = 34  # characters


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    ticks: dict[float, str]

    def at(self, value: float) -> str:
        """Where `value` lies. The open end of an interval lies on the edge."""
        share = (value - self.low) / (self.high - self.low)
        return f"{100 * min(max(share, 0), 1):.2f}%"


def axis_for(section: Section) -> Axis | None:
    """An axis that covers every interval and the null, or None if there is nothing to draw."""
    drawn = [i for arm in section.arms for i in (arm.interval, arm.unadjusted) if i]
    points = [x for i in drawn for x in (i.effect, i.low, i.high) if math.isfinite(x)]
    if not points:
        return None
    if section.scale.null is not None:
        points.append(section.scale.null)
    span = max(points) - min(points) or abs(points[0]) or 1.0
    # An open interval needs room to run on, past its estimate.
    low = min(points) - span * (0.3 if any(math.isinf(i.low) for i in drawn) else _MARGIN)
    high = max(points) + span * (0.3 if any(math.isinf(i.high) for i in drawn) else _MARGIN)
    if not 1e-300 < high - low < math.inf:
        return None
    for most in range(_MAX_TICKS, 1, -1):
        ticks = {tick: section.scale.tick(tick) for tick in _round_values(low, high, most)}
        if len(ticks) * max(map(len, ticks.values()), default=0) <= _ROOM_FOR_LABELS:
            break
    return Axis(low, high, ticks)


def _round_values(low: float, high: float, most: int) -> list[float]:
    """Multiples of 1, 2 or 5 times a power of ten, clear of the edges."""
    least = (high - low) / most
    power = 10.0 ** math.floor(math.log10(least))
    step = next(size * power for size in (1, 2, 5, 10, 20) if size * power >= least)
    edge = (high - low) * 0.04
    first, last = math.ceil((low + edge) / step), math.floor((high - edge) / step)
    return [count * step for count in range(first, last + 1)]
