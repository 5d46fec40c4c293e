"""Addresses of databases, which may hold a password that no message or output may repeat."""

import os
import re

_SECRET = r"[\w.-]*(?:password|passwd|pwd|secret|token)[\w.-]*"
# `Path` turns the two slashes of a URL into one, and on Windows into a backslash.
_URL = r"(?:jdbc:|odbc:)[\w:+.-]+[:@]|[a-z][a-z0-9+_.-]+:[/\\]"
_KEYWORDS = rf"(?:host|hostaddr|port|dbname|user|service|server|driver|dsn|uid|{_SECRET})\s*="
_LOGIN = r"[^\s:/\\@]{2,}:\S*@"
_ADDRESS = re.compile(rf"(?i)\s*(?:{_URL}|{_LOGIN})|(?:.*[\s;?&])?{_KEYWORDS}", re.DOTALL)
_EMBEDDED = re.compile(rf"(?i)(?:{_URL})[/\\]?[^\s:@]*:.*@|{_SECRET}\s*=", re.DOTALL)

# A password may hold any character, so these take too much rather than too little.
_PASSWORDS = (
    re.compile(r"(?i)((?:[a-z0-9]:[/\\]{1,2}|(?<![^\s'\"`(\[]))[\w.%+@-]*:)(?![/\\\s])[^\n]*(?=@)"),
    re.compile(r"(?i)(jdbc:oracle:\w+:[^/\s]+/)[^\n]*(?=@)"),
    re.compile(rf"(?i)(\b{_SECRET}\s*=\s*)[^\n]*"),
)


def is_address(name: str | os.PathLike[str]) -> bool:
    """Whether this is a URL or a connection string, and not a file that exists or might."""
    text = os.fspath(name)
    if not (_ADDRESS.match(text) or _EMBEDDED.search(text)):
        return False
    # A partition of a table, as in host=web1/*.parquet, looks like a connection string.
    return not (os.path.exists(text) or os.path.isdir(re.split(r"[/\\]", text)[0]))


def redact(text: str) -> str:
    """The text, with whatever may be the password of an address masked."""
    for pattern in _PASSWORDS:
        text = pattern.sub(r"\1***", text)
    return text
