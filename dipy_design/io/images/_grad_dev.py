"""A file of gradient nonlinearity, as FSL and the Human Connectome Project have it."""

import nibabel as nib
import numpy as np

from dipy_design.io._files import PathLike, refusal
from dipy_design.io.images._grids import another_grid, same_grid
from dipy_design.io.images._nifti import Nifti
from dipy_design.io.images._scans import Scan


def load_grad_dev(path: PathLike, scan: Scan) -> np.ndarray:
    """Each voxel's matrix L (X, Y, Z, 9), column by column.

    L acts on vectors in FSL's axes, as the scan's table holds them. Those axes are the
    same whichever way the first axis of an image runs, so the file may have that one
    reversed; under any other change of axes, L would have to change too.
    """
    image, grid = Nifti.open(path), scan.mask.shape
    if image.n_volumes != 9:
        raise refusal(
            path,
            f"has {image.n_volumes} volumes; give the 9 of a grad_dev file, which hold "
            "each voxel's matrix column by column",
        )
    reverse = nib.affines.from_matvec(np.diag([-1, 1, 1]), [image.grid[0] - 1, 0, 0])
    for step, affine in ((1, image.affine), (-1, image.affine @ reverse)):
        if same_grid(image.grid, affine, grid, scan.affine):
            return np.ascontiguousarray(image.read(np.ones(9, bool))[::step])
    raise another_grid(image, grid, "the scan")
