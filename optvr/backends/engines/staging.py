"""Text files and workbooks, copied to typed Parquet a part at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from optvr.backends.engines.duckdb_files import Piece
from optvr.backends.sql.layout import compared_columns
from optvr.core.errors import DataError
from optvr.core.scan import Request
from optvr.inference.request import label_columns, needed_columns
from optvr.readers.chunks import read_chunks
from optvr.readers.options import parse_options

_LINE = "optvr_line"


def stage_files(
    paths: Sequence[Path], options: Mapping[str, Any], request: Request, folder: Path
) -> list[Piece]:
    """Each part is typed on its own. A column that they disagree on is read again, as text.

    One part may hold only the ids 7 and 8 where another has 007, or only the country NO.
    """
    pieces, unsettled = _write(paths, options, request, folder, as_text=[])
    if unsettled:
        pieces, _ = _write(paths, options, request, folder, as_text=unsettled)
    if not pieces:
        raise DataError(f"{paths[0]} has a header but no rows.")
    return pieces


def _write(
    paths: Sequence[Path],
    options: Mapping[str, Any],
    request: Request,
    folder: Path,
    as_text: Collection[str],
) -> tuple[list[Piece], list[str]]:
    categories = parse_options(options).categories
    options = {**options, "categories": [*categories, *as_text]}
    labels = [n for n in (*label_columns(request), *compared_columns(request)) if n not in as_text]

    def frames() -> Iterator[tuple[Path, pd.DataFrame]]:
        for path in paths:
            for frame in read_chunks(
                path, folder / "part", needed_columns(request), labels, options
            ):
                yield path, frame

    pieces: list[Piece] = []
    families: dict[str, set[str]] = defaultdict(set)
    for path, frame in frames():
        columns = {name: _to_arrow(frame[name], name in categories) for name in frame}
        for name in frame:
            families[name].add(_family(frame[name]))
        target = folder / f"{len(pieces)}.parquet"
        table = pa.table({**columns, _LINE: frame.index.to_numpy()})
        pq.write_table(table, target, row_group_size=1 << 17, use_dictionary=False)
        pieces.append(Piece(target, partial(_place, target, f"{path}, {frame.index.name}")))
    return pieces, [name for name, found in families.items() if _disagree(found)]


def _family(column: pd.Series) -> str:
    if column.isna().all():
        return "empty"
    found = pd.api.types.infer_dtype(column, skipna=True)
    if found in ("string", "categorical"):
        return "text"
    return "date" if found.startswith("date") else "number"


def _disagree(families: set[str]) -> bool:
    """In a column of text, a part that looks empty may hold the word NA."""
    return len(families) > 1 and ("text" in families or families >= {"date", "number"})


def _to_arrow(column: pd.Series, category: bool) -> pa.Array:
    if column.isna().all():
        return pa.nulls(len(column))
    if pd.api.types.infer_dtype(column, skipna=True).startswith("mixed"):
        # Numbers among words: the look at the whole table decides what the column is.
        column = column.map(str, na_action="ignore")
    array = pa.array(column, from_pandas=True)
    return array.cast(pa.string()) if pa.types.is_dictionary(array.type) and not category else array


def _place(piece: Path, name: str, row: int) -> str:
    return f"{name} {pq.read_table(piece, columns=[_LINE])[_LINE][row]}"
