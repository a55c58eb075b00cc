import shutil
from pathlib import Path

import pytest

from tests.scans import save_scan, simulated

#: The name of the folder above must not pass for a subject's.
ROOT = Path("sub-study [1]/qsiprep")


def folder_of(name):
    return Path(*(x for x in name.split("_") if x[:4] in ("sub-", "ses-")), "dwi")


def add_scan(name, model="dki", seed=0, side=4, space="ACPC"):
    """Write a scan; return the start of its files' paths."""
    gtab, data, _ = simulated(model, side**3, snr=40, seed=seed)
    plain = Path("plain", name)
    save_scan(plain, data.reshape(side, side, side, -1), gtab)
    start = ROOT / folder_of(name) / f"{name}_space-{space}_desc-"
    start.parent.mkdir(parents=True, exist_ok=True)
    for path in plain.iterdir():
        kind = "brain" if path.name.startswith("mask") else "preproc"
        shutil.copy(path, f"{start}{kind}_{path.name}")
    Path(f"{start}preproc_dwi.json").write_text('{"EchoTime": 0.08}')
    return str(start)


@pytest.fixture
def app(command):
    def run(level, *words, out="out", status=0):
        return command(
            "dipy_design_bids", ROOT, out, level, *words, out="", status=status
        )

    return run
