"""From a file to a data frame whose index says where each row came from."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa

from optvr.core.errors import DataError
from optvr.readers.columnar import read_columnar
from optvr.readers.columns import to_columns
from optvr.readers.delimited import read_delimited
from optvr.readers.dialect import decode
from optvr.readers.excel import read_workbook
from optvr.readers.grid import Grid
from optvr.readers.jsonl import looks_like_json, read_json
from optvr.readers.options import ReadOptions, parse_options
from optvr.readers.storage import binary_format, load_bytes
from optvr.readers.totals import refuse_totals


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    labels: Sequence[str] = (),
    options: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, JSON Lines, Parquet, Arrow or xlsx, told apart by content.

    Only the columns that the arguments name are read, or every one if `columns` is None. `labels`
    name things, so no two of their values are merged and only an empty cell is missing. A column of
    numbers with stray words comes back as objects, floats and those words, for its user to refuse.

    The index holds each row's line or row number and is named for which; `attrs["source"]` names
    the file. Whatever has two readings raises `DataError`, with the option that settles it.
    """
    settings = parse_options(options)
    verbatim = [*labels, *settings.categories]
    wanted = None if columns is None else list(dict.fromkeys([*columns, *verbatim]))
    grid = _read_grid(Path(path), wanted, set(verbatim), settings)
    if grid.margin is None and (settings.header_line or settings.skip_footer):
        raise DataError(f"{path}: header_line and skip_footer are only for CSV, TSV and xlsx.")
    if len(grid.numbers) == 0:
        raise DataError(f"{grid.source} has a header but no rows.")
    frame = pd.DataFrame(to_columns(grid, labels, settings), copy=False)
    frame = frame.reindex(range(len(grid.numbers))) if frame.columns.empty else frame
    frame.index = pd.Index(grid.numbers, name=grid.unit)
    if settings.skip_footer is None:
        refuse_totals(grid, frame, labels)
    frame.attrs["source"] = grid.source
    return frame


def _read_grid(
    path: Path, columns: Sequence[str] | None, labels: Collection[str], options: ReadOptions
) -> Grid:
    source = str(path)
    if options.file_format is None and path.is_file():
        start, compression = load_bytes(path, 64)
        kind = binary_format(start, source)
        if kind in ("parquet", "arrow") and compression is None:
            with pa.OSFile(source) as file:  # so that only the wanted columns leave the disk
                return read_columnar(file, kind, source, columns)
    data, _ = load_bytes(path)
    kind = options.file_format or binary_format(data, source)
    if kind in ("parquet", "arrow"):
        return read_columnar(pa.BufferReader(data), kind, source, columns)
    if kind == "xlsx":
        return read_workbook(data, source, columns, labels, options)
    text = decode(data, source, options.encoding)
    if kind == "jsonl" or (kind is None and looks_like_json(text)):
        return read_json(text, source, columns, labels)
    return read_delimited(text, source, columns, options)
