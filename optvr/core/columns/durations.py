"""Lengths of time as pandas, Python, SQL engines and ISO 8601 write them."""

import re
from fractions import Fraction

_AMOUNT = r"-?\d+(?:\.\d+)?"
# 10:45 is left out, since it may be minutes and seconds or hours and minutes.
_CLOCK = re.compile(
    r"(?:(?P<days>[-+]?\d+) days?,? ?)?"
    r"(?:(?P<sign>[-+]?)(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?))?"
)
_ISO = re.compile(
    rf"(?P<sign>-?)P(?=.*[DS]|.*T)(?:(?P<days>{_AMOUNT})D)?(?:T(?=.)(?:(?P<hours>{_AMOUNT})H)?"
    rf"(?:(?P<minutes>{_AMOUNT})M)?(?:(?P<seconds>{_AMOUNT})S)?)?"
)


def parse_duration(text: str) -> float | None:
    """The seconds in `0 days 00:10:45`, `1 day, 0:10:45`, `00:10:45` or `PT10M45S`."""
    match = _CLOCK.fullmatch(text) or _ISO.fullmatch(text)
    if not text or match is None:
        return None
    days, hours, minutes, seconds = (
        Fraction(match[part] or 0) for part in ("days", "hours", "minutes", "seconds")
    )
    sign, clock = -1 if match["sign"] == "-" else 1, (hours * 60 + minutes) * 60 + seconds
    # ISO puts its sign before the whole length. The others sign the days and the clock apart.
    return float((sign if match.re is _ISO else 1) * days * 86_400 + sign * clock)
