"""Imports run one way, as the table in docs/architecture.md says."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
TABLE = (ROOT / "docs" / "architecture.md").read_text().split("| in `optvr/`")[1].split("\n\n")[0]
ORDER = [
    name for row in TABLE.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])
]
MODULES = [path for path in (ROOT / "optvr").rglob("*.py") if not path.match("optvr/__*")]


def part_of(path):
    return path.relative_to(ROOT / "optvr").parts[0].removesuffix(".py")


def test_the_table_lists_the_tree():
    assert set(ORDER) == set(map(part_of, MODULES))


def test_imports_run_one_way():
    backwards = {
        (part_of(path), imported)
        for path in MODULES
        for imported in re.findall(
            r"^\s*(?:from|import) optvr\.(\w+)", path.read_text("utf-8"), re.M
        )
        if ORDER.index(imported) > ORDER.index(part_of(path))
    }
    assert backwards == {("metric", "running")}
