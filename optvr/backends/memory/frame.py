"""One view of pandas, polars and Arrow tables: named columns, none of them copied."""

from __future__ import annotations

import copy
import difflib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from optvr.core.errors import DataError

# A NumPy array (numbers, booleans or Python objects) or an Arrow array.
Values = Any

# The name of an arm column that optvr adds to data that has none.
ADDED_ARM = "(assigned arm)"


class Frame:
    """A table in memory. Knows how to name its rows in a message."""

    def __init__(self, data: Any) -> None:
        self.data = _table(data)
        self.is_pandas = isinstance(self.data, pd.DataFrame)
        names = self.data.column_names if isinstance(self.data, pa.Table) else self.data.columns
        self.own = self.names = [str(name) for name in names]
        self.rows = len(self.data)
        self.title = str(self.data.attrs.get("source", "")) if self.is_pandas else ""
        self._values: dict[str, Values] = {}

    def with_column(self, name: str, values: Values) -> Frame:
        """A view with one more column."""
        frame = copy.copy(self)
        frame.names, frame._values = [*self.names, name], {**self._values, name: values}
        return frame

    def take(self, rows: Any) -> Frame:
        """A copy with only the rows at these positions."""
        return Frame(self.data.take(rows) if hasattr(self.data, "take") else self.data[rows])

    def require(self, names: Iterable[str], user: str = "") -> None:
        """Raise unless each name belongs to exactly one column."""
        counts = Counter(self.names)
        for name in names:
            if counts[name] > 1:
                raise self.error(f"{counts[name]} columns are named `{name}`. Rename all but one.")
            if not counts[name]:
                raise self.error(f"There is no column `{name}`{user}. {self._instead(name)}")

    def _instead(self, name: str) -> str:
        folded = {other.strip().lower(): other for other in self.names}
        close = difflib.get_close_matches(name.strip().lower(), folded, n=1)
        shown = ", ".join(self.own[:30]) + (", ..." if len(self.own) > 30 else "")
        guess = f"Did you mean `{folded[close[0]]}`? " if close else ""
        return f"{guess}The columns are: {shown}."

    def values(self, name: str) -> Values:
        if name not in self._values:
            self.require([name])
            self._values[name] = self._fetch(self.names.index(name))
        return self._values[name]

    def _fetch(self, place: int) -> Values:
        if self.is_pandas:
            return _from_pandas(self.data.iloc[:, place])
        if isinstance(self.data, pa.Table):
            return _from_arrow(self.data.column(place))
        series = self.data.to_series(place)
        if str(series.dtype) == "Object":
            return series.to_numpy()
        return _from_arrow(pa.chunked_array([part.to_arrow() for part in series.get_chunks()]))

    def index(self, positions: Any) -> pd.Index:
        return self.data.index[positions] if self.is_pandas else pd.Index(positions)

    def locate(self, position: int) -> str:
        """A row as its owner knows it: `line 17` of a file, or `row 15` of a frame."""
        index = self.index([position])
        return f"{index.name if index.name in ('line', 'row') else 'row'} {index[0]}"

    def error(self, message: str) -> DataError:
        return DataError(f"{self.title}: {message}" if self.title else message)


def _table(data: Any) -> Any:
    if isinstance(data, pd.DataFrame | pa.Table):
        return data
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return data.collect() if hasattr(data, "collect") else data
    try:
        if isinstance(data, Mapping):
            return pd.DataFrame(data, copy=False)
        if hasattr(data, "__arrow_c_stream__"):
            return pa.table(data)
    except (ValueError, TypeError) as error:
        raise DataError(f"The data does not form a table: {error}") from None
    raise DataError(
        f"The data is a {type(data).__name__}. Give a pandas, polars or Arrow table, a path, a "
        "database connection with table=, or a Spark DataFrame."
    )


def _from_pandas(series: pd.Series) -> Values:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufO":
        return series.to_numpy()
    try:
        array = pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError):
        return series.to_numpy(dtype=object)
    if isinstance(array.type, pa.BaseExtensionType):
        return series.astype(str).mask(series.isna()).to_numpy(dtype=object)
    return _from_arrow(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def _from_arrow(array: pa.ChunkedArray) -> Values:
    plain = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    if plain and array.num_chunks == 1 and not array.null_count:
        return array.chunk(0).to_numpy()
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array
