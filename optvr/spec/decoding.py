"""A spec file's bytes to clean text, however an editor saved it."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from optvr.core.errors import Diagnostic, Span, SpecPathError
from optvr.spec import limits
from optvr.spec.located import Source
from optvr.spec.problems import problem

_MARKS = (  # UTF-32 first: its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINE_ENDS = re.compile("\r\r?\n|[\r\x85\u2028\u2029]")
_ODD_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\u00ad]|[\x00\x1a]+\\Z")
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ufffe\uffff]")


def read_source(path: Path, shown: str) -> Source:
    """`shown` is the file's name in messages."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        message = f"The file cannot be read: {error.strerror}."
        raise SpecPathError.of([Diagnostic("no-specs", message, Span(shown))]) from None
    if len(data) > limits.FILE_BYTES:
        message = f"A spec file has at most {limits.FILE_BYTES:,} bytes."
        raise problem("limit-exceeded", message, Span(shown), "Split it into several files.")
    text = _LINE_ENDS.sub("\n", _decode(data, shown))
    source = Source(shown, _INVISIBLE.sub("", _ODD_SPACES.sub(" ", text)))
    if control := _CONTROL.search(source.text):
        message = f"The file holds the control character {control[0]!r}, so it is not plain text."
        raise problem(
            "invalid-encoding", message, source.span(*control.span()), "Save it as UTF-8."
        )
    return source


def _decode(data: bytes, shown: str) -> str:
    encoding = _encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        # Which legacy code page it is cannot be told, and a wrong guess would change a name.
        start = len(data[: error.start].decode(encoding, "replace"))
        span = Source(shown, data.decode(encoding, "replace")).span(start, start + 1)
        message = (
            f"The byte 0x{data[error.start]:02X} is not valid {encoding.upper()}. "
            "The file may be in a legacy code page, such as Windows-1252."
        )
        raise problem("invalid-encoding", message, span, "Save it as UTF-8.") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in data[:4])  # as YAML prescribes: it starts in ASCII
    patterns: dict[tuple[bool, ...], str] = {
        (True, True, True, False): "utf-32-be",
        (False, True, True, True): "utf-32-le",
        (True, False, True, False): "utf-16-be",
        (False, True, False, True): "utf-16-le",
    }
    return patterns.get(zeros, "utf-8")
