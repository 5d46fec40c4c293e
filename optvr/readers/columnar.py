"""Parquet and Arrow files to cells. Fields of a struct become `outer.inner`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from optvr.core.errors import DataError
from optvr.readers.grid import Grid
from optvr.readers.header import header_names, locate


def read_columnar(
    file: pa.NativeFile, kind: str, source: str, columns: Sequence[str] | None
) -> Grid:
    try:
        if kind == "parquet":
            parquet = pq.ParquetFile(file)
            names = _flatten(parquet.schema_arrow.empty_table()).column_names
            places = locate(header_names(names), columns, source)
            table = _flatten(parquet.read([names[place] for place in places.values()]))
        else:
            table = _flatten(pa.ipc.open_file(file).read_all())
            names = table.column_names
            places = locate(header_names(names), columns, source)
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{source} is not a whole {kind.title()} file ({error}). Export or download it again."
        ) from None
    cells = {name: _plain(table[names[place]], name, source) for name, place in places.items()}
    return Grid(source, "row", np.arange(table.num_rows, dtype=np.int64) + 1, cells)


def _flatten(table: pa.Table) -> pa.Table:
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    return table


def _plain(cells: pa.ChunkedArray, name: str, source: str) -> pa.ChunkedArray:
    if pa.types.is_nested(cells.type):
        raise DataError(f"{source}: column {name!r} holds {cells.type}, not one value a row.")
    return cells.cast(pa.large_string()) if pa.types.is_string_view(cells.type) else cells
