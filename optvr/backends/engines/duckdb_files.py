"""Files on embedded DuckDB. Parquet is read where it is; all else is first copied to Parquet."""

from __future__ import annotations

import glob
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from optvr.backends.engines.duckdb import DUCKDB, DuckDbSource, arrow_reader, duckdb_errors
from optvr.backends.memory.frame import Frame
from optvr.backends.memory.labels import to_label
from optvr.backends.sql.dialects import string
from optvr.backends.sql.expressions import Kind, TableSql
from optvr.backends.sql.profile import Profiler
from optvr.backends.sql.source import first_line, require_columns
from optvr.core.errors import DataError
from optvr.core.scan import Request
from optvr.inference.request import needed_columns
from optvr.readers.header import locate

_SHADOWED = {"file_index", "file_row_number"}


class Piece(NamedTuple):
    """A Parquet file, and how to name its n-th row, from 0, so that the user can find it."""

    path: Path
    place: Callable[[int], str]


# Writes a request's columns as Parquet files in a folder, and returns those files in order.
Stage = Callable[[Request, Path], Sequence[Piece]]


class ParquetFiles(DuckDbSource):
    """Parquet files as one table. Folders named `column=value` give a column too."""

    positions = True

    def __init__(
        self, connection: Any, paths: Sequence[Path], categories: Sequence[str] = ()
    ) -> None:
        super().__init__(connection)
        self.paths, self.categories = paths, categories
        footers = [_footer(path) for path in paths]
        self.names = [names for names, _ in footers]
        self.starts = [0, *accumulate(rows for _, rows in footers)]

    def table(self, request: Request) -> TableSql:
        # DuckDB would fill a column that one file lacks with NULL.
        partitioned = False
        for path, names in zip(self.paths, self.names, strict=True):
            absent = [name for name in needed_columns(request) if name not in names]
            folders = [part.split("=")[0] for part in path.parent.parts if "=" in part]
            locate([*names, *folders], absent, str(path))
            partitioned |= bool(absent)
        table = parquet_table(self, self.paths, self.starts, partitioned)
        forced: dict[str, Kind] = {n: "category" for n in self.categories if n in table.kinds}
        table = replace(table, kinds={**table.kinds, **forced})
        return require_columns(request, table, str(self.paths[0]))

    def profiler(self, request: Request) -> Profiler:
        pieces = [Piece(path, partial(_row_of, path)) for path in self.paths]
        return Profiler(self.table(request), self.fetch, partial(_place, pieces, self.starts))


class StagedFiles(DuckDbSource):
    """A table whose needed columns are copied once, so that every pass reads the same rows."""

    positions = True

    def __init__(self, connection: Any, folder: Path, stage: Stage) -> None:
        super().__init__(connection)
        self.folder, self.stage = folder, stage
        self.copies: list[Profiler] = []

    def table(self, request: Request) -> TableSql:
        return self.profiler(request).table

    def profiler(self, request: Request) -> Profiler:
        names = set(needed_columns(request))
        if not any(copy.table.kinds.keys() >= names for copy in self.copies):
            self.copies.append(self._copy(request))
        return next(copy for copy in self.copies if copy.table.kinds.keys() >= names)

    def _copy(self, request: Request) -> Profiler:
        folder = self.folder / f"copy{len(self.copies)}"
        folder.mkdir(exist_ok=True)
        pieces = self.stage(request, folder)
        paths = [piece.path for piece in pieces]
        starts = [0, *accumulate(_footer(path)[1] for path in paths)]
        table = parquet_table(self, paths, starts, partitioned=False)
        # Parquet has no type for categories, but Arrow notes which columns were.
        fields = [field for path in paths for field in pq.read_schema(path)]
        categories = {f.name for f in fields if pa.types.is_dictionary(f.type)}
        kinds: Mapping[str, Kind] = dict.fromkeys(categories, "category")
        table = require_columns(
            request, replace(table, kinds={**table.kinds, **kinds}), "The table"
        )
        return Profiler(table, self.fetch, partial(_place, pieces, starts))


def _place(pieces: Sequence[Piece], starts: Sequence[int], position: int) -> str:
    file = bisect_right(starts, position) - 1
    return pieces[file].place(position - starts[file])


def _row_of(name: object, row: int) -> str:
    return f"{name}, row {row + 1}"


def parquet_table(
    source: DuckDbSource, paths: Sequence[Path], starts: Sequence[int], partitioned: bool
) -> TableSql:
    files = exp.Array(expressions=[string(glob.escape(str(path.absolute()))) for path in paths])
    # Without union_by_name, a later file's floats would be rounded to the first file's integers.
    call = f"READ_PARQUET(a, union_by_name = TRUE, hive_partitioning = {partitioned})"
    reader = exp.Table(this=DUCKDB.fill(call, files))
    kinds = source.kinds_of(reader)
    if _SHADOWED & {name.lower() for name in kinds}:
        position = DUCKDB.fill("ROW_NUMBER() OVER () - 1")
    else:
        offsets = exp.Array(expressions=[exp.Literal.number(start) for start in starts])
        template = "LIST_EXTRACT(a, CAST(file_index AS BIGINT) + 1) + file_row_number"
        position = DUCKDB.fill(template, offsets)
    return TableSql(DUCKDB, reader, kinds, position)


def stage_relation(relation: Any, request: Request, folder: Path) -> list[Piece]:
    """A relation's rows may come in another order, or be others, each time that it runs."""
    names = needed_columns(request)
    locate(relation.columns, names, "The relation")
    quoted = [DUCKDB.render(exp.to_identifier(name, quoted=True)) for name in names]
    path = folder / "relation.parquet"
    with duckdb_errors():
        reader = arrow_reader(relation.project(", ".join(quoted)))
        with pq.ParquetWriter(path, reader.schema, use_dictionary=False) as writer:
            for batch in reader:
                writer.write_batch(batch)
    return [Piece(path, partial(_row_of, "the relation"))]


def stage_frame(data: Any, request: Request, folder: Path) -> list[Piece]:
    frame, path = Frame(data), folder / "frame.parquet"
    frame.require(needed_columns(request))
    columns = {}
    for name in needed_columns(request):
        values = frame.values(name)
        try:
            arrow = isinstance(values, pa.ChunkedArray)
            columns[name] = values if arrow else pa.array(values, from_pandas=True)
        except pa.ArrowException:
            columns[name] = pa.array(
                [None if (v := to_label(x)) is None else str(v) for x in values]
            )
    pq.write_table(pa.table(columns), path, row_group_size=1 << 17)
    return [Piece(path, frame.locate)]


def _footer(path: Path) -> tuple[list[str], int]:
    """A Parquet file's column names and its number of rows."""
    try:
        with pq.ParquetFile(path) as file:
            return file.schema_arrow.names, file.metadata.num_rows
    except (pa.ArrowException, OSError) as error:
        raise DataError(
            f"{path} is cut short or is not Parquet ({first_line(error)}). "
            "Export or download it again."
        ) from None
