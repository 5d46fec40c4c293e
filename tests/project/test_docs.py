"""The README and the manual: their examples run, and their links and codes are right."""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from optvr.cli import cli

ROOT = Path(__file__).parents[2]
DIAGNOSTICS = ROOT / "docs" / "diagnostics.md"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
UNFINISHED = ("undecided", "cancellation-undecided")  # A short time limit may give both.
CODES = dict(
    re.findall(r"^### (\S+)\n(.*?)(?=^##|\Z)", DIAGNOSTICS.read_text("utf-8"), re.M | re.S)
)


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)


def optvr(*arguments):
    return CliRunner().invoke(cli, arguments, catch_exceptions=False)


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    assert optvr("demo", "--save", str(folder / "shop")).exit_code == 0
    return folder


@pytest.mark.parametrize("page", [p for p in PAGES if p != DIAGNOSTICS], ids=lambda page: page.name)
def test_examples_run(page, shop, monkeypatch):
    monkeypatch.chdir(shop)
    namespace = {}
    for language, code in blocks(page.read_text("utf-8")):
        commands = []
        if language == "python":
            exec(code, namespace)
        elif language == "sh":
            commands = [shlex.split(line) for line in code.replace("\\\n", " ").splitlines()]
        elif language == "yaml" and "OPTVR_REPOSITORY" not in code:
            Path("example.yaml").write_text(code)
            commands = [["optvr", "check", "--strict", "example.yaml"]]
        for program, *arguments in commands:
            if program == "optvr":
                run = optvr(*arguments)
                assert run.exit_code == 0, run.output


def check(language, example, folder):
    """The exit status of a strict check, and the codes that it gives."""
    folder.mkdir()
    if language == "sh":
        script = f'optvr() {{ {shlex.quote(sys.executable)} -m optvr "$@"; }}\n{example.strip()}'
        run = subprocess.run(
            ["sh", "-c", script + " --format json"],
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(ROOT)},
            capture_output=True,
        )
        status = run.returncode
    else:
        path = folder / f"example.{'py' if language == 'python' else 'yaml'}"
        path.write_text(example)
        run = optvr("check", str(path), "--strict", "--format", "json")
        status = run.exit_code
    return status, {d["code"] for m in json.loads(run.stdout)["metrics"] for d in m["diagnostics"]}


@pytest.mark.parametrize(
    "code",  # An example in the shell starts a new Python for each command.
    [pytest.param(c, marks=[pytest.mark.slow] * ("```sh" in text)) for c, text in CODES.items()],
)
def test_each_code_has_a_bad_and_a_good_example(code, tmp_path):
    bad, good = blocks(CODES[code])
    status, codes = check(*bad, tmp_path / "bad")
    assert status == (2 if code == "no-specs" else 1)
    assert {code} <= codes <= {code, *(UNFINISHED if code in UNFINISHED else ())}
    assert check(*good, tmp_path / "good") == (0, set())


def test_every_code_is_listed():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "optvr").rglob("*.py"))
    raised = r'(?:problem|problems\.add|self\._note|Diagnostic|BuildError)\(\s*"([a-z-]+)"'
    assert set(re.findall(raised, source)) == set(CODES)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
