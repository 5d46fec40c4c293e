"""Numbers as people write them: either decimal mark, grouped digits, currency and percent."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from optvr.core.columns.cells import CellError
from optvr.core.read_options import advice

_UNIT = r"(?:US|R|A|C)?\$|[€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|kr\.?|zł"
_NUMERAL = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_UNIT})? ?(?P<inner>[-+]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9., ']*[0-9])?[.,]?)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf"(?P<trailing>-?) ?(?P<after>{_UNIT}|%)?"
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_PLAIN_FORMS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '") | _FULL_WIDTH
# What a spreadsheet puts around a number to keep it as text, and an accountant to negate it.
_AS_TEXT = re.compile(r"""="(.*)"|'(.*)""")
_BRACKETED = re.compile(r"\((.+)\)")


def _digits_pattern(decimal: str, group: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?P<gap>[{group} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(rf"(?:\d*|{western}{indian})(?:[{decimal}]\d*)?")


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}


class Numeral(NamedTuple):
    """A cell's value under each decimal mark that fits it, and its currency or percent sign."""

    values: Mapping[str, float]
    unit: str

    @property
    def ambiguous(self) -> bool:
        return len(set(self.values.values())) > 1


def parse_numeral(text: str) -> Numeral | None:
    text = text.translate(_PLAIN_FORMS)
    if wrapped := _AS_TEXT.fullmatch(text):
        text = wrapped[1] or wrapped[2] or ""
    if bracketed := _BRACKETED.fullmatch(text):
        text = f"-{bracketed[1]}"
    if text.lower().lstrip("+-") in ("inf", "infinity") and text[1:2] not in "+-":
        return Numeral(dict.fromkeys(_DIGITS, float(text)), "")
    match = _NUMERAL.fullmatch(text)
    if not match or len(sign := match["sign"] + match["inner"] + match["trailing"]) > 1:
        return None
    unit = (match["before"] or "") + (match["after"] or "")
    values = _readings(sign, match["digits"], match["exponent"], -2 if unit == "%" else 0)
    return Numeral(values, unit) if values else None


def evident_marks(numerals: Iterable[Numeral]) -> set[str]:
    """The decimal marks that some cell cannot be read without."""
    return {mark for numeral in numerals if len(numeral.values) == 1 for mark in numeral.values}


def to_numbers(
    numerals: Mapping[str, Numeral], given: str | None, usual: str | None
) -> dict[str, float]:
    """One column's values, by the mark that is `given`, else evident in it, else `usual`."""
    _require_one_unit(numerals)
    mark = given or _own_mark(numerals) or usual
    for text, numeral in numerals.items():
        if mark is None and numeral.ambiguous:
            raise CellError(
                text,
                f"is {numeral.values['.']:g} with a decimal point and {numeral.values[',']:g} "
                f"with a decimal comma. Say which mark is meant: {advice('decimal', 'point')} "
                "or --decimal comma.",
            )
        if mark is not None and mark not in numeral.values:
            why = "the decimal option says" if given else "other cells of the column have"
            raise CellError(
                text,
                f"is not a number with {mark!r} as the decimal mark, as {why}. "
                "Write the column's numbers one way.",
            )
    return {text: numeral.values[mark or "."] for text, numeral in numerals.items()}


def _readings(sign: str, digits: str, exponent: str | None, shift: int) -> dict[str, float]:
    """`shift` moves the decimal point. That is exact, where 1.1 / 100 is more than 0.011."""
    power = f"e{int(exponent[1:12] if exponent else 0) + shift}"
    if exponent:  # Scientific notation has no grouping, so either mark is the decimal one.
        if not re.fullmatch(r"\d*[.,]?\d*", digits):
            return {}
        return dict.fromkeys(_DIGITS, float(sign + digits.replace(",", ".") + power))
    return {
        mark: float(sign + re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + power)
        for mark, pattern in _DIGITS.items()
        if pattern.fullmatch(digits)
    }


def _own_mark(numerals: Mapping[str, Numeral]) -> str | None:
    votes = [next(iter(n.values)) for n in numerals.values() if len(n.values) == 1]
    return max(_DIGITS, key=votes.count) if votes else None


def _require_one_unit(numerals: Mapping[str, Numeral]) -> None:
    # A bare 0 is the same in any unit, and a bare amount among dollars is taken as dollars.
    first = {n.unit: text for text, n in list(numerals.items())[::-1] if any(n.values.values())}
    if "%" not in first:
        first.pop("", None)
    if len(first) > 1:
        one, other = list(first.values())[:2]
        raise CellError(one, f"and {other!r} are in different units. Write the column in one.")
