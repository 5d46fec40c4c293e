"""What marks a table as saved moments. It is kept apart so that a look imports no SQL."""

from collections.abc import Iterable
from pathlib import Path

from optvr.readers.paths import is_parquet, parquet_footer
from optvr.readers.storage import load_bytes

FORMAT_COLUMN = "optvr_format"
FORMAT_VERSION = 2


def has_format_column(names: Iterable[object]) -> bool:
    return any(isinstance(name, str) and name.lower() == FORMAT_COLUMN for name in names)


def is_saved_file(path: Path) -> bool:
    if is_parquet(path):
        footer = parquet_footer(path)
        return footer is not None and has_format_column(footer.schema.names)
    start, _ = load_bytes(path, 1 << 18)
    return FORMAT_COLUMN.encode() in start.replace(b"\0", b"").lower()
