"""Output files: whole or not at all, and never in place of an input."""

import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from optvr.core.addresses import is_address
from optvr.core.errors import DataError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike]) -> Path:
    """The file that writing to `path` would change, once links are followed, if it may be."""
    if is_address(path):
        raise DataError("Cannot write to an address. Name a file.")
    given = Path(path).expanduser()
    if _is_stream(given):
        return given
    target = Path(os.path.realpath(given))
    if target.is_dir() or str(path).endswith(("/", os.sep)):
        raise DataError(f"Cannot write {path}: it is a folder. Name a file.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {path}: there is no folder {target.parent}.")
    if target.exists():
        for source in map(Path, inputs):
            if source.exists() and target.samefile(source):
                raise DataError(
                    f"Cannot write {path}: it is the input {source}. Name another file."
                )
    if not all(os.access(place, os.W_OK) for place in (target.parent, target) if place.exists()):
        raise DataError(f"Cannot write {path}: permission denied.")
    return target


def write_output(path: PathLike, content: str | bytes, inputs: Iterable[PathLike] = ()) -> None:
    target = check_output(path, inputs)
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        if _is_stream(target):
            with target.open("ab") as stream:
                stream.write(data)
        else:
            _replace(target, data)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from None


def _is_stream(path: Path) -> bool:
    """Whether this is a pipe, a device or an open descriptor, which must not be replaced."""
    descriptor = str(path).startswith(("/dev/std", "/dev/fd/"))
    return descriptor or path.is_fifo() or path.is_char_device()


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".optvr-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
