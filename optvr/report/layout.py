"""Lines of a terminal table. A long label wraps; a number is never wrapped or cut."""

import io
import shutil
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rich.console import Console
from rich.text import Text

GAP = 2
MIN_LABEL = 14
MAX_LABEL = 40
MAX_PROSE = 100

_MEASURE = Console(file=io.StringIO(), force_jupyter=False)


class Line(NamedTuple):
    """A row of the table, or with no `cells` a paragraph that runs across it."""

    label: Text
    cells: Sequence[str] = ()
    indent: int = 0
    style: str = ""


def lay_out(lines: Sequence[Line], width: int) -> Iterator[Text]:
    longest, widths = _widths(lines)
    room = min(longest, max(width - sum(widths), MIN_LABEL))
    for line in lines:
        pieces = _wrap(line.label, line.indent, min(width, MAX_PROSE))
        if line.cells:
            if pieces[-1].cell_len > room:
                pieces.append(Text())
            padding = " " * (room - pieces[-1].cell_len)
            figures = "".join(map(str.rjust, line.cells, widths))
            pieces[-1] = Text.assemble(pieces[-1], padding, figures, style=line.style)
        for piece in pieces:
            piece.rstrip()
            yield piece


def spare_width(lines: Sequence[Line], width: int) -> int:
    """The room for one more column. A very long label may go on a line of its own."""
    longest, widths = _widths(lines)
    return width - min(longest, MAX_LABEL) - sum(widths) - GAP


def fits(lines: Sequence[Line], width: int) -> bool:
    longest, widths = _widths(lines)
    return min(longest, MIN_LABEL) + sum(widths) <= width


def to_plain(texts: Iterable[Text]) -> str:
    return "\n".join(text.plain for text in texts)


def terminal_width() -> int:
    return shutil.get_terminal_size((100, 24)).columns


def _widths(lines: Sequence[Line]) -> tuple[int, list[int]]:
    """Of the longest label, and of each column."""
    rows = [line for line in lines if line.cells]
    columns = zip(*(row.cells for row in rows), strict=True)
    longest = max((row.indent + row.label.cell_len for row in rows), default=0)
    return longest, [max(map(len, column)) + GAP for column in columns]


def _wrap(text: Text, indent: int, width: int) -> list[Text]:
    pieces = text.wrap(_MEASURE, max(width - indent, 20), overflow="fold")
    for piece in pieces:
        piece.rstrip()
    return [Text.assemble(" " * indent, piece) for piece in pieces] or [Text()]
