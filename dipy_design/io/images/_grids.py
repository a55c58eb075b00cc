"""Images that must lie on a scan's grid, such as its mask."""

import itertools
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import nibabel as nib
import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._messages import logger
from dipy_design.core._voxels import as_mask
from dipy_design.io._files import PathLike, about, naming, refusal
from dipy_design.io.images._nifti import Nifti
from dipy_design.io.images._read_ahead import ReadAhead

#: Grids are the same if no voxel's centre differs by more than this many voxels.
_GRID_TOLERANCE = 0.05


def read_mask(path: PathLike, scan: Nifti) -> np.ndarray:
    """The mask (X, Y, Z) of `scan`."""
    values = read_onto(Nifti.open(path), scan.grid, scan.affine)
    with naming(path, "give a mask with voxels other than 0"):
        return as_mask(values, scan.grid)


def keep_masked(ahead: ReadAhead, mask: PathLike) -> None:
    """Let a second thread keep only the `mask`'s voxels, which spares time and memory.

    It names no fault of the files: ``load_scan`` meets that again.
    """

    def read() -> Masked:
        values = image.allocate(inside, image.n_volumes)
        image.read_into(values, inside)
        return Masked(values, inside)

    with suppress(ValueError, OSError), warnings.catch_warnings(action="ignore"):
        image = Nifti.open(ahead)
        inside = read_mask(mask, image)
        ahead.masked = ThreadPoolExecutor(1).submit(read)


def read_onto(image: Nifti, grid: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    """A 3-D image on `grid`, reoriented if its axes differ."""
    if image.n_volumes != 1:
        raise refusal(image.path, f"has {image.n_volumes} volumes; give a 3-D image")
    turn = nib.io_orientation(np.linalg.solve(affine, image.affine))
    if np.isnan(turn).any():
        raise another_grid(image, grid, "the scan")
    turned_grid = tuple(image.grid[axis] for axis in np.argsort(turn[:, 0]))
    turned_affine = image.affine @ nib.orientations.inv_ornt_aff(turn, image.grid)
    unchanged = np.array([[0, 1], [1, 1], [2, 1]])
    if not same_grid(turned_grid, turned_affine, grid, affine):
        oriented = image.header["sform_code"] or image.header["qform_code"]
        if oriented or image.grid != grid:
            raise another_grid(image, grid, "the scan")
        message = "states no orientation, and is taken to lie as the scan does"
        warnings.warn(about(image.path, message), stacklevel=3)
        turn = unchanged
    if not np.array_equal(turn, unchanged):
        logger.info("%s: reoriented to the axes of the scan", image.path)
    values = image.read()[..., 0]
    return np.array(nib.apply_orientation(values, turn), order="C")


def read_grad_dev(
    image: Nifti, grid: tuple[int, ...], affine: np.ndarray
) -> np.ndarray:
    """Each voxel's matrix L (X, Y, Z, 9), column by column, as FSL and HCP have it.

    L acts on vectors in FSL's axes, as the scan's table holds them. Those axes are the
    same whichever way the first axis of an image runs, so the file may have that one
    reversed; under any other change of axes, L would have to change too.
    """
    if image.n_volumes != 9:
        raise refusal(
            image.path,
            f"has {image.n_volumes} volumes; give the 9 of a grad_dev file, which hold "
            "each voxel's matrix column by column",
        )
    reverse = nib.affines.from_matvec(np.diag([-1, 1, 1]), [image.grid[0] - 1, 0, 0])
    for step, own in ((1, image.affine), (-1, image.affine @ reverse)):
        if same_grid(image.grid, own, grid, affine):
            return np.ascontiguousarray(image.read()[::step])
    raise another_grid(image, grid, "the scan")


def same_grid(
    grid: tuple[int, ...],
    affine: np.ndarray,
    other_grid: tuple[int, ...],
    other_affine: np.ndarray,
) -> bool:
    corners = np.array(list(itertools.product(*((0, size - 1) for size in grid))))
    moved = nib.affines.apply_affine(np.linalg.solve(other_affine, affine), corners)
    return grid == other_grid and np.abs(moved - corners).max() <= _GRID_TOLERANCE


def another_grid(image: Nifti, grid: tuple[int, ...], other: str) -> ValueError:
    fault = "the same shape, but another position, orientation or voxel size"
    if image.grid != grid:
        fault = f"shape {image.grid} against {grid}"
    cure = "resample it onto that"
    if sorted(image.grid) == sorted(grid):
        cure += ", or if only its axes are stored differently, use mrconvert -strides"
    return refusal(image.path, f"is on another grid than {other} ({fault}); {cure}")
