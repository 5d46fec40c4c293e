"""A Spark DataFrame as a source. The driver gets moments and a bounded sample, never the rows."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import functions
from sqlglot import exp

from optvr.backends.sql.batches import CHANGED, RowReader, rows_query, sample_query
from optvr.backends.sql.dialects import Dialect, ref
from optvr.backends.sql.expressions import Kind, TableSql
from optvr.backends.sql.source import SqlSource, first_line, require_columns
from optvr.backends.sql.units import key_of
from optvr.core.errors import DataError, OptvrError
from optvr.core.scan import Request, Rows, Scan
from optvr.inference.request import needed_columns

T = TypeVar("T")
SPARK = Dialect("spark")

_KINDS: Mapping[str, Kind] = {
    **dict.fromkeys(["byte", "short", "integer", "long"], "integer"),
    **dict.fromkeys(["float", "double", "decimal"], "number"),
    **dict.fromkeys(["date", "timestamp", "timestamp_ntz"], "date"),
    **dict.fromkeys(["string", "char", "varchar", "void"], "text"),
    "boolean": "boolean",
}


class SparkSource(SqlSource):
    def __init__(self, frame: Any) -> None:
        if frame.isStreaming:
            raise DataError("A streaming DataFrame has no end. Analyze a snapshot of it.")
        self.frame, self.session = frame, frame.sparkSession
        self.kinds = {f.name: _KINDS.get(f.dataType.typeName(), "other") for f in frame.schema}
        self.views: list[TableSql] = []

    def table(self, request: Request) -> TableSql:
        require_columns(request, TableSql(SPARK, None, self.kinds), "The DataFrame")
        names = needed_columns(request)
        numbered = key_of(request) is None and bool(request.covariates)
        for view in self.views:
            if view.kinds.keys() >= set(names) and (view.position is not None or not numbered):
                return view
        self.views.append(self._view(names, numbered))
        return self.views[-1]

    def _view(self, names: Sequence[str], numbered: bool) -> TableSql:
        name = f"optvr_{uuid.uuid4().hex}"
        columns = [SPARK.render(exp.to_identifier(column, quoted=True)) for column in names]
        # Even unused, this column matters: dropping a view of the bare frame would uncache it.
        extra = functions.monotonically_increasing_id() if numbered else functions.lit(0)
        with _spark_errors():
            frame = self.frame.select(*columns, extra.alias(name))
            # With no unit, a row's number decides its fold, and must not change between passes.
            (frame.localCheckpoint() if numbered else frame).createOrReplaceTempView(name)
        kinds = {column: self.kinds[column] for column in names}
        return TableSql(SPARK, SPARK.table(name), kinds, ref(name) if numbered else None)

    def fetch(self, query: exp.Select) -> Sequence[Mapping[str, Any]]:
        return list(self._arrow(query).to_pylist())

    def sample(self, scan: Scan, limit: int | None) -> Rows:
        query = sample_query(scan, self.table(scan.request), limit)
        return RowReader.of(scan).sample(self._arrow(query))

    def reduce(self, scan: Scan, reducer: Callable[[Rows], T]) -> Iterable[T]:
        query = rows_query(scan, self.table(scan.request))
        with _spark_errors():
            frame = self.session.sql(SPARK.render(query))
            if scan.request.cluster is not None:
                frame = frame.repartition("cluster_id").sortWithinPartitions("cluster_id")
            work = partial(_reduce_partition, RowReader.of(scan), reducer)
            done = frame.mapInArrow(work, "n long, result binary").collect()
        results = [pickle.loads(row.result) for row in done]
        for result in results:
            if isinstance(result, OptvrError):
                raise result
        if sum(row.n for row in done) != scan.units.sum():
            raise DataError(CHANGED)
        return results

    def _arrow(self, query: exp.Select) -> pa.Table:
        with _spark_errors():
            return self.session.sql(SPARK.render(query)).toArrow()

    def close(self) -> None:
        for view in self.views:
            with suppress(Exception):  # If the session is gone, so are its views.
                self.session.catalog.dropTempView(view.source.name)


def _reduce_partition(
    reader: RowReader, reducer: Callable[[Rows], Any], pieces: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Runs on a worker. An error of ours goes back whole, not as the text of a traceback."""
    try:
        for rows in reader.batches(pieces):
            yield _packed(len(rows.cell), reducer(rows))
    except OptvrError as error:
        yield _packed(0, error)


def _packed(rows: int, result: Any) -> pa.RecordBatch:
    return pa.RecordBatch.from_pydict({"n": [rows], "result": [pickle.dumps(result)]})


@contextmanager
def _spark_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Spark, Py4J, gRPC and sockets each raise their own.
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        if "No module named 'optvr'" in str(error):
            raise DataError(
                "Spark's workers cannot import optvr. Install it there, or pass learner='linear', "
                "which needs no Python on the workers."
            ) from None
        raise DataError(f"Spark stopped, so there is no result: {_reason(error)}.") from error


def _reason(error: Exception) -> str:
    """The innermost cause, which Spark puts last."""
    lines = str(error).strip().splitlines() or [""]
    causes = [line.removeprefix("Caused by: ") for line in lines if line.startswith("Caused by: ")]
    if not isinstance(error, PySparkException) and len(lines) > 1:
        causes.insert(0, lines[1].removeprefix(": "))
    return causes[-1][:400].rstrip(".") if causes else first_line(error)
