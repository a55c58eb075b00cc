"""DIPY's file of peaks (PAM5), for the axes of a diffusion tensor."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design.core._axes import to_voxel_axes
from dipy_design.core._masked import Masked
from dipy_design.core._scan import Scan
from dipy_design.core._threads import chunks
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
#: The side, in voxels, of the blocks in which the file is stored.
_BLOCK = 8


def peak_maps(scan: Scan) -> list[Map]:
    """What the peaks are made from. DIPY tracks in the voxel axes."""
    signs = to_voxel_axes(scan.affine, scan.bvec_axes)
    vertex = Map("vertex", lambda fit: nearest_vertex(fit.evecs[:, :, 0] * signs))
    return [KURTOSIS_MAPS["eval"], KURTOSIS_MAPS["evec"], vertex]


def save_peaks(
    paths: dict[str, Path], maps: Mapping[str, Masked], count: int, scan: Scan
) -> None:
    """Write the PAM file, its images or both, with the first `count` axes as peaks."""
    from dipy.data import default_sphere

    evals = maps["evals"].values[:count]
    # Tracking follows the vertex of every peak above 0, so each has the principal
    # axis's. With -1 there, DIPY 1.12 would follow whatever lies before its sphere.
    vertices = (1 + maps["vertex"].values.astype(np.int32)) * (evals > 0)
    # Eigenvectors are columns, and the directions of peaks are rows.
    signs = to_voxel_axes(scan.affine, scan.bvec_axes).astype(np.float32)[:, None, None]
    listed = signs * maps["evecs"].values[:count].swapaxes(0, 1), evals, vertices
    axes, values, indices = (Masked(x, scan.mask).whole() for x in listed)
    indices -= 1
    if PAM_FILE in paths:
        peaks = {"peak_dirs": axes, "peak_values": values, "peak_indices": indices}
        _save_pam(paths[PAM_FILE], peaks, scan, default_sphere.vertices)
    if PEAK_FILES[0] in paths:
        *images, sphere = (paths[name] for name in PEAK_FILES)
        axes = axes.reshape(*scan.mask.shape, -1)
        for path, array in zip(images, (axes, values, indices), strict=True):
            save_map(path, array, scan)
        with writing(sphere):
            np.savetxt(sphere, default_sphere.vertices)


def nearest_vertex(axes: np.ndarray) -> np.ndarray:
    """For each of `axes` (n, 3), the nearest of those along which DIPY tracks."""
    from dipy.data import default_sphere

    vertices = default_sphere.vertices.T.astype(np.float32)
    found = np.empty(len(axes), dtype=np.uint16)
    for part in chunks(len(axes), 256):  # so that the cosines stay in the cache
        cosines = axes[part].astype(np.float32) @ vertices
        found[part] = np.abs(cosines, out=cosines).argmax(axis=1)
    return found


class _Unfailing(io.FileIO):
    """A file that raises a failed write only at its end: HDF5 cannot survive one."""

    _error: OSError | None = None

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return size or 0

    def __exit__(self, *details: Any) -> None:
        super().__exit__(*details)
        if self._error is not None:
            raise self._error


def _save_pam(
    path: Path, peaks: dict[str, np.ndarray], scan: Scan, sphere: np.ndarray
) -> None:
    """Write what ``dipy.io.peaks.load_pam`` reads, of `peaks` (X, Y, Z, n_peaks, ...).

    DIPY's own writer needs the whole image in float64. This one converts a slab at a
    time, and does not store the empty blocks around the brain.
    """
    import h5py

    with writing(path), _Unfailing(path, "w+") as raw, h5py.File(raw, "w") as file:
        file.attrs["version"] = "0.0.1"
        pam = file.create_group("pam")
        pam["affine"], pam["sphere_vertices"] = scan.affine, sphere
        pam["total_weight"], pam["ang_thr"] = [0.5], [60.0]  # DIPY's defaults
        for name, x in peaks.items():
            block = (*(min(size, _BLOCK) for size in x.shape[:3]), *x.shape[3:])
            dtype, empty = (x.dtype, -1) if name == "peak_indices" else (float, 0)
            own = pam.create_dataset(
                name, x.shape, dtype, chunks=block, fillvalue=empty
            )
            for slab in chunks(x.shape[2], _BLOCK):
                if (filled := scan.mask[:, :, slab].any(axis=2)).any():
                    box = *map(_whole_blocks, np.nonzero(filled)), slab
                    own[box] = np.ascontiguousarray(x[box], dtype)


def _whole_blocks(positions: np.ndarray) -> slice:
    first, last = positions.min() // _BLOCK, positions.max() // _BLOCK
    return slice(first * _BLOCK, (last + 1) * _BLOCK)
