"""The thread that inflates a command's image gives what plain reading gives."""

import gzip
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dipy_design.io import load_scan
from dipy_design.io.images import _read_ahead
from dipy_design.io.images._grids import keep_masked
from dipy_design.io.images._read_ahead import ReadAhead
from dipy_design.workflows import FitHotFlow, _cli
from tests.io.common import GRID, refused, write_fsl, write_image
from tests.scans import read_map, save_scan, simulated

DATA = np.random.default_rng(1).integers(500, 1000, (*GRID, 8), dtype=np.int16)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Blocks that end inside a voxel, and more of them than the queue holds."""
    monkeypatch.setattr(_read_ahead, "_BLOCK_BYTES", 27)
    monkeypatch.setattr(_read_ahead, "_MOST_BLOCKS", 3)


@pytest.fixture
def dwi(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_image(Path("dwi.nii.gz"), DATA)


def ended(thread):
    thread.join(10)
    return not thread.is_alive()


@pytest.mark.parametrize("end", [b"", b"\0" * 512, b"padded by an archiver"])
def test_the_reader_takes_its_blocks(tmp_path, dwi, end):
    content = gzip.decompress(dwi.read_bytes())
    members = content[:701], b"", content[701:]
    dwi.write_bytes(b"".join(map(gzip.compress, members)) + end)
    ahead = ReadAhead(str(dwi))
    for _ in range(2):  # the second reader starts afresh
        assert_array_equal(load_scan(ahead, *write_fsl(tmp_path)).data, DATA)
    ahead.close()
    assert ended(ahead.thread)


def test_a_second_thread_keeps_the_masks_voxels(tmp_path, dwi):
    mask = write_image(tmp_path / "mask.nii", (DATA[..., 0] > 700).astype("u1"))
    for masked in (True, False):
        with closing(ReadAhead(str(dwi))) as ahead:
            keep_masked(ahead, mask)
            ahead.masked.result()
            scan = load_scan(ahead, *write_fsl(tmp_path), mask, masked=masked)
        assert_array_equal(scan.data, DATA * (scan.mask[..., None] | (not masked)))


@pytest.mark.parametrize("fault", ["cut", "no trailer", "changed"])
def test_damage_is_refused(tmp_path, dwi, fault):
    raw = write_image(tmp_path / "a.nii", np.tile(DATA, (9, 9, 1, 1))).read_bytes()
    content = bytearray(gzip.compress(raw, 0))
    content[-50] ^= fault == "changed"
    dwi.write_bytes(content[: {"cut": -200, "no trailer": -3, "changed": None}[fault]])
    mask = write_image(tmp_path / "m.nii", np.tile(DATA[..., 0], (9, 9, 1)))
    with closing(ReadAhead(str(dwi))) as ahead, refused(dwi.absolute(), "damaged"):
        keep_masked(ahead, mask)
        load_scan(ahead, *write_fsl(tmp_path), mask, masked=True)


def test_a_thread_that_nobody_needs_ends(dwi):
    with closing(ReadAhead(str(dwi))) as ahead:
        pass
    assert ended(ahead.thread)


@pytest.mark.parametrize(
    ("words", "uses"),
    [
        ("dwi.nii.gz b v m --num_threads 12", True),
        ("dwi.nii.gz b v m --num_threads 1", False),
        ("dwi.nii.gz b v m --scheduler tcp://a", False),
        ("sub-*/dwi.nii.gz b v m", False),
        ("--force dwi.nii.gz b v m", False),
    ],
)
def test_when_a_command_uses_it(dwi, monkeypatch, words, uses):
    seen = []
    monkeypatch.setattr(
        FitHotFlow, "run", lambda self, **_: seen.append(self._read_ahead)
    )
    assert _cli.main("FitHotFlow", words.split()) == 0 and bool(seen[0]) == uses
    assert not uses or ended(seen[0].thread)


def test_an_installed_command_gives_the_same_maps_with_it(tmp_path):
    gtab, data, _ = simulated("dki", 6000, snr=30)
    mask = np.arange(6000).reshape(20, 20, 15) % 7 > 0
    scan = save_scan(tmp_path, data.reshape(20, 20, 15, -1), gtab, mask)
    command = Path(sys.executable).with_name("dipy_fit_dki_ais"), *scan, "--no_report"
    for n in "13":
        words = "--num_threads", n, "--out_dir", tmp_path / n
        subprocess.run([*command, *words], check=True, capture_output=True)
    for stem in ("dki_tensors", "status"):
        assert_array_equal(*(read_map(tmp_path / n, stem) for n in "13"))
    assert read_map(tmp_path / "3", "md")[mask].all()
