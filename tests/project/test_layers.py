"""Imports run one way, as the table in docs/architecture.md says, and never in a circle."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[2]
TABLE = (ROOT / "docs" / "architecture.md").read_text().split("| in `optvr/`")[1].split("\n\n")[0]
ORDER = [
    name for row in TABLE.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "optvr").rglob("*.py")
    if not path.match("optvr/__*")
}


def imports(path):
    """Every module that is imported, be it at the top, in a function or only for type checks."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("optvr."):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in MODULES else node.module


GRAPH = {name: set(imports(path)) for name, path in MODULES.items()}


def layer(module):
    return ORDER.index(module.split(".")[1])


def test_the_table_lists_the_tree():
    assert set(ORDER) == {name.split(".")[1] for name in MODULES}


def test_imports_run_down_the_table():
    assert [(a, b) for a, imported in GRAPH.items() for b in imported if layer(b) < layer(a)] == []


def test_no_modules_import_each_other():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(MODULES)
