"""The site that `make docs` builds."""

import importlib.util
import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import optvr
from tests.engines.fixtures import unavailable

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.slow


@pytest.fixture
def project(tmp_path):
    """A copy of all that the site is built from."""
    if importlib.util.find_spec("mkdocstrings") is None:
        unavailable("mkdocs is not installed: it comes with the extra optvr[docs]")
    for name in ("docs", "metric_specs", "optvr"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("README.md", "CONTRIBUTING.md", "mkdocs.yml"):
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def build(project):
    command = [sys.executable, "-m", "mkdocs", "build"]
    return subprocess.run(command, cwd=project, capture_output=True, text=True)


def test_the_site_has_the_whole_api_and_a_search(project):
    run = build(project)
    assert run.returncode == 0, run.stderr
    site = project / "build" / "site"
    index = json.loads((site / "search" / "search_index.json").read_text("utf-8"))
    texts = {entry["location"]: entry["text"] for entry in index["docs"]}
    assert "CUPED" in texts[""]
    assert {f"api/#optvr.{name}" for name in optvr.__all__} <= set(texts)
    for keyword in inspect.signature(optvr.analyze).parameters:
        assert f"<code>{keyword}</code>" in texts["api/#optvr.analyze"]
    assert "always_valid" in texts["api/#optvr.Metric.estimate"]
    for page in site.rglob("*.html"):
        assert not re.findall(r'(?:<link[^>]*href|src)="(?:https?:)?//', page.read_text("utf-8"))


@pytest.mark.parametrize(
    ("page", "link"), [("README.md", "docs/absent.md"), ("docs/cli.md", "specs.md#absent")]
)
def test_a_broken_link_fails_the_build(project, page, link):
    with (project / page).open("a") as file:
        file.write(f"\n[A link]({link})\n")
    run = build(project)
    assert run.returncode != 0
    assert re.search(r"WARNING.*absent", run.stderr)
