"""DIPY's file of peaks (PAM5), for the axes of a diffusion tensor."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._scan import Scan
from dipy_design.io._files import writing
from dipy_design.io.images._writing import save_map
from dipy_design.reconst._kurtosis_maps import KURTOSIS_MAPS
from dipy_design.reconst._maps import Map

PAM_FILE = "peaks.pam5"
#: The files of DIPY's `extract_pam_values`.
PEAK_FILES = (
    *("peaks_dirs.nii.gz", "peaks_values.nii.gz", "peaks_indices.nii.gz"),
    "sphere.txt",
)
#: What they are made from.
PEAK_MAPS = (
    KURTOSIS_MAPS["eval"],
    KURTOSIS_MAPS["evec"],
    Map("vertex", lambda fit: nearest_vertex(fit.evecs[:, :, 0])),
)
#: The side, in voxels, of the blocks in which the file is stored.
_BLOCK = 8


def save_peaks(
    paths: dict[str, Path], maps: Mapping[str, Masked], count: int, scan: Scan
) -> None:
    """Write the PAM file, its images or both, with the first `count` axes as peaks."""
    evals, evecs, vertex = maps["evals"], maps["evecs"], maps["vertex"].whole()
    values = Masked(evals.values[:count], scan.mask).whole()
    # Eigenvectors are columns, and the directions of peaks are rows.
    axes = Masked(evecs.values[:count].swapaxes(0, 1), scan.mask).whole()
    if PAM_FILE in paths:
        _save_pam(paths[PAM_FILE], values, axes, vertex, scan.affine)
    if PEAK_FILES[0] in paths:
        *images, sphere = (paths[name] for name in PEAK_FILES)
        arrays = (
            axes.reshape(*values.shape[:3], -1),
            values,
            peak_indices(vertex, values),
        )
        for path, array in zip(images, arrays, strict=True):
            save_map(path, array, scan)
        with writing(sphere):
            np.savetxt(sphere, sphere_vertices())


def sphere_vertices() -> np.ndarray:
    """The axes (362, 3) along which DIPY's tracking steps."""
    from dipy.data import default_sphere

    return default_sphere.vertices


def nearest_vertex(axes: np.ndarray) -> np.ndarray:
    """For each of `axes` (n, 3), its number in `sphere_vertices`."""
    vertices = sphere_vertices().T.astype(np.float32)
    found = np.empty(len(axes), dtype=np.uint16)
    for start in range(0, len(axes), 256):  # so that the cosines stay in the cache
        cosines = axes[start : start + 256].astype(np.float32) @ vertices
        found[start : start + 256] = np.abs(cosines, out=cosines).argmax(axis=1)
    return found


def peak_indices(vertex: np.ndarray, evals: np.ndarray) -> np.ndarray:
    """Each peak's vertex (..., n_peaks), or -1 if tracking is not to follow it.

    Only the principal axis of a fitted voxel is followed.
    """
    indices = np.full(evals.shape, -1, dtype=np.int32)
    indices[..., 0] = np.where(evals[..., 0] > 0, vertex.astype(np.int32), -1)
    return indices


def _save_pam(
    path: Path,
    evals: np.ndarray,
    axes: np.ndarray,
    vertex: np.ndarray,
    affine: np.ndarray,
) -> None:
    """Write what ``dipy.io.peaks.load_pam`` reads.

    `evals` (X, Y, Z, n_peaks) are the peaks' values, `axes` (X, Y, Z, n_peaks, 3) their
    directions, and `vertex` (X, Y, Z) is the `nearest_vertex` of the first.

    DIPY's own writer needs the whole image in float64. This one converts a slab at a
    time, and does not store the empty blocks around the brain.
    """
    import h5py

    with writing(path), h5py.File(path, "w") as file:
        file.attrs["version"] = "0.0.1"
        pam = file.create_group("pam")
        pam["affine"], pam["sphere_vertices"] = affine, sphere_vertices()
        pam["total_weight"], pam["ang_thr"] = [0.5], [60.0]  # DIPY's defaults

        def dataset(name: str, shape: tuple[int, ...], empty: float) -> h5py.Dataset:
            block = (*(min(size, _BLOCK) for size in shape[:3]), *shape[3:])
            dtype = np.int32 if name == "peak_indices" else float
            return pam.create_dataset(name, shape, dtype, chunks=block, fillvalue=empty)

        directions = dataset("peak_dirs", axes.shape, 0)
        values = dataset("peak_values", evals.shape, 0)
        indices = dataset("peak_indices", evals.shape, -1)
        for start in range(0, evals.shape[2], _BLOCK):
            slab = slice(start, start + _BLOCK)
            x, y = np.nonzero(evals[:, :, slab, 0].any(axis=2))
            if len(x):
                box = _whole_blocks(x), _whole_blocks(y), slab
                directions[box] = np.ascontiguousarray(axes[box], dtype=float)
                values[box] = np.ascontiguousarray(evals[box], dtype=float)
                indices[box] = peak_indices(vertex[box], evals[box])


def _whole_blocks(positions: np.ndarray) -> slice:
    first, last = positions.min() // _BLOCK, positions.max() // _BLOCK
    return slice(first * _BLOCK, (last + 1) * _BLOCK)
