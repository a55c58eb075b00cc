"""The manual's Python samples, its commands' options, and the examples' quick mode."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

from dipy_design.workflows._arguments import parse
from tests.workflows.conftest import FLOWS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))]


def blocks(page, language):
    return re.findall(
        f"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIPY_DESIGN_QUICK", "1")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.name
)
def test_samples_run(page):
    exec(
        compile("\n".join(blocks(page, "python")), page.name, "exec"),
        {"__name__": __name__},
    )


def test_commands_parse():
    text = "\n".join(block for page in PAGES for block in blocks(page, "bash"))
    lines = re.findall(r"\bdipy_(?:design|fit)_.*", text.replace("\\\n", " "))
    for line in lines:
        name, *words = shlex.split(line, comments=True)
        parse(FLOWS[name], words)
    assert {line.split()[0] for line in lines} == set(FLOWS)


@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("doc/examples/*.py")), ids=lambda p: p.name
)
def test_examples_run(script, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)
