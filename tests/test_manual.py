"""The manual's Python samples, its commands' options, and the examples' quick mode."""

import json
import re
import runpy
import shlex
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_design.workflows._arguments import parse
from dipy_design.workflows._cli import main
from tests.workflows.conftest import FLOWS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("doc/*.md"))]
TUTORIAL = ROOT / "doc/tutorial.md"


def blocks(page, language):
    return re.findall(
        f"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S
    )


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DIPY_DESIGN_QUICK", "1")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if blocks(page, "python") and page != TUTORIAL],
    ids=lambda p: p.name,
)
def test_samples_run(page):
    exec(
        compile("\n".join(blocks(page, "python")), page.name, "exec"),
        {"__name__": __name__},
    )


def test_the_tutorial_goes_round_the_loop(tmp_path, monkeypatch):
    (tmp_path / "doc").symlink_to(ROOT / "doc")
    (tmp_path / "tutorial").mkdir()
    monkeypatch.chdir("tutorial")
    for block in blocks(TUTORIAL, "bash"):
        name, *words = shlex.split(block.replace("\\\n", " "))
        if name == "python":
            monkeypatch.setattr(sys, "argv", words)
            runpy.run_path(words[0], run_name="__main__")
        else:
            assert main(FLOWS[name], words) == 0
    with pytest.warns(UserWarning, match="dropped out in 12 slices"):
        exec("\n".join(blocks(TUTORIAL, "python")), {})
    for name in ("mk.nii.gz", "status.nii.gz"):
        own, command = (
            nib.load(f"{x}/{name}").dataobj for x in ("python_maps", "maps")
        )
        assert np.array_equal(own, command)
    first, corrected, after = (
        json.loads(Path(folder, "report.json").read_text())
        for folder in ("first", "maps", "next")
    )
    assert len(first["warnings"]) == 4 and len(corrected["warnings"]) == 1
    assert "dropped out in 12 slices" in corrected["warnings"][0]
    assert after["snr"] == pytest.approx(30, rel=0.15)


def test_commands_parse():
    text = "\n".join(block for page in PAGES for block in blocks(page, "bash"))
    lines = re.findall(r"\bdipy_(?:design|fit)_.*", text.replace("\\\n", " "))
    for line in lines:
        name, *words = shlex.split(line, comments=True)
        if words != ["--version"]:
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
