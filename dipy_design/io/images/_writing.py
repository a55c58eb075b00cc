"""One map as a NIfTI file, with the geometry of its scan."""

from collections.abc import Iterator

import nibabel as nib
import numpy as np
from numpy.typing import ArrayLike

from dipy_design.core._masked import Masked
from dipy_design.core._scan import Scan
from dipy_design.io._files import PathLike, as_path, refusal, replacing
from dipy_design.io.images._gzip import gzipped
from dipy_design.io.images._scans import ScanSource

_GEOMETRY = [
    *("qform_code", "quatern_b", "quatern_c", "quatern_d"),
    *("qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
]


def save_map(
    path: PathLike, array: ArrayLike | Masked, scan: Scan, description: bytes = b""
) -> None:
    """Write a map (X, Y, Z, ...) of 3 to 5 axes with the geometry of the scan.

    Floats become float32, with 0 for NaN and infinity, and booleans uint8;
    integers keep their type. Threads may write different files at the same time.
    """
    path = as_path("a map", path)
    values = array if isinstance(array, Masked) else np.asarray(array)
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise refusal(path, "is not a NIfTI name; end it in .nii or .nii.gz")
    grid = scan.mask.shape
    if values.shape[:3] != grid or len(values.shape) > 5 or 0 in values.shape:
        raise refusal(
            path,
            f"the map has shape {values.shape}; give the scan's {grid}, and at most "
            "two more axes",
        )
    if values.dtype.kind not in "biuf":
        raise refusal(path, f"the map holds {values.dtype}; give real numbers")
    types = {"f": "float32", "b": "uint8"}
    dtype = np.dtype(types.get(values.dtype.kind, values.dtype.name))
    blocks = _blocks(_map_header(values.shape, dtype, scan, description), values, dtype)
    with replacing(path) as file:
        file.writelines(gzipped(blocks) if path.suffix.lower() == ".gz" else blocks)


def _map_header(
    shape: tuple[int, ...], dtype: np.dtype, scan: Scan, description: bytes
) -> bytes:
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_slope_inter(1, 0)
    header["descrip"] = description
    if isinstance(scan._source, ScanSource):
        like = scan._source.header
    else:
        like = nib.Nifti1Image(np.zeros((1, 1, 1)), scan.affine).header
    for name in _GEOMETRY:
        header[name] = like[name]
    header["pixdim"][:4] = like["pixdim"][:4]
    header["xyzt_units"] = like["xyzt_units"] & 7  # The unit of space only.
    header.set_data_offset(header.single_vox_offset)
    return header.binaryblock.ljust(header.single_vox_offset, b"\0")


def _blocks(
    header: bytes, values: np.ndarray | Masked, dtype: np.dtype
) -> Iterator[bytes | memoryview]:
    """The content of a file: the header, then one volume after another."""
    yield header
    if isinstance(values, Masked):
        volumes: Iterator[np.ndarray] = values.volumes()
    else:
        volumes = (values.T[index] for index in np.ndindex(values.T.shape[:-3]))
    for stored in volumes:
        with np.errstate(over="ignore", invalid="ignore"):
            # Gathering in the order of the memory, and transposing the much
            # smaller result, spares the cache.
            volume = np.ascontiguousarray(stored.astype(dtype, order="K"))
        if dtype.kind == "f":
            volume[~np.isfinite(volume)] = 0
        yield volume.data.cast("B")
