"""Finding the header among a table's first rows, and the wanted columns in the header."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from optvr.core.errors import DataError
from optvr.readers.options import advice

SEARCH_ROWS = 200
MAX_NAMES_SHOWN = 30

_NUMERAL = re.compile(r"[-+]?[\d.,]*\d")


class Row(NamedTuple):
    """A record's cells, and the line or sheet row on which it starts."""

    number: int
    cells: Sequence[Any]


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def header_names(cells: Iterable[object]) -> tuple[str, ...]:
    """Names as they look on screen: no outer spaces, invisible marks or split accents."""
    texts = ("" if cell is None else str(cell).encode(errors="replace").decode() for cell in cells)
    return tuple(
        " ".join(unicodedata.normalize("NFC", text.replace("\u200b", "")).split()) for text in texts
    )


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in a row that is not blank."""
    widths = Counter(len(row.cells) for row in rows if _filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_header(
    rows: Sequence[Row], columns: Sequence[str], source: str, unit: str, given: int | None
) -> Row:
    """The first row with the most of `columns`; without any, the first that is about full."""
    filled = [row for row in rows if _filled(row)]
    if given is not None:
        for row in filled:
            if row.number == given:
                return row
        raise DataError(f"{source}, {unit} {given}: there is no header there.")
    if not filled:
        raise DataError(f"{source} has no header and no rows.")
    wanted = set(header_names(columns))
    fullest = max(map(_filled, filled))

    def merit(row: Row) -> tuple[int, bool]:
        full = _filled(row) >= min(fullest, max(2, fullest * 2 // 3))
        return len(wanted.intersection(header_names(row.cells))), full

    header = max(filled, key=merit)
    if wanted <= set(header_names(header.cells)):
        _refuse_data_above(header, filled, source, unit)
    return header


def locate(
    names: Sequence[str], columns: Sequence[str] | None, source: str, note: str = ""
) -> dict[str, int]:
    """The position of each wanted column, in the file's order. None wants every named one."""
    wanted = [name for name in names if name] if columns is None else columns
    found: dict[str, int] = {}
    for column, name in zip(wanted, header_names(wanted), strict=True):
        places = [place for place, other in enumerate(names) if other == name]
        if not places:
            raise DataError(f"{_absent(column, names, source)} {note}".strip())
        if len(places) > 1:
            raise DataError(
                f"{source} has {len(places)} columns named {column!r} (columns "
                f"{' and '.join(str(place + 1) for place in places)}). Rename or remove one."
            )
        for other in (other for other, place in found.items() if place == places[0]):
            raise DataError(f"{source}: {other!r} and {column!r} are one column. Spell it one way.")
        found[column] = places[0]
    return dict(sorted(found.items(), key=lambda item: item[1]))


def _filled(row: Row) -> int:
    return sum(not is_blank(cell) for cell in row.cells)


def _refuse_data_above(header: Row, rows: Sequence[Row], source: str, unit: str) -> None:
    # Sorting a sheet with its header moves the header down, and what is above it is then data.
    named = _filled(header)
    for row in rows[: rows.index(header)]:
        numeric = any(_NUMERAL.fullmatch(name) for name in header_names(row.cells))
        if numeric and _filled(row) >= min(named, max(3, named * 2 // 3)):
            raise DataError(
                f"{source}, {unit} {row.number} looks like data, but the header is below it, on "
                f"{unit} {header.number}. Move the header to the top or, to leave out all that "
                f"is above it, pass {advice('header_line', header.number)}."
            )


def _absent(column: str, names: Sequence[str], source: str) -> str:
    named = [name for name in names if name]
    by_case = {name.casefold(): name for name in named}
    close = difflib.get_close_matches(column.casefold(), by_case, n=1)
    parts = [f"{source} has no column {column!r}."]
    if close:
        parts.append(f"Did you mean {by_case[close[0]]!r}?")
    shown = ", ".join(repr(name[:60]) for name in named[:MAX_NAMES_SHOWN])
    rest = len(named) - MAX_NAMES_SHOWN
    parts.append(f"Its columns are {shown}{f' and {rest} more' if rest > 0 else ''}.")
    if len(named) == 1:
        parts.append(f"If that is several, name their separator: {advice('delimiter', 'space')}.")
    elif sum(bool(_NUMERAL.fullmatch(name)) for name in named) * 2 >= len(named):
        parts.append("Those look like data: the table needs a header row that names its columns.")
    return " ".join(parts)
