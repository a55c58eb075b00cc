"""A scan with its table and mask, and other images on its grid."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._masked import Masked
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._validation import positive
from dipy_design.core._voxels import as_mask
from dipy_design.core._words import by_number
from dipy_design.io._files import (
    PathLike,
    about,
    as_path,
    expand,
    logger,
    refusal,
    replacing,
)
from dipy_design.io._text import MAX_VOLUMES
from dipy_design.io.images import _read_ahead
from dipy_design.io.images._grids import another_grid, read_mask, read_onto, same_grid
from dipy_design.io.images._gzip import gzipped
from dipy_design.io.images._nifti import Nifti
from dipy_design.io.images._sidecars import read_sidecar, sidecar_of
from dipy_design.io.tables._rows import in_ms
from dipy_design.io.tables._tables import Shapes, companions, load_table

__all__ = ["Scan", "expand", "load_like", "load_scan", "load_series", "save_map"]

#: A shell's b-values may exceed `b_max` by this share and be kept.
_JITTER = 0.03
_GEOMETRY = [
    *("qform_code", "quatern_b", "quatern_c", "quatern_d"),
    *("qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
]


class Scan(NamedTuple):
    """A diffusion scan.

    Attributes
    ----------
    data : ndarray (X, Y, Z, N)
        In Fortran order and the stored type, or float32 if the file has scale
        factors. It may be a read-only memory map, or a `Masked` if that was asked for.
    gtab : GradientTable
        N volumes, in s/mm².
    mask : ndarray (X, Y, Z) of bool
        True everywhere if no mask was given.
    affine : ndarray (4, 4)
        From voxels to millimetres.
    header : Nifti1Header
        The header of the (first) file, as stored.
    volumes : ndarray (N,)
        Each volume's number in the file, or in the files one after the other.
    n_stored : int
        How many volumes the files hold, with those that were left out.
    echo_times : ndarray
        The distinct echo times, in ms, that tables and sidecars state.
    slice_axis : int
        The axis along which slices were stacked: as stated, or else 2.
    """

    data: Any
    gtab: GradientTable
    mask: np.ndarray
    affine: np.ndarray
    header: Any
    volumes: np.ndarray
    n_stored: int
    echo_times: np.ndarray
    slice_axis: int


@dataclass
class _Part:
    """One series, checked but not yet read."""

    image: Nifti
    scheme: Scheme
    keep: np.ndarray
    echo_times: np.ndarray
    slice_axis: int


def load_scan(
    dwi: PathLike,
    bval: PathLike,
    bvec: PathLike | None,
    mask: PathLike | None,
    *,
    bdelta: Shapes = None,
    b_max: float | None = None,
) -> Scan:
    """`load_series` for one."""
    return load_series([(dwi, bval, bvec, bdelta)], mask, b_max=b_max)


def load_series(
    series: Sequence[tuple[PathLike, PathLike, PathLike | None, Shapes]],
    mask: PathLike | None,
    *,
    b_max: float | None = None,
    exclude: Sequence[int] = (),
    keep_b: bool = False,
    masked: bool = False,
    meanwhile: Callable[[], object] | None = None,
    highest_b0: float = 0,
) -> Scan:
    """Read series of one grid, each (dwi, bval, bvec, bdelta), as one scan.

    Trace images are left out, as are the volumes above `b_max` (s/mm²) and those in
    `exclude`, which counts from 0 through all the series. With `masked`, only the
    mask's voxels are held, unless the file can be mapped. `meanwhile` is called if the
    image is still being read ahead.
    """
    if not series:
        raise ValueError("there is no series to read; give at least one image")
    limit = np.inf if b_max is None else positive("b_max", b_max)
    parts, n_stored = [], 0
    for files in series:
        own = np.array(exclude, dtype=int) - n_stored
        parts.append(_open_part(*files, limit, own, keep_b, highest_b0))
        n_stored += parts[-1].image.n_volumes
    first = parts[0].image
    if max(exclude, default=0) >= n_stored:
        raise refusal(
            first.path,
            f"has no volume {max(exclude)} to exclude; its {n_stored} count from 0",
        )
    for part in parts[1:]:
        if not same_grid(part.image.grid, part.image.affine, first.grid, first.affine):
            raise another_grid(part.image, first.grid, str(first.path))
    scheme = Scheme.join(*(part.scheme for part in parts))
    if len(scheme) > MAX_VOLUMES:
        raise _too_many(first, len(scheme))
    if b_max is not None and not scheme.weighted.any():
        raise refusal(
            first.path,
            f"b_max = {b_max:g} s/mm² leaves no diffusion-weighted volume; raise it",
        )
    if len(exclude) and not scheme.weighted.any():
        raise refusal(first.path, "every weighted volume is excluded; exclude fewer")
    inside = None if mask is None else read_mask(mask, first)
    if meanwhile and _read_ahead.is_reading():
        meanwhile()
    data: Any = first.mapped(parts[0].keep) if len(parts) == 1 else None
    if data is None:
        data = _read_all(parts, inside if masked else None)
    gtab = scheme.to_gtab(btens=scheme.exact_btens is not None)
    return Scan(
        data,
        gtab,
        as_mask(inside, first.grid),
        first.affine,
        first.header,
        volumes=np.flatnonzero(np.concatenate([part.keep for part in parts])),
        n_stored=n_stored,
        echo_times=np.unique(np.concatenate([part.echo_times for part in parts])),
        slice_axis=parts[0].slice_axis,
    )


def unnamed_files(
    dwi: PathLike, bval: PathLike, bvec: PathLike | None, bdelta: Shapes
) -> dict[str, Path]:
    """The files that are read with a series if they exist, without being named."""
    return {"json": sidecar_of(dwi), **companions(bval, bvec, bdelta)}


def _open_part(
    dwi: PathLike,
    bval: PathLike,
    bvec: PathLike | None,
    bdelta: Shapes,
    b_max: float,
    exclude: np.ndarray,
    keep_b: bool,
    highest_b0: float,
) -> _Part:
    image = Nifti.open(dwi)
    if image.n_volumes == 1:
        raise refusal(dwi, "has only one volume; give the 4-D diffusion image first")
    if image.n_volumes > MAX_VOLUMES:
        raise _too_many(image, image.n_volumes)
    table = load_table(
        bval,
        bvec,
        bdelta=bdelta,
        image=dwi,
        keep_b=keep_b,
        find_traces=True,
        highest_b0=highest_b0,
    )
    scheme = Scheme.from_gtab(table.gtab)
    keep = scheme.b / S_PER_MM2 <= b_max * (1 + _JITTER)
    if not keep.all():
        logger.info(
            "%s: %d of %d volumes are above b_max = %g s/mm², and are left out",
            *(dwi, np.sum(~keep), len(keep), b_max),
        )
    keep &= ~np.isin(np.arange(len(keep)), exclude)
    if len(traces := np.flatnonzero(table.traces & keep)):
        message = (
            f"{by_number('volume', traces)} (counting from 0) left out: a b-value with "
            "a zero vector marks the scanner's trace image"
        )
        warnings.warn(about(dwi, message), stacklevel=4)
    keep &= ~table.traces
    times, axis = read_sidecar(dwi)
    if table.echo_times is not None:  # a table's own tell more than a sidecar's
        times = in_ms(table.echo_times)
    if len(times) == len(keep):
        times = times[keep]
    elif not keep.any():
        times = times[:0]
    axis = next(a for a in (axis, image.header.get_dim_info()[2], 2) if a is not None)
    return _Part(image, scheme[keep], keep, times[times > 0], axis)


def _too_many(image: Nifti, count: int) -> ValueError:
    return refusal(
        image.path,
        f"{count} volumes are above the limit of {MAX_VOLUMES}; split the scan",
    )


def _read_all(parts: list[_Part], mask: np.ndarray | None) -> np.ndarray | Masked:
    """Read the series into one array: whole, or their voxels in a `mask`."""
    first = parts[0].image
    if mask is not None and len(parts) == 1:
        values = _read_ahead.take(first, mask, parts[0].keep)
        if values is not None:
            return Masked(values, mask)
    bounds = np.cumsum([0, *(len(part.scheme) for part in parts)])
    dtype = np.result_type(*(part.image.dtype for part in parts))
    values = first.allocate(mask, int(bounds[-1]), dtype)
    for part, (start, stop) in zip(parts, itertools.pairwise(bounds), strict=True):
        if start == stop:
            continue
        part.image.read_into(values[start:stop], part.keep, mask)
        if len(parts) > 1 and part.scheme.weighted.all():
            message = "has no b=0, so its signal level cannot be checked"
            warnings.warn(about(part.image.path, message), stacklevel=3)
    if mask is None:
        return values.T.reshape((*first.grid, -1), order="F")
    return Masked(values, mask)


def load_like(path: PathLike, scan: Scan) -> np.ndarray:
    """A 3-D image (X, Y, Z) on the scan's grid, reoriented if its axes differ."""
    return read_onto(Nifti.open(path), scan.data.shape[:3], scan.affine)


def save_map(path: PathLike, array: ArrayLike | Masked, scan: Scan) -> None:
    """Write a map (X, Y, Z, ...) of 3 to 5 axes with the geometry of the scan.

    Floats become float32, with 0 for NaN and infinity, and booleans uint8;
    integers keep their type. Threads may write different files at the same time.
    """
    path = as_path("a map", path)
    values = array if isinstance(array, Masked) else np.asarray(array)
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise refusal(path, "is not a NIfTI name; end it in .nii or .nii.gz")
    grid = scan.data.shape[:3]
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
    blocks = _blocks(_map_header(values.shape, dtype, scan), values, dtype)
    with replacing(path) as file:
        file.writelines(gzipped(blocks) if path.suffix.lower() == ".gz" else blocks)


def _map_header(shape: tuple[int, ...], dtype: np.dtype, scan: Scan) -> bytes:
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_slope_inter(1, 0)
    for name in _GEOMETRY:
        header[name] = scan.header[name]
    header["pixdim"][:4] = scan.header["pixdim"][:4]
    header["xyzt_units"] = scan.header["xyzt_units"] & 7  # The unit of space only.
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
