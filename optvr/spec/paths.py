"""From the paths that a user gives to the spec files behind them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from optvr.core.addresses import is_address
from optvr.core.errors import Diagnostic, Span, SpecPathError
from optvr.spec.problems import nearest, suggest

BUILTIN = "builtin"
_YAML = (".yaml", ".yml")


@dataclass(frozen=True)
class SpecFile:
    path: Path
    shown: str  # its name in messages

    @property
    def is_python(self) -> bool:
        return self.path.suffix.lower() == ".py"


def find_specs(given: str | os.PathLike[str], python: bool = False) -> list[SpecFile]:
    """A file itself, or a folder's YAML files at any depth; with `python`, its .py files too."""
    text = os.fspath(given)
    if is_address(text):
        raise no_specs("(an address)", "This is a database's address, where a spec's path belongs.")
    path = Path(text).expanduser()
    if text and path.is_dir():
        suffixes = (*_YAML, ".py") if python else _YAML
        if found := [SpecFile(file, file.as_posix()) for file in _walk(path, suffixes)]:
            return found
        skipped = any(True for _ in _walk(path, (".py",)))
        hint = "Python specs run as code, so name each one, or pass --python." if skipped else None
        raise no_specs(text, "This folder holds no .yaml or .yml file.", hint)
    if text and path.exists():
        return [SpecFile(path, path.as_posix())]
    if text.partition(":")[0] == BUILTIN:
        return _shipped(text)
    siblings = (
        os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
    )
    hint = suggest(path.name, siblings, "files") if nearest(path.name, siblings) else None
    raise no_specs(text, "There is no such file or folder.", hint)


def _walk(folder: Path, suffixes: tuple[str, ...]) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        raise no_specs(str(error.filename), f"The folder cannot be read: {error.strerror}.")

    seen = set()
    for root, folders, files in os.walk(folder, onerror=unreadable, followlinks=True):
        seen.add(os.path.realpath(root))
        fresh = (name for name in folders if os.path.realpath(Path(root, name)) not in seen)
        folders[:] = sorted(name for name in fresh if not name.startswith((".", "__")))
        for name in sorted(files):
            helper = name.startswith("_") and name.endswith(".py")
            if name.lower().endswith(suffixes) and not name.startswith(".") and not helper:
                yield Path(root, name)


def _shipped(text: str) -> list[SpecFile]:
    package = Path(__file__).resolve().parents[1]
    folder = package / "metric_specs"  # where the wheel has them
    folder = folder if folder.is_dir() else package.parent / "metric_specs"
    files = {path.stem: path for path in _walk(folder, _YAML)}
    name = text.partition(":")[2]
    if name and name not in files:
        raise no_specs(text, "No shipped spec has this name.", suggest(name, files, "names"))
    return [SpecFile(files[stem], f"{BUILTIN}:{stem}") for stem in ([name] if name else files)]


def no_specs(shown: str, message: str, hint: str | None = None) -> SpecPathError:
    return SpecPathError.of([Diagnostic("no-specs", message, Span(shown or "''"), hint)])
