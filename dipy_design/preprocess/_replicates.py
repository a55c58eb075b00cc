"""Simulated repeats of a scan, to see how far noise moves a result.

They are its fitted signal, with new noise of the scan's level and of its correlation
between neighbours. Each goes through the scan's denoiser or floor correction again.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from dipy_design.core import _floor as floor
from dipy_design.core._scan import Scan
from dipy_design.core._threads import serial_blas
from dipy_design.preprocess._acquired import Acquired
from dipy_design.preprocess._denoise import Components, with_noise_removed
from dipy_design.preprocess._group_filters import GroupFilters
from dipy_design.preprocess._residual_patches import residual_patches
from dipy_design.preprocess._restore import restored_like

#: Another program's denoiser is taken to have kept half of the noise in a pattern whose
#: local variance in its output is this share of the noise's.
_HALF_KEPT = 0.45
_LEAST_FIELD = 2**18


def replicates(
    scan: Scan,
    fitted: Callable[[tuple[np.ndarray, ...]], np.ndarray],
    count: int,
    compares: str,
    threads: int | None,
    for_regions: bool,
) -> Iterator[Scan]:
    """For a scan whose noise is known, and a model that `compares` as ``Model`` says.

    `fitted` gives the signals (n, N) of the voxels at some indices. Another program's
    denoiser has hardly changed the noise in a region's mean, so repeats `for_regions`
    get all of the raw scan's.
    """
    noise, acquired, rng = scan.noise, Acquired(scan), np.random.default_rng(0)
    assert noise
    voxels, n_coils = acquired.voxels, noise.n_coils * (not noise.already_denoised)
    less = noise.already_denoised and not for_regions
    draw = _Leftover(acquired, threads) if less else _Noise(acquired)
    has_floor = n_coils and not scan.floor_removed and compares != "magnitudes"

    def clean(part: slice) -> np.ndarray:
        signal, sigma = (
            fitted(voxels.where(part)),
            voxels.get(noise.sigma, part)[:, None],
        )
        failed = ~(signal > 0).any(axis=1, keepdims=True)
        signal = (
            sigma * floor.amplitude(signal / sigma, n_coils) if has_floor else signal
        )
        return np.where(failed, np.nan, signal)

    def noisy(draws: list[np.ndarray], part: slice) -> np.ndarray:
        sigma = voxels.get(noise.sigma, part)[:, None]
        values = truth.values[:, columns[part]].T / sigma + draws[0][part]
        if n_coils:  # the other channels' squares, in their mean and their variance
            others = 2 * n_coils - 1
            mean = np.sqrt(others**2 - others)
            values = np.hypot(
                values, mean**0.5 + (others - mean) ** 0.5 * draws[1][part]
            )
        return values * sigma

    plain = scan._noisy._with(_selected=None, drift=None, b0_factors=None)
    truth, columns = acquired.image(clean, threads), acquired.columns
    if len(voxels.shape) in (2, 3) and not noise.already_denoised:
        # A fit's own noise puts it on constraints, and passes for signal in a denoiser.
        clean_scan = plain._with(_image=truth, noise=replace(noise, n_coils=0))
        truth = with_noise_removed(clean_scan, threads)._restored or truth
    for _ in range(count):
        with serial_blas():
            draws = [draw(rng) for _ in range(1 + bool(n_coils))]
        copy = plain._with(_image=acquired.image(partial(noisy, draws), threads))
        del draws
        if not noise.already_denoised:  # its draws are of what was fitted
            copy = restored_like(copy, scan, compares, threads)
        yield copy


class _Noise:
    """Draws (n, N) in sigmas. Each volume is a stretch of one long random field."""

    def __init__(self, acquired: Acquired) -> None:
        voxels, scan = acquired.voxels, acquired.voxels.scan
        assert scan.noise
        everywhere = np.ones(len(voxels), dtype=bool)
        along = residual_patches(voxels, everywhere, acquired.reference).along_axes
        along = along * (not scan.noise.already_denoised)  # its residuals do not tell
        padded = np.array(voxels.shape or (1,)) + 2
        self._places = np.ravel_multi_index(voxels.where(slice(None)), tuple(padded))
        self._size = 1 << (max(int(padded.prod()), _LEAST_FIELD) - 1).bit_length()
        strides = np.cumprod([1, *padded[:0:-1]])[::-1]
        angles = 2 * np.pi * np.fft.rfftfreq(self._size)
        power = np.ones(len(angles))
        for stride, (near, far) in zip(strides, along, strict=False):
            own = near * np.cos(stride * angles) + far * np.cos(2 * stride * angles)
            power *= np.maximum(1 + 2 * own, 0)
        self._spectrum = np.sqrt(power / power.mean())
        self._levels = np.where(
            scan._scheme.weighted, 1, np.fmax(scan.noise.b0_scatter, 1)
        )

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        white = np.fft.rfft(rng.standard_normal(self._size))
        field = np.tile(np.fft.irfft(white * self._spectrum).astype(np.float32), 2)
        draws = np.empty((len(self._levels), len(self._places)), dtype=np.float32)
        for row, level in zip(draws, self._levels, strict=True):
            row[:] = field[rng.integers(self._size) :][self._places]
            row *= level * rng.choice([-1, 1])
        return draws.T


class _Leftover:
    """Draws (n, N), in sigmas, of the noise that another program's denoiser has left.

    A denoiser keeps the noise in the patterns that it takes for signal. Those are the
    ones in which its output still varies from a voxel to its neighbours.
    """

    def __init__(self, acquired: Acquired, threads: int | None) -> None:
        voxels, noise = acquired.voxels, acquired.voxels.scan.noise
        assert noise
        with serial_blas(), np.errstate(all="ignore"):
            sigma = voxels.get(noise.sigma, slice(None))
            self._components = own = Components(acquired, sigma, threads)
        alone = np.arange(len(own.values), dtype=np.intc)[:, None]
        self._filters = GroupFilters(own.neighbours.groups, alone, np.eye(1), threads)

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        own = self._components
        white = rng.standard_normal(own.values.shape, dtype=np.float32)
        kept = np.zeros((len(own.all), own.count), dtype=np.float32)
        kept[own.neighbours.voxels] = self._filters.filtered(
            white, own.values, _HALF_KEPT
        )
        return kept @ own.basis[:, : own.count].T
