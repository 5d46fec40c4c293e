"""From a path to its bytes, whatever compressed them, and the format that those bytes are in."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path

import pyarrow as pa

from optvr.core.errors import DataError

_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9]1AY&SY"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd"),
    "zip": re.compile(rb"PK\x03\x04"),
}
_FORMATS = {b"PAR1": "parquet", b"ARROW1": "arrow", b"PK\x03\x04": "xlsx"}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook",
    b"%PDF": "a PDF document",
    b"SQLite format": "an SQLite database",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
    b"version https://git-lfs": "a Git LFS pointer to a file that was not fetched",
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def load_bytes(path: Path, limit: int = -1) -> tuple[bytes, str | None]:
    """The file's decompressed bytes, or the first `limit` of them, and its compression."""
    try:
        with path.open("rb") as file:
            # A pipe cannot be rewound after a look at its first bytes.
            return _decompress(file if file.seekable() else io.BytesIO(file.read()), path, limit)
    except FileNotFoundError:
        raise DataError(f"{path}: no such file.") from None
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror or error}.") from None


def binary_format(data: bytes, source: str) -> str | None:
    """The format that the first bytes announce, or None for text."""
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise DataError(f"{source} is {what}. Save the table as CSV, Parquet or xlsx.")
    return next((name for magic, name in _FORMATS.items() if data.startswith(magic)), None)


def _decompress(file: io.BufferedIOBase, path: Path, limit: int) -> tuple[bytes, str | None]:
    start = file.read(16)
    file.seek(0)
    kind = next((name for name, magic in _COMPRESSIONS.items() if magic.match(start)), None)
    if kind is None:
        return file.read(limit), None
    try:
        if kind == "zip":
            return _unzip(file, path, limit)
        if kind == "zstd":
            return pa.CompressedInputStream(file, kind).read(None if limit < 0 else limit), kind
        with {"gzip": gzip, "bz2": bz2, "xz": lzma}[kind].open(file) as stream:
            return stream.read(limit), kind
    except _DAMAGE as error:
        raise DataError(
            f"{path} is cut short or damaged ({kind}: {error}). Export or download it again."
        ) from None


def _unzip(file: io.BufferedIOBase, path: Path, limit: int) -> tuple[bytes, str | None]:
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if "[Content_Types].xml" in names:
            file.seek(0)
            return file.read(limit), None
        if "content.xml" in names:
            raise DataError(f"{path} is an OpenDocument file. Save the table as CSV or xlsx.")
        if len(names) != 1:
            raise DataError(f"{path} holds {len(names)} files. Unpack it and name the table.")
        with archive.open(names[0]) as member:
            return member.read(limit), "zip"
