"""Rows for the learners: the queries that pick them, and Arrow batches as `Rows`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from optvr.backends.sql.decode import cell_of
from optvr.backends.sql.dialects import double, ref, select
from optvr.backends.sql.expressions import TableSql
from optvr.backends.sql.layout import Layout, cell_columns
from optvr.backends.sql.units import HASH_RANGE, is_complete, unit_columns, unit_hash
from optvr.core.errors import DataError
from optvr.core.moments import Floats, Ints
from optvr.core.scan import Cell, Rows, Scan, crowded, level_keys

BATCH_VALUES = 4_000_000
SAMPLE_VALUES = 24_000_000
CHANGED = (
    "The table changed between two passes over it, so there is no result. Analyze a snapshot: "
    "a table, a file or a cached frame that nothing is writing to."
)


def rows_query(scan: Scan, table: TableSql, **more: Any) -> exp.Select:
    """The rows that the scan used."""
    layout = Layout(scan.request, scan.features)
    columns = unit_columns(layout, table) | more
    if table.position is not None:
        columns["place"] = table.position
    query = select({name: ref(name) for name in columns}, table.select(columns))
    return query.where(is_complete(layout), copy=False) if scan.request.drop_missing else query


def sample_query(scan: Scan, table: TableSql, limit: int | None) -> exp.Select:
    """Each arm's rows whose hash is low enough to give the arm its share of `limit`."""
    most = SAMPLE_VALUES // _row_width(Layout(scan.request, scan.features))
    share = _share(scan, most if limit is None else min(limit, most))
    arms = table.select({"sized_arm": table.label(scan.request.variant)})
    sizes = select({"sized_arm": ref("sized_arm"), "n": exp.Count(this=exp.Star())}, arms)
    query = rows_query(scan, table, draw=unit_hash(scan.request, table, word=1))
    query = query.join(sizes.group_by("sized_arm").subquery("optvr_sizes"), on="arm = sized_arm")
    return query.where(table.dialect.fill("draw < a / n", double(share * HASH_RANGE)), copy=False)


def _row_width(layout: Layout) -> int:
    """About how many numbers a row of `Rows` takes, its labels included."""
    return len(layout.features) + sum(len(out.responses) for out in layout.request.outcomes) + 4


def _share(scan: Scan, limit: int) -> float:
    """The most rows that an arm may give, when small arms leave what they lack to the others."""
    sizes: dict[Any, int] = {}
    for cell, units in zip(scan.cells, scan.units, strict=True):
        if cell.arm is not None:
            sizes[cell.arm] = sizes.get(cell.arm, 0) + int(units)
    left = limit
    for taken, size in enumerate(sorted(sizes.values())):
        if size * (len(sizes) - taken) > left:
            return left / (len(sizes) - taken)
        left -= size
    return float(2**63)


@dataclass(frozen=True)
class RowReader:
    """Turns the result of `rows_query` into `Rows`. It is small, so that it can go to a worker."""

    layout: Layout
    cells: dict[Cell, int]
    batch_rows: int
    positions: bool

    @classmethod
    def of(cls, scan: Scan, *, positions: bool = False) -> RowReader:
        cells = {cell: index for index, cell in enumerate(scan.cells)}
        layout = Layout(scan.request, scan.features)
        return cls(layout, cells, BATCH_VALUES // _row_width(layout), positions)

    def batches(self, pieces: Iterable[pa.RecordBatch]) -> Iterator[Rows]:
        """Batches of about `batch_rows`. Each cluster's rows must come together."""
        held: list[pa.RecordBatch] = []
        count, enough = 0, self.batch_rows
        for piece in pieces:
            held.append(piece)
            count += piece.num_rows
            if count >= enough:
                table = pa.Table.from_batches(held)
                cut = self._whole_rows(table)
                if cut:
                    yield self.rows(table.slice(0, cut))
                held, count = table.slice(cut).to_batches(), count - cut
                enough = count + self.batch_rows
        if count:
            yield self.rows(pa.Table.from_batches(held))

    def _whole_rows(self, table: pa.Table) -> int:
        """How many rows come before the last cluster, which the next piece may go on with."""
        if self.layout.request.cluster is None:
            return int(table.num_rows)
        return int(pc.index(table["cluster_id"], table["cluster_id"][-1]).as_py())

    def sample(self, table: pa.Table) -> Rows:
        """The result of `sample_query`, in an order that only the rows' values decide."""
        first = [name for name in ("draw", "cluster_id") if name in table.column_names]
        rest = [name for name in table.column_names if name not in (*first, "place")]
        return self.rows(table.sort_by([(name, "ascending") for name in first + rest]))

    def rows(self, table: pa.Table) -> Rows:
        layout, request = self.layout, self.layout.request
        values = [_floats(table[f"response_{j}"]) for j in range(len(layout.responses))]
        return Rows(
            cell=self._cells(table),
            features=self._features(table),
            responses=tuple(
                np.column_stack([values[j] for j in layout.responses_of(outcome)])
                for outcome in request.outcomes
            ),
            cluster=None if request.cluster is None else _codes(table["cluster_id"]),
            position=table["place"].to_numpy() if self.positions else None,
            keys=tuple(_keys(self._covariate(table, name)) for name in crowded(layout.features)),
        )

    def _covariate(self, table: pa.Table, name: str) -> pa.ChunkedArray:
        return table[f"covariate_{self.layout.request.covariates.index(name)}"]

    def _features(self, table: pa.Table) -> Floats:
        features = np.empty((len(self.layout.features), table.num_rows))
        for row, feature in zip(features, self.layout.features, strict=True):
            column = self._covariate(table, feature.column)
            if feature.kind == "value":
                row[:] = _floats(column.fill_null(feature.origin))
            elif feature.kind == "missing":
                row[:] = column.is_null().to_numpy()
            else:
                row[:] = pc.equal(column, feature.level).fill_null(False).to_numpy()
        return features.T

    def _cells(self, table: pa.Table) -> Ints:
        request = self.layout.request
        labels = table.select(cell_columns(request))
        codes = np.zeros(table.num_rows, dtype=np.int64)
        for column in labels.columns:
            own = _codes(column)
            codes = _codes(pa.chunked_array([codes * (own.max(initial=0) + 1) + own]))
        example = np.zeros(codes.max(initial=-1) + 1, dtype=np.int64)
        example[codes] = np.arange(len(codes))
        cells = [cell_of(request, row) for row in labels.take(example).to_pylist()]
        if not all(cell in self.cells for cell in cells):
            raise DataError(CHANGED)
        return np.array([self.cells[cell] for cell in cells], dtype=np.int64)[codes]


def _floats(column: pa.ChunkedArray) -> Floats:
    return np.asarray(column.to_numpy(), dtype=np.float64)


def _keys(column: pa.ChunkedArray) -> Floats:
    encoded = _encoded(column)
    return np.asarray(level_keys(encoded.dictionary.to_pylist())[encoded.indices.to_numpy()])


def _codes(column: pa.ChunkedArray) -> Any:
    """0, 1, 2... for the distinct values, in the order that they first appear."""
    return _encoded(column).indices.to_numpy().astype(np.int64)


def _encoded(column: pa.ChunkedArray) -> pa.DictionaryArray:
    return pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
