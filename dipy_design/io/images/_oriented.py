"""The maps that depend on the axes, turned from the table's to their readers'."""

from collections.abc import Mapping

import nibabel as nib
import numpy as np

from dipy_design.core._axes import to_scanner_axes
from dipy_design.core._masked import Masked
from dipy_design.core._scan import Scan
from dipy_design.signals import _tensors as tensors

TENSOR_FORMATS = ("dipy", "mrtrix")
_W = "xxxx yyyy zzzz xxxy xxxz xyyy {} xxyy xxzz yyzz xxyz xyyz xyzz"
#: The elements in each tensor's file: as DIPY writes them, and as MRtrix3 does.
_ELEMENTS = {
    "dti_tensors": ("xx xy xz yy yz zz", "xx yy zz xy xz yz"),
    "dki_tensors": (_W.format("yyyz xzzz yzzz"), _W.format("xzzz yyyz yzzz")),
}


def for_their_readers(
    images: Mapping[str, Masked], scan: Scan, tensor_format: str
) -> dict[str, Masked]:
    """Those of `images` that change. Colours go to the nearest of the head's axes."""
    changed = {}
    if "rgb" in images:
        colours = np.argsort(nib.io_orientation(scan.affine)[:, 0])
        changed["rgb"] = images["rgb"].values[colours]
    for stem in images.keys() & _ELEMENTS.keys() if tensor_format == "mrtrix" else ():
        ours, theirs = map(_places, _ELEMENTS[stem])
        turn = to_scanner_axes(scan.affine, scan.bvec_axes)[None]
        order = tensors.order_of(len(ours))
        matrix = tensors.rotate(np.eye(len(ours)), turn.repeat(len(ours), 0), order)
        changed[stem] = (
            matrix[np.ix_(ours, theirs)].T.astype("f4") @ images[stem].values
        )
    return {stem: Masked(values, scan.mask) for stem, values in changed.items()}


def _places(names: str) -> list[int]:
    """Where the package's own order has each of these elements."""
    powers = [[name.count(axis) for axis in "xyz"] for name in names.split()]
    return [*map(tensors.exponents(sum(powers[0])).tolist().index, powers)]
