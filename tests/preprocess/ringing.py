"""A slice with Gibbs ringing: drawn four times as fine, and truncated in k-space."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_erosion, generate_binary_structure

from dipy_design.reconst import AisDkiModel
from tests.scans import shells

SIZE, FINE = 64, 4
#: S0, MD in µm²/ms and MK of air, fluid, white and grey matter, and a lesion.
KINDS = np.array(
    [[0, 1, 0], [3.2, 3, 0], [1, 0.75, 1], [1.2, 0.85, 0.7], [1.3, 1.3, 0.3]]
)


class Phantom(NamedTuple):
    gtab: object
    data: np.ndarray
    mask: np.ndarray
    #: The voxels that hold one tissue, those of the lesion, and the true MK.
    tissue: np.ndarray
    lesion: np.ndarray
    mk: np.ndarray


def tissue_of(scan):
    """The mask, eroded in plane, where CAIS's MD is under 1.5e-3 mm²/s."""
    inner = binary_erosion(scan.mask, generate_binary_structure(2, 1)[..., None])
    return inner & (AisDkiModel(scan.gtab).fit(scan.data, scan.mask).md < 1.5e-3)


def ringing_phantom(seed=0, snr=40, lesion_md=1.3):
    """The seed moves the edges against the grid, and draws the noise."""
    rng, gtab = np.random.default_rng(seed), shells((1000, 2000), (30, 30), 6)
    x, y = (np.mgrid[: SIZE * FINE, : SIZE * FINE] + 0.5) / FINE - SIZE / 2
    u, v = x + rng.uniform(-0.5, 0.5), y + rng.uniform(-0.5, 0.5)
    radius = np.hypot(u, v)
    kinds = np.select([radius < 19, radius < 26, radius < 29], [2, 3, 1])
    kinds[np.hypot((abs(u) - 5) / 3, v / 9) < 1] = 1
    kinds[(abs(x - 0.5) < 2.5) & (abs(y - 13.5) < 2.5)] = 4
    s0, md, mk = KINDS.T[:, :, None]
    b, shell = np.unique(gtab.bvals / 1000, return_inverse=True)
    bd = b * np.where(np.arange(5)[:, None] == 4, lesion_md, md)
    fine = (s0 * np.exp(-bd + mk * bd**2 / 6))[kinds]
    # The rows of a Fourier series that ends at the grid's frequency, at voxel centres.
    k = np.arange(-SIZE // 2, SIZE // 2) / SIZE
    offsets = np.subtract.outer(np.arange(SIZE) + 0.5 - SIZE / 2, x[:, 0])
    cut = np.exp(2j * np.pi * offsets[..., None] * k).mean(axis=2) / FINE
    clean = np.einsum("ai,ijb,cj->acb", cut, fine, cut, optimize=True)[..., shell]
    noise = rng.normal(size=(2, *clean.shape)) / snr
    data = 1000 * np.abs(clean + noise[0] + 1j * noise[1])
    cells = kinds.reshape(SIZE, FINE, SIZE, FINE)
    least, most = cells.min(axis=(1, 3)), cells.max(axis=(1, 3))
    pure = np.where(least == most, least, 0)[..., None]
    mask = least[..., None] > 0
    return Phantom(gtab, data[:, :, None], mask, pure > 1, pure == 4, KINDS[pure, 2])
