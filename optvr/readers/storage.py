"""From a path to its bytes, whatever compressed them, and the format that those bytes are in."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import pyarrow as pa

from optvr.core.errors import DataError

_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9]1AY&SY"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd"),
    "zip": re.compile(rb"PK\x03\x04"),
}
_FORMATS = {
    "parquet": re.compile(rb"PAR1"),
    "arrow": re.compile(rb"ARROW1"),
    "xlsx": re.compile(rb"PK\x03\x04"),
    # Before Stata 13, a file starts with its version, its byte order and its type.
    "stata": re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database, which must be given alone and uncompressed",
    b"$FL2": "an SPSS file",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
}
_DAMAGE = (EOFError, RuntimeError, UnicodeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def load_bytes(path: Path, limit: int | None = None) -> tuple[bytes, str | None]:
    """The file's decompressed bytes, or the first `limit` of them, and its compression."""
    with open_bytes(path) as (stream, compression):
        return stream.read(limit), compression  # type: ignore[arg-type]


@contextmanager
def open_bytes(path: Path) -> Iterator[tuple[IO[bytes], str | None]]:
    """A stream of the file's decompressed bytes, and its compression."""
    with ExitStack() as stack:
        try:
            file: IO[bytes] = stack.enter_context(path.open("rb"))
        except FileNotFoundError:
            raise DataError(f"{path}: no such file.") from None
        except OSError as error:
            raise DataError(f"{path} cannot be read: {error.strerror or error}.") from None
        try:
            # A pipe cannot be rewound after a look at its first bytes.
            yield _decompressed(file if file.seekable() else io.BytesIO(file.read()), path)
        except (OSError, *_DAMAGE) as error:
            raise DataError(
                f"{path} is cut short or damaged ({error}). Export or download it again."
            ) from None


def binary_format(data: bytes, source: str) -> str | None:
    """The format that the first bytes announce, or None for text."""
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise DataError(f"{source} is {what}. Save the table as CSV, Parquet or xlsx.")
    return next((name for name, magic in _FORMATS.items() if magic.match(data)), None)


def _decompressed(file: IO[bytes], path: Path) -> tuple[IO[bytes], str | None]:
    start = file.read(16)
    file.seek(0)
    kind = next((name for name, magic in _COMPRESSIONS.items() if magic.match(start)), None)
    if kind is None:
        return file, None
    if kind == "zip":
        return _unzipped(file, path)
    if kind == "zstd":
        return pa.CompressedInputStream(file, kind), kind
    return {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(file), kind


def _unzipped(file: IO[bytes], path: Path) -> tuple[IO[bytes], str | None]:
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
    if "[Content_Types].xml" in names:
        file.seek(0)
        return file, None
    if "content.xml" in names:
        raise DataError(f"{path} is an OpenDocument file. Save the table as CSV or xlsx.")
    if len(names) != 1:
        raise DataError(f"{path} holds {len(names)} files. Unpack it and name the table.")
    return archive.open(names[0]), "zip"
