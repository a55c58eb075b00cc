"""Clocks, inputs and the table that the benchmarks share."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tests.preprocess import phantoms
from tests.scans import real, simulated

DATA = Path(os.environ.get("DIPY_DESIGN_TEST_DATA", "missing"))
_BRAIN = "prisma_two_shell"
_MODELS = {"brain_block": "dki_fwe", "liquid_crystal": "qti"}


class Row(NamedTuple):
    """Seconds for each voxel or move, and how far our answer is from a check."""

    name: str
    #: With one thread and, unless it is serial, with two.
    ours: tuple[float, ...]
    peer: str
    theirs: float
    check: str
    error: float
    tolerance: float

    @property
    def right(self):
        return bool(self.error <= self.tolerance)

    def __str__(self):
        def both(values):
            return " / ".join(f"{float(f'{value:.3g}'):,g}" for value in values)

        ours = np.array(self.ours)
        cells = (
            *(self.name, both(1e6 * ours), self.peer, both([1e6 * self.theirs])),
            both(self.theirs / ours) if self.right else "WRONG",
            f"{self.check}: {self.error:.2g}",
        )
        return "| " + " | ".join(cells) + " |"


def on_threads(model, function, count, repeats=3):
    """The best time for each of `count` items, on one thread and on two."""
    found = []
    for threads in (1, 2):
        model.num_threads = threads
        found.append(timed(function, count, repeats)[1])
    return tuple(found)


def timed(function, count=1, repeats=3):
    """The result, and the best wall time for each of `count` items."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best / count


def voxels_of(name):
    """The table and masked voxels of a real scan, or else of a simulated one."""
    folder = DATA / name
    if folder.is_dir():
        scan = real(folder)
        return scan.gtab, scan.data[scan.mask].astype(np.float32)
    gtab, data, _ = simulated(_MODELS[name], 2000, snr=30)
    return gtab, data.astype(np.float32)


def whole_brain(n):
    """A table, an image and a mask of about `n` voxels: an ordinary scan, tiled.

    Noise keeps gzip from finding the tiles.
    """
    folder = DATA / _BRAIN
    if folder.is_dir():
        scan = real(folder)
        gtab, data, mask = scan.gtab, scan.data, scan.mask
    else:
        gtab, data = phantoms.scan("interleaved", snr=50, grid=(104, 104, 2))
        mask = np.broadcast_to(np.arange(104)[:, None, None] < 43, data.shape[:3])
    # In a head, the mask leaves out about a third of the slices.
    filled = max(round(n / mask.sum()), 1)
    repeats = round(filled * 36 / 23)
    data = np.tile(data.astype(np.float32), (1, 1, repeats, 1))
    mask = np.tile(mask, (1, 1, repeats))
    mask[:, :, 2 * filled :] = False
    rng, size = np.random.default_rng(0), 2e-3 * np.median(data[mask][:, 0])
    for plane in data:
        plane += size * rng.standard_normal(plane.shape, "f4")
    return gtab, np.abs(data, out=data), mask


def tiled(voxels, count):
    return np.resize(voxels, (count, voxels.shape[1]))


def sample(voxels, count):
    """Voxels that a peer fits as we do: DIPY clips what we leave out."""
    voxels = voxels[(voxels > 0).all(axis=1)].astype(float)
    return voxels[np.linspace(0, len(voxels) - 1, count).astype(int)]


def run(program, *words, check=True):
    """The wall time and peak memory (MB) of a command."""
    folder = os.environ.get("DIPY_DESIGN_BENCHMARK_BIN") or Path(sys.executable).parent
    ours = Path(folder, program)
    # A child's peak starts from its parent's, so a small process stands between.
    measure = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        f"subprocess.run(sys.argv[1:], check={check}, capture_output=True);"
        "print(time.perf_counter() - start,"
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    line = [sys.executable, "-c", measure, ours if ours.exists() else program, *words]
    return [*map(float, subprocess.check_output(list(map(str, line))).split())]
