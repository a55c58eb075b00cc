import json
from pathlib import Path
from typing import NamedTuple

import pytest

from dipy_design import workflows
from dipy_design.workflows._cli import main
from tests.scans import save_scan, simulated

FLOWS = {getattr(workflows, name).command: name for name in workflows.__all__}


class Run(NamedTuple):
    status: int
    out: str
    err: str
    folder: Path

    @property
    def report(self):
        return json.loads((self.folder / "report.json").read_text())


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in a new working folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(name, *words, out="out", status=0):
        try:
            code = main(
                FLOWS[name], [*map(str, words), *["--out_dir", out] * bool(out)]
            )
        except SystemExit as stop:
            code = stop.code
        result = Run(code, *capsys.readouterr(), Path(out or ""))
        assert code == status, result.err
        return result

    return run


@pytest.fixture
def refused(command):
    """Check that a command gives one line with `cause`, and leaves nothing."""

    def run(cause, name, *words, status=1):
        result = command(name, *words, out="refused", status=status)
        assert result.err.count("\n") == 1 and result.err.startswith("error: ")
        assert cause in result.err
        assert not result.folder.exists()

    return run


@pytest.fixture(scope="session")
def scans(tmp_path_factory):
    """The four files of a small simulated scan for each model."""
    folder, found = tmp_path_factory.mktemp("scans [é]"), {}
    for model in ("dki", "qti", "dki_fwe"):
        gtab, data, _ = simulated(model, 216, snr=40)
        found[model] = save_scan(folder / model, data.reshape(6, 6, 6, -1), gtab)
    return found
