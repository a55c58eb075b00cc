"""The steps that remove a scan's noise, or its noise floor alone."""

import warnings

import numpy as np

from dipy_design.core import _floor as floor
from dipy_design.core._messages import counted
from dipy_design.core._scan import ArrayOrFile, Scan
from dipy_design.core._validation import positive, whole
from dipy_design.preprocess._acquired import Acquired
from dipy_design.preprocess._denoise import with_noise_removed
from dipy_design.preprocess._noise import smoothed
from dipy_design.preprocess._steps import of_file, require_noisy
from dipy_design.preprocess.checks._check import estimate_noise, run_checks

#: A noise map must have a value in this share of the mask; the rest is filled in.
_LEAST_COVERED = 0.1
#: With more than this share of the signal far below it, a floor is not the scan's.
_BELOW_FLOOR = 0.04


def describe_noise(
    scan: Scan,
    *,
    noise_map: float | ArrayOrFile | None = None,
    n_coils: int | None = None,
    num_threads: int | None = None,
) -> Scan:
    """Say what is known of a scan's noise, for its checks and its noise model.

    Parameters
    ----------
    scan, noise_map, n_coils, num_threads
        As in :func:`prepare`. A scan that has been checked is checked again.
    """
    if noise_map is None and n_coils is None:
        return scan
    require_noisy(scan, "describe the noise")
    scan = scan._with(noise=None)
    if n_coils is not None:
        scan = scan._with(_n_coils=whole("n_coils", n_coils, 1, floor.MOST_COILS))
    if noise_map is not None:
        scan = scan._with(_noise_map=_as_map(scan, noise_map))
    return run_checks(scan, num_threads=num_threads) if scan.check else scan


def _as_map(scan: Scan, noise_map: float | ArrayOrFile) -> np.ndarray:
    values, mask = scan._read("noise_map", noise_map), scan.mask
    name = of_file(noise_map)
    if values.ndim == 0:
        return mask * np.float32(positive("noise_map", values.item()))
    if (
        values.shape not in (mask.shape, (*mask.shape, 1))
        or values.dtype.kind not in "iuf"
    ):
        raise ValueError(
            f"{name}the noise map has shape {values.shape} and type {values.dtype}; "
            f"give {mask.shape} real numbers, or one"
        )
    values = np.array(values.reshape(mask.shape), dtype=np.float32, order="C")
    known = mask & np.isfinite(values) & (values > 0)
    if known.sum() < _LEAST_COVERED * mask.sum():
        raise ValueError(
            f"{name}the noise map is not above 0 in {np.sum(mask & ~known)} of the "
            f"mask's {counted(int(mask.sum()), 'voxel')}; give that of this scan"
        )
    if (mask & ~known).any():
        values = np.where(known, values, smoothed(values, known, mask))
    return np.where(mask, values, 0)


def denoise(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Denoise the voxels in the mask, and remove their noise floor.

    Samples that are left out take no part, so leave out the outliers first.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`. It must be an image, with two or three axes of space.
    """
    if scan.mask.ndim not in (2, 3):
        raise ValueError(
            "`denoise` compares a voxel with its neighbours, so it needs an image "
            f"with 2 or 3 axes of space, not {scan.mask.ndim}"
        )
    scan = scan if scan.noise else estimate_noise(scan, num_threads=num_threads)
    _warn_of_wrong_floor(scan)
    return with_noise_removed(scan, num_threads)


def remove_floor(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Correct a scan for its noise floor, and leave its noise.

    Each sample is scaled by what the floor adds to its voxel's fit there. Real-valued
    data stay as they are, and so does a scan that :func:`denoise` has corrected.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`.
    """
    scan = scan if scan.noise else estimate_noise(scan, num_threads=num_threads)
    assert scan.noise
    if scan.denoised and scan.floor_removed:
        return scan
    if not scan.noise.n_coils:
        reason = "the data are real-valued, or have been corrected already"
    elif not scan.noise.known:
        reason = "the noise level is unknown; give it with `noise_map`"
    else:
        _warn_of_wrong_floor(scan)
        return with_floor_removed(scan, "logs", num_threads)
    warnings.warn(f"no noise floor is removed, as {reason}", stacklevel=2)
    return scan


def _warn_of_wrong_floor(scan: Scan) -> None:
    if scan.noise and scan.noise.below_floor > _BELOW_FLOOR:
        warnings.warn(
            f"{scan.noise.below_floor:.0%} of the signal lies far below the noise "
            "floor that is removed, so kurtosis is wrong; give `n_coils` only for a "
            "root sum of squares, check `noise_map`, and correct no floor twice",
            stacklevel=3,
        )


def with_floor_removed(scan: Scan, compares: str, threads: int | None) -> Scan:
    """`remove_floor` in place of any earlier, as suits what a model `compares`."""
    noise, acquired = scan.noise, Acquired(scan)
    voxels = acquired.voxels
    assert noise

    def signals(part: slice) -> np.ndarray:
        sigma, values = voxels.get(noise.sigma, part)[:, None], voxels.values(part)
        if noise.already_denoised:  # each sample is the mean of its magnitudes
            return sigma * floor.amplitude(values / sigma, noise.n_coils) * (values > 0)
        mean = acquired.fitted(voxels.samples(part), logs=False) / sigma
        if compares == "free logs":
            mean = np.maximum(mean, floor.clear_mean(noise.n_coils))
        gains = floor.gain(mean, noise.n_coils, compares.endswith("logs"))
        return values / np.where(np.isfinite(mean), gains, 1)

    image = acquired.image(signals, threads, "noise floor")
    return scan._with(_restored=image, floor_removed=True)


def restored_like(scan: Scan, other: Scan, compares: str, threads: int | None) -> Scan:
    """`scan`, with the noise or the floor removed if the `other` is so."""
    if other.denoised:
        return with_noise_removed(scan, threads)
    return with_floor_removed(scan, compares, threads) if other.floor_removed else scan
