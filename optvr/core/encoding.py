"""What a file's bytes show of their encoding. Spec files and tables follow the same rules."""

import codecs
import string

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CP1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark names, if there is one."""
    return next((name for mark, name in _MARKS if data.startswith(mark)), None)


def unmarked_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 with no mark, told by the zero bytes that they put in ASCII characters."""
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        start = data[:4].decode(name, "replace")
        if start and set(start) <= set(string.printable):
            return name
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 3 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 3 > odd.count(0):
        return "utf-16-be"
    return None


def is_damaged_utf8(data: bytes) -> bool:
    """For bytes that are not valid UTF-8: whether most of their non-ASCII characters are.

    Text in a code page forms a valid UTF-8 sequence only by rare chance.
    """
    text = data.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def decode_cp1252(data: bytes) -> str:
    """Windows-1252, with its five undefined bytes read as the C1 controls of the same numbers.

    Distinct bytes thus stay distinct, even if the file is really in another code page.
    """
    return codecs.charmap_decode(data, "strict", _CP1252)[0]
