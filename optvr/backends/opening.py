"""From whatever the user passed as data to a source."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from optvr.backends.memory.frame import ADDED_ARM, Frame
from optvr.backends.memory.source import MemorySource
from optvr.backends.registry import open_engine
from optvr.core.errors import DataError
from optvr.core.rows import Call, RowExpr, Text, columns_of
from optvr.core.scan import Request, Source
from optvr.inference.request import label_columns, needed_columns

ReadOptions = Mapping[str, Any] | None


@contextmanager
def open_source(
    data: Any,
    request: Request,
    *,
    table: str | None = None,
    engine: str | None = None,
    read_options: ReadOptions = None,
) -> Iterator[Source]:
    """`request` says which columns of a file to read."""
    place: dict[str, Any] = {"table": table, "engine": engine, "read_options": read_options}
    elsewhere = None if isinstance(data, Frame) else open_engine(data, **place)
    if elsewhere is None:
        yield MemorySource(load_frame(data, [request], read_options))
    else:
        with elsewhere as source:
            yield source


def load_frame(data: Any, requests: Sequence[Request], read_options: ReadOptions = None) -> Frame:
    """A frame, or one file read whole, with the columns that the requests need."""
    if isinstance(data, list | tuple) or (
        isinstance(data, str | os.PathLike) and os.path.isdir(data)
    ):
        raise DataError("This needs its rows in memory. Give one file or one frame, or a sample.")
    if not isinstance(data, str | os.PathLike):
        if read_options and any(value is not None for value in read_options.values()):
            raise DataError("read_options are for files. This data is already a table.")
        return data if isinstance(data, Frame) else Frame(data)
    from optvr.readers.read import read_table

    columns = [name for r in requests for name in needed_columns(r) if name != ADDED_ARM]
    labels = [name for r in requests for name in (*label_columns(r), *_compared_with_text(r))]
    labels = [name for name in labels if name != ADDED_ARM]
    path = Path(data).expanduser()
    return Frame(read_table(path, columns=columns, labels=labels, options=read_options))


def _compared_with_text(request: Request) -> Iterator[str]:
    def walk(expr: RowExpr) -> Iterator[str]:
        if isinstance(expr, Call) and any(isinstance(arg, Text) for arg in expr.args):
            yield from columns_of(expr)
        elif isinstance(expr, Call):
            for arg in expr.args:
                yield from walk(arg)

    return (name for outcome in request.outcomes for e in outcome.responses for name in walk(e))


def input_files(data: Any) -> list[Path]:
    """The files that `data` names, which no output may replace."""
    from optvr.readers.paths import find_files

    names = data if isinstance(data, list | tuple) else [data]
    paths = [name for name in names if isinstance(name, str | os.PathLike)]
    try:
        return list(find_files(paths)) if paths else []
    except DataError:  # an address, a database or a pipe
        return [Path(path) for path in paths if os.path.isfile(path)]
