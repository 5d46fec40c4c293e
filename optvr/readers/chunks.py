"""A file of any size as a series of frames, each read by the reader that small files get.

A big CSV file is cut between rows, and every part is given the file's header. So it is decoded,
checked and typed by the same rules whatever its size, and DuckDB never has to guess at it.
"""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from optvr.core.errors import DataError
from optvr.readers.dialect import sniff
from optvr.readers.paths import is_delimited
from optvr.readers.read import read_table

CHUNK_BYTES = 1 << 25

_OPENERS: Mapping[str | None, Any] = {
    None: lambda path: path.open("rb"),
    "gzip": gzip.open,
    "bz2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda path: pa.input_stream(path, compression="zstd"),
}
_ROWS_TO_STEP_BACK = 1000


def read_chunks(
    path: Path,
    scratch: Path,
    columns: Sequence[str],
    labels: Sequence[str],
    options: Mapping[str, Any],
) -> Iterator[pd.DataFrame]:
    """The file's rows in order. Each frame's index holds their lines in the whole file."""
    for part, skipped, settings in _parts(path, scratch, columns, options):
        try:
            frame = read_table(part, columns=columns, labels=labels, options=settings)
        except DataError as error:
            if str(error).endswith("but no rows."):
                continue  # Spark and Hive write such parts.
            raise _relocated(error, part, path, skipped) from None
        frame.index += skipped
        yield frame


def _relocated(error: DataError, part: Path, path: Path, skipped: int) -> DataError:
    message = str(error).replace(str(part), str(path))
    line = rf"(?<={re.escape(str(path))}, line )\d+"
    return DataError(re.sub(line, lambda found: str(int(found[0]) + skipped), message))


def _parts(
    path: Path, scratch: Path, columns: Sequence[str], options: Mapping[str, Any]
) -> Iterator[tuple[Path, int, Mapping[str, Any]]]:
    """Files that can be read whole, each with the number of lines left out, and its options."""
    dialect = sniff(path, columns, options) if is_delimited(path) else None
    if dialect is None or dialect.compression not in _OPENERS:
        yield path, 0, options
        return
    # Latin-1 passes any bytes through as they are, and leaves the decoding to the reader.
    wide = dialect.encoding.startswith(("utf-16", "utf-32"))
    read_as, write_as = (dialect.encoding, "utf-8") if wide else ("latin-1", "latin-1")
    settings = {**options, "delimiter": dialect.delimiter, "header_line": dialect.header_line}
    settings |= {"encoding": "utf-8"} if wide else {}
    above_footer = settings | ({"skip_footer": 0} if options.get("skip_footer") else {})
    skipped = 0
    try:
        with io.TextIOWrapper(_OPENERS[dialect.compression](path), read_as) as text:
            head = "".join(text.readline() for _ in range(dialect.first_data_line - 1))
            for body, following in pairwise(chain(_bodies(text), [None])):
                assert body is not None
                scratch.write_bytes((head + body).encode(write_as))
                yield scratch, skipped, settings if following is None else above_footer
                skipped += body.count("\n")
    except (OSError, EOFError, UnicodeError, zlib.error, lzma.LZMAError) as error:
        raise DataError(
            f"{path} is cut short or damaged ({error}). Export or download it again."
        ) from None


def _bodies(text: io.TextIOWrapper) -> Iterator[str]:
    """Runs of whole rows. The last is never a sliver, so that a footer stays in one piece."""
    held = text.read(CHUNK_BYTES)
    while len(more := text.read(CHUNK_BYTES)) == CHUNK_BYTES:
        cut = _last_row_end(held)
        yield held[:cut]
        held = held[cut:] + more
    yield held + more


def _last_row_end(text: str) -> int:
    """Just after the last line end outside quotes; failing that, the last line end of all."""
    cut = last = text.rfind("\n") + 1
    quotes = text.count('"', 0, cut)
    for _ in range(_ROWS_TO_STEP_BACK):
        if quotes % 2 == 0:
            return cut or last
        earlier = text.rfind("\n", 0, cut - 1) + 1
        quotes -= text.count('"', earlier, cut)
        cut = earlier
    return last
