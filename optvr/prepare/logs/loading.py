"""Bringing a table of units from its engine into memory, where it is reduced more quickly."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optvr.backends.memory.table import TypedTable
from optvr.backends.sql.dialect import ref, select
from optvr.backends.sql.events import OWNER, VALUE
from optvr.backends.sql.source import SqlSource
from optvr.readers.frame import Events, to_arrow

_MOST_VALUES = 50_000_000  # with the engine's own memory, about 3 GB in all


def fits_in_memory(source: SqlSource, units: int) -> bool:
    """Rows never leave an engine that is not in this process unasked."""
    values = units * len(source.request.columns)
    for events in source.events.values() if source.is_local else ():
        values += (
            4 * source.fetch(select({"n": source.dialect.fill("COUNT(*)")}, events.copy()))[0]["n"]
        )
    return source.is_local and values <= _MOST_VALUES


def load(source: SqlSource) -> TypedTable:
    frame, unit, events = source.frame(), str(source.request.unit), {}
    ids = to_arrow(frame.columns[unit]).combine_chunks()
    for name, table in source.events.items():
        found = source.arrow(select({OWNER: ref(OWNER), VALUE: ref(VALUE)}, table.copy()))
        owners, values = (pa.table(found)[key] for key in (OWNER, VALUE))
        rows = pc.index_in(owners.cast(ids.type), ids).fill_null(-1).to_numpy()
        events[name] = Events(rows[rows >= 0], np.asarray(values, np.float64)[rows >= 0])
    index = pd.Index(ids.to_pandas(), name=unit)
    frame = replace(frame, index=index, place=lambda row: f"the unit {index[row]}", events=events)
    return TypedTable(frame, source.request.measures)
