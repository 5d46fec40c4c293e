"""A file that is not Unicode and names no encoding is read as cp1252, where that is harmless.

Distinct bytes stay distinct in that reading. So whatever the true code page, the rows fall into the
same arms, segments and levels, and only the spelling of their names is in doubt.
"""

from contextlib import suppress

import pyarrow.compute as pc

from optvr.core.columns.cells import CellError, clean
from optvr.core.read_options import advice
from optvr.core.request import Request
from optvr.core.scan import Note
from optvr.readers.grid import Grid, is_text

ADVICE = (
    f"If it was saved on Western Windows, pass {advice('encoding', 'cp1252')}; otherwise name its "
    "encoding, or save it as UTF-8."
)


def accept_guess(grid: Grid, request: Request) -> tuple[Note, ...]:
    """A note of what was assumed, or a `DataError` if another code page would change a number."""
    examples = [name for name in grid.columns if not name.isascii()]
    for name, cells in grid.columns.items():
        if not is_text(cells):
            continue
        for cell in pc.unique(cells.filter(pc.invert(pc.string_is_ascii(cells)))).to_pylist():
            if reason := _why_it_matters(name, cell, request):
                place = grid.place(pc.index(cells, cell).as_py())
                problem = f"is only a guess: the file is not UTF-8, and {reason}. {ADVICE}"
                raise CellError(clean(cell), problem).at(place, name)
            examples.append(clean(cell))
    if not examples:
        return ()
    message = (
        f"{grid.source} is not UTF-8, and was read as cp1252 (Western Windows). No figure depends "
        f"on that. If names look wrong, give the encoding, as in {advice('encoding', 'cp1250')}."
    )
    return (Note(message),)


def _why_it_matters(name: str, cell: str, request: Request) -> str | None:
    texts = [use for use in request.uses("equality", "pattern") if use.column == name]
    if any(not use.text.isascii() or (use.kind == "pattern" and "_" in use.text) for use in texts):
        return "a metric compares the column with text that is not ASCII"
    if name == request.key and request.draws_folds:
        return "the spelling of an id decides its fold"
    with suppress(UnicodeError):
        cell.encode("cp1252").decode()
        return "this cell is, so the file may mix encodings"
    return None
