"""A big CSV file cut between rows into parts, each of which is given the file's header.

Every part then goes through the reader of small files, so the rules do not depend on the size.
"""

import codecs
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from pathlib import Path
from typing import IO, NamedTuple

from optvr.core.read_options import ReadOptions
from optvr.readers.dialect import (
    SAMPLE_BYTES,
    count_line_ends,
    decode,
    find_dialect,
    line_start,
    plain_line_ends,
)
from optvr.readers.storage import load_bytes, open_bytes

CHUNK_BYTES = 1 << 24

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
    is_recoded = sample.encoding != "utf-8" and not sample.guessed
    last = replace(last, encoding="utf-8") if is_recoded else last
    others, head, left_out = replace(last, skip_footer=None), None, 0
    with open_bytes(path) as (stream, _):
        blocks = _blocks(stream, sample.encoding if is_recoded else None)
        for body, following in pairwise(chain(_bodies(blocks), [b""])):
            if head is None:
                head, data = body[: line_start(body, dialect.first_data_line)], body
            else:
                data = head + body
            yield Part(data, left_out, others if following else last, not following)
            left_out += count_line_ends(data, len(head), len(data))


def _blocks(stream: IO[bytes], encoding: str | None) -> Iterator[bytes]:
    """With plain line ends. Unless an `encoding` is given, the decoding is left to the reader."""
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None

    def read(size: int) -> bytes:
        data = stream.read(size)
        if decoder is None:
            return data
        return decoder.decode(data, not data).encode() or (data and read(size))

    while block := read(CHUNK_BYTES):
        while block.endswith(b"\r") and (more := read(4)):
            block += more
        yield plain_line_ends(block)


def _bodies(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Runs of whole rows. The last is never a sliver, so that a footer stays in one piece."""
    held, more = next(blocks, b""), next(blocks, b"")
    for following in blocks:
        if cut := _last_row_end(held):
            yield held[:cut]
        held, more = held[cut:] + more, following
    yield held + more


def _last_row_end(text: bytes) -> int:
    """Just after the last line end outside quotes; failing that, the last line end of all."""
    cut = last = text.rfind(b"\n") + 1
    quotes = text.count(b'"', 0, cut) if b'"' in text else 0
    for _ in range(_ROWS_TO_STEP_BACK):
        if quotes % 2 == 0:
            return cut or last
        earlier = text.rfind(b"\n", 0, cut - 1) + 1
        quotes -= text.count(b'"', earlier, cut)
        cut = earlier
    return last
