"""The means of written maps in the regions of a label image."""

from collections.abc import Mapping
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_design.core._voxels import as_mask
from dipy_design.io._files import PathLike, refusal
from dipy_design.io.images._grids import read_onto
from dipy_design.io.images._nifti import Nifti


def region_means(
    maps: Mapping[str, Path],
    labels: PathLike,
    mask: PathLike,
    status: PathLike,
    *,
    bad_flags: int,
    resample: bool,
) -> dict[int, dict[str, float]]:
    """For each label above 0: its number of ``voxels``, and each 3-D map's mean.

    Voxels count if they are in the `mask`, and their `status` has none of `bad_flags`.
    The `labels` must be on the maps' grid, unless they may be resampled.
    """
    first = Nifti.open(status)

    def read(image: Nifti) -> np.ndarray:
        return read_onto(image, first.grid, first.affine)

    image = Nifti.open(labels)
    names = _resampled(image, first) if resample else read(image)
    if not np.array_equal(names, np.round(names)):
        raise refusal(labels, "holds fractions or NaN; give an image of whole labels")
    used = as_mask(read(Nifti.open(mask)), first.grid) & (read(first) & bad_flags == 0)
    used &= names > 0
    if not used.any():
        raise refusal(
            labels, "has no label above 0 in the fitted tissue; check its space"
        )
    found, region, counts = np.unique(
        names[used], return_inverse=True, return_counts=True
    )
    columns: dict[str, np.ndarray] = {"voxels": counts}
    for stem, path in maps.items():
        if (image := Nifti.open(path)).n_volumes == 1:
            columns[stem] = np.bincount(region, read(image)[used]) / counts
    return {
        int(label): {name: values[k].item() for name, values in columns.items()}
        for k, label in enumerate(found)
    }


def _resampled(labels: Nifti, like: Nifti) -> np.ndarray:
    """The label at the centre of each voxel of another grid in the same space."""
    values = read_onto(labels, labels.grid, labels.affine)
    matrix = np.linalg.solve(labels.affine, like.affine)
    centres = np.moveaxis(np.indices(like.grid), 0, -1)
    nearest = np.rint(nib.affines.apply_affine(matrix, centres)).astype(int)
    inside = ((nearest >= 0) & (nearest < labels.grid)).all(axis=-1)
    names = np.zeros(like.grid, values.dtype)
    names[inside] = values[tuple(nearest[inside].T)]
    return names
