"""The other fit commands with their defaults: time and peak memory."""

import tempfile
from pathlib import Path

import numpy as np

from tests.scans import save_scan, shells, simulated

from .brain import SIZES, measured
from .timing import tiled, voxels_of


def _measure(program, gtab, voxels, count):
    """Half of the image is inside the mask. Noise keeps gzip from finding the tiles."""
    rng = np.random.default_rng(0)
    mask = np.zeros((2 * count // 4000, 80, 50), dtype=bool)
    mask[:, 20:60] = True
    data = np.zeros((*mask.shape, voxels.shape[1]), np.float32)
    data[mask] = tiled(voxels, count) * (
        1 + 1e-3 * rng.standard_normal((count, data.shape[3]), "f4")
    )
    with tempfile.TemporaryDirectory() as name:
        return measured(program, save_scan(Path(name), data, gtab, mask))


def qti_command(n):
    yield _measure("dipy_fit_qti_iwlls", *voxels_of("liquid_crystal"), n)


def bayesian_command(n):
    gtab = shells((250, 1150, 2000), (60, 60, 60), 6)
    yield _measure(
        "dipy_fit_dki_fwe", *simulated("dki_fwe", 5000, snr=20, gtab=gtab)[:2], n
    )


SECTIONS = dict.fromkeys((qti_command, bayesian_command), SIZES)
