"""What marks a table as saved moments. Kept apart so that looking for it imports nothing."""

from __future__ import annotations

from collections.abc import Iterable

FORMAT_COLUMN = "optvr_format"
FORMAT_VERSION = 1


def has_format_column(names: Iterable[object]) -> bool:
    return any(isinstance(name, str) and name.lower() == FORMAT_COLUMN for name in names)
