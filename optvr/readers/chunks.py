"""A big CSV file cut between rows into parts, each of which is given the file's header.

Every part then goes through the reader of small files, so the rules do not depend on the size.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path
from typing import NamedTuple

from optvr.core.read_options import ReadOptions
from optvr.readers.dialect import SAMPLE_BYTES, decode, find_dialect
from optvr.readers.storage import load_bytes, open_bytes

CHUNK_BYTES = 1 << 25

_ROWS_TO_STEP_BACK = 1000


class Part(NamedTuple):
    """A header and some rows, with the number of the file's lines that lay between the two."""

    data: bytes
    lines_left_out: int
    options: ReadOptions
    is_last: bool


def split_text(path: Path, columns: Sequence[str], options: ReadOptions) -> Iterator[Part]:
    start, _ = load_bytes(path, SAMPLE_BYTES)
    sample = decode(start, str(path), options.encoding, whole=len(start) < SAMPLE_BYTES)
    dialect = find_dialect(sample, str(path), columns, options)
    last = replace(options, delimiter=dialect.delimiter, header_line=dialect.header_line)
    # Latin-1 passes any bytes through as they are, and leaves the decoding to the reader.
    read_as = write_as = "latin-1"
    if sample.encoding != "utf-8" and not sample.guessed:
        read_as, write_as, last = sample.encoding, "utf-8", replace(last, encoding="utf-8")
    others, left_out = replace(last, skip_footer=None), 0
    with open_bytes(path) as (stream, _), io.TextIOWrapper(stream, read_as) as text:
        head = "".join(text.readline() for _ in range(dialect.first_data_line - 1))
        for body, following in pairwise(chain(_bodies(text), [""])):
            data = (head + body).encode(write_as)
            yield Part(data, left_out, others if following else last, not following)
            left_out += body.count("\n")


def _bodies(text: io.TextIOWrapper) -> Iterator[str]:
    """Runs of whole rows. The last is never a sliver, so that a footer stays in one piece."""
    held = text.read(CHUNK_BYTES)
    while len(more := text.read(CHUNK_BYTES)) == CHUNK_BYTES:
        cut = _last_row_end(held)
        if cut:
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
