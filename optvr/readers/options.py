"""The explicit ways out of an ambiguous file."""

from __future__ import annotations

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from optvr.core.errors import DataError

FILE_FORMATS = ("csv", "jsonl", "parquet", "arrow", "xlsx")
DATE_ORDERS = ("dmy", "mdy", "ymd")

_NAMED_MARKS = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
    "point": ".",
}


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file. None leaves the matter to detection."""

    file_format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    header_line: int | None = None
    skip_footer: int | None = None
    categories: tuple[str, ...] = ()


def parse_options(options: Mapping[str, object] | None) -> ReadOptions:
    """Check the user's `read_options`."""
    given = {key: value for key, value in (options or {}).items() if value is not None}
    known = [field.name for field in fields(ReadOptions)]
    for key in given:
        if key not in known:
            raise DataError(f"Unknown read option {key!r}. The options are {', '.join(known)}.")
    return ReadOptions(
        file_format=_choice(given, "file_format", FILE_FORMATS),
        encoding=_encoding(given.get("encoding")),
        delimiter=_delimiter(given.get("delimiter")),
        decimal=_choice(given, "decimal", (".", ",")),
        date_order=_choice(given, "date_order", DATE_ORDERS),
        sheet=str(given["sheet"]) if "sheet" in given else None,
        header_line=_count(given, "header_line", least=1),
        skip_footer=_count(given, "skip_footer", least=0),
        categories=_names(given.get("categories", ())),
    )


def advice(key: str, value: object) -> str:
    """How to set a read option, on the command line and in Python."""
    text = str(value)
    word = text if text.replace("-", "").replace("_", "").isalnum() else repr(text)
    return f"--{key.replace('_', '-')} {word} (in Python, read_options={{{key!r}: {text!r}}})"


def _choice(given: Mapping[str, object], key: str, choices: Sequence[str]) -> str | None:
    if key not in given:
        return None
    text = str(given[key]).lower()
    value = _NAMED_MARKS.get(text, text)
    if value not in choices:
        listed = ", ".join(map(repr, choices))
        raise DataError(f"The read option {key} is {given[key]!r}. Use one of {listed}.")
    return value


def _count(given: Mapping[str, object], key: str, *, least: int) -> int | None:
    if key not in given:
        return None
    text = str(given[key])
    if not text.isdecimal() or int(text) < least:
        raise DataError(f"The read option {key} is {text!r}. Use a whole number, {least} or more.")
    return int(text)


def _encoding(name: object) -> str | None:
    if name is None:
        return None
    try:
        "a".encode(str(name))
    except (LookupError, ValueError):
        raise DataError(
            f"Unknown encoding {name!r}. Common ones are utf-8, utf-16, cp1252 and shift_jis."
        ) from None
    return codecs.lookup(str(name)).name


def _delimiter(name: object) -> str | None:
    if name is None:
        return None
    mark = _NAMED_MARKS.get(str(name).lower(), str(name))
    if len(mark) != 1 or mark in '"\r\n' or not mark.isascii():
        raise DataError(f"The delimiter is {name!r}. Use one ASCII character, or the word tab.")
    return mark


def _names(value: object) -> tuple[str, ...]:
    parts = value if isinstance(value, list | tuple) else str(value).split(",")
    return tuple(str(part).strip() for part in parts if str(part).strip())
