"""The denoiser: from a scan to a few components with white noise, and back."""

import numpy as np

from dipy_design.core import _floor as floor
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._status import Status
from dipy_design.core._threads import CHUNK, map_chunks, serial_blas
from dipy_design.preprocess._acquired import Acquired
from dipy_design.preprocess._group_filters import GroupFilters
from dipy_design.preprocess._neighbours import Neighbours
from dipy_design.preprocess._noise import smoothed
from dipy_design.preprocess._residual_patches import residual_patches
from dipy_design.preprocess._robust import scatter, spread

#: The filters take this many components, or as many as the model has parameters.
_COMPONENTS = 32
#: The components are learnt from about this many samples, in at least so many voxels.
_SAMPLES, _LEAST_VOXELS = 2_000_000, 500
#: In sigmas, for the filters' arithmetic: the most that the typical signal is taken to
#: be, and the most that a voxel can have to take part.
_HIGHEST_SNR, _WILD = 1e4, 1e7


class Components:
    """A scan over its `sigma` (n,), as the `values` (m, K) of its leading components.

    The m voxels that take part are in the order of `neighbours`.
    """

    def __init__(self, acquired: Acquired, sigma: np.ndarray, threads: int | None):
        voxels, self._acquired = acquired.voxels, acquired
        count = max(_SAMPLES // voxels.scan.shape[-1], _LEAST_VOXELS)
        some = spread(np.argsort(voxels.index, kind="stable"), count)
        signals = acquired.filled(some)
        sound = np.isfinite(signals).all(axis=1) & signals.any(axis=1)
        typical = np.median(np.abs(signals[sound]).max(axis=1))
        self.sigma = np.maximum(sigma, typical / _HIGHEST_SNR).astype(np.float32)
        signals = signals / self.sigma[some, None]
        signals = signals[sound & (np.abs(signals).max(axis=1) < _WILD)]
        self.basis, self.gains, self.count = _basis(
            signals.astype(float), acquired.reference.plain
        )

        found = np.empty((len(voxels), len(self.gains)), dtype=np.float32)

        def work(part: slice) -> np.ndarray:
            signals = acquired.filled(part) / self.sigma[part, None]
            np.matmul(signals, self.basis, out=found[part])
            size = np.abs(signals).max(axis=1)
            return (size > 0) & (size < _WILD)

        sound = np.hstack(map_chunks(work, len(voxels), CHUNK, threads))
        status = voxels.get(voxels.scan.status, slice(None))
        #: True (n,) for the voxels that take part; and all components (n, at most N).
        self.sound, self.all = sound & (status & Status.NOT_MAGNITUDE.value == 0), found
        self.neighbours = Neighbours(voxels, self.sound)
        self.values = found[self.neighbours.voxels, : self.count]


def _basis(signals: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Components (N, k) of `signals` (n, N), their gains (k,), and how many lead.

    The leading ones take in all that the model of these `rows` can fit, however rare.
    The others are scaled by Wiener's gain, or dropped if they hold only noise.
    """
    n, n_volumes = signals.shape
    model = np.linalg.qr(rows * signals.mean(axis=0)[:, None])[0]
    stacked = np.vstack([signals / np.sqrt(n), model.T])
    if len(stacked) >= n_volumes:
        powers, basis = np.linalg.eigh(stacked.T @ stacked)
        powers, basis = powers[::-1], basis[:, ::-1]
    else:
        basis, sizes, _ = np.linalg.svd(stacked.T, full_matrices=False)
        powers = sizes**2
    count = min(max(_COMPONENTS, rows.shape[1]), len(powers))
    leading = signals @ basis[:, :count]
    leading -= leading.mean(axis=0)
    basis[:, :count] = (
        basis[:, :count] @ np.linalg.eigh(leading.T @ leading)[1][:, ::-1]
    )
    rest = powers[count:][powers[count:] > (1 + np.sqrt(n_volumes / n)) ** 2]
    gains = np.r_[np.ones(count), 1 - 1 / rest].astype(np.float32)
    return basis[:, : len(gains)].astype(np.float32), gains, count


@serial_blas()
@np.errstate(all="ignore")
def with_noise_removed(scan: Scan, threads: int | None) -> Scan:
    """`denoise`, in place of any earlier, for a scan that has its noise model."""
    noise, acquired = scan.noise, Acquired(scan)
    voxels = acquired.voxels
    assert noise
    level = _noise_level(acquired, threads)
    components = Components(acquired, level, threads)
    neighbours = components.neighbours
    correlation = residual_patches(
        voxels, components.sound, acquired.reference
    ).correlation
    filters = GroupFilters(
        neighbours.groups, neighbours.patches(), correlation, threads
    )
    clean = filters.denoised(components.values)
    components.all[neighbours.voxels, : components.count] = clean
    back = components.basis * components.gains
    sigma = voxels.get(noise.sigma, slice(None)) if noise.from_map else components.sigma
    has_floor = bool(noise.n_coils) and (noise.from_map or not noise.already_denoised)

    def signals(part: slice) -> np.ndarray:
        values = (back @ components.all[part].T).T * components.sigma[part, None]
        if has_floor:
            own = sigma[part, None]
            values = floor.amplitude(values / own, noise.n_coils) * own
        noisy = voxels.values(part)
        kept = ~(components.sound[part, None] & np.isfinite(noisy))
        np.copyto(values, noisy, where=kept, casting="same_kind")
        return values

    image = acquired.image(signals, threads)
    return scan._with(_restored=image, denoised=True, floor_removed=has_floor)


def _noise_level(acquired: Acquired, threads: int | None) -> np.ndarray:
    """A smooth level (n,) of the noise that is in the data."""
    voxels, noise = acquired.voxels, acquired.voxels.scan.noise
    assert noise
    level = noise.residual
    if noise.from_map and not noise.already_denoised:
        level = smoothed(noise.sigma, voxels.mask, voxels.mask)
    elif not level.any():
        return np.full(len(voxels), _sigma_from_neighbours(voxels, acquired, threads))
    return voxels.get(level, slice(None))


def _sigma_from_neighbours(
    voxels: ScanVoxels, acquired: Acquired, threads: int | None
) -> float:
    """For a table with no volume to spare: what a voxel's patch does not explain of it.

    The component in which that is least holds the least anatomy.
    """
    components = Components(acquired, np.zeros(len(voxels)), threads)
    patches = components.neighbours.patches()
    patches = spread(patches[(patches >= 0).all(axis=1)], 10 * _LEAST_VOXELS)
    if not len(patches):
        raise ValueError(
            "the table has too few volumes, and the mask too few voxels, to measure "
            "the noise; give `noise_map`"
        )
    # This has unit length, and is blind to slopes and to edges along the axes.
    roughness = np.outer([1, -2, 1], [1, -2, 1]).ravel() / 6
    residuals = roughness @ components.values[patches]
    return min(map(scatter, residuals.T)) * components.sigma[0]
