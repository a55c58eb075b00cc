"""A scan from its files: its images, tables and mask."""

import itertools
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dipy_design.core._masked import Masked
from dipy_design.core._messages import by_number
from dipy_design.core._scan import Scan
from dipy_design.core._scheme import MAX_VOLUMES, Scheme
from dipy_design.core._validation import positive
from dipy_design.io._files import PathLike, about, refusal
from dipy_design.io.images._grids import (
    another_grid,
    read_grad_dev,
    read_mask,
    read_onto,
    same_grid,
)
from dipy_design.io.images._mif import is_mif
from dipy_design.io.images._nifti import Mif, Nifti
from dipy_design.io.images._sidecars import (
    inherited_sidecars,
    read_eddy_outliers,
    read_sidecar,
    sidecar_of,
    table_axes,
)
from dipy_design.io.tables._rows import in_ms
from dipy_design.io.tables._tables import Shapes, companions, load_table
from dipy_design.preprocess import select_volumes
from dipy_design.preprocess._axes import with_axes

_TURNED = "they were turned into those from the scanner's axes"
#: The description in the header of an image that has been denoised here.
DENOISED_MARK = b"denoised by dipy_design, without its noise floor"
#: The image, the b-values, the vectors and the shapes of one series.
SeriesFiles = tuple[PathLike, PathLike, PathLike | None, Shapes]


@dataclass(frozen=True)
class ScanSource:
    """The (first) image's header as stored, its grid and its affine."""

    header: Any
    grid: tuple[int, ...]
    affine: np.ndarray

    def read(self, kind: str, path: PathLike) -> np.ndarray:
        """eddy's outliers, a `grad_dev`, or else a 3-D image on the scan's grid."""
        if kind == "eddy_outliers":
            return read_eddy_outliers(path)
        reader = read_grad_dev if kind == "grad_dev" else read_onto
        return reader(Nifti.open(path), self.grid, self.affine)


class _Part(NamedTuple):
    """One series, checked but not yet read."""

    image: Nifti
    scheme: Scheme
    traces: np.ndarray
    echo_times: np.ndarray
    loose_echo_times: tuple[float, ...]
    slice_axis: int
    #: Whether its vectors were turned from the scanner's axes, and so are certain.
    turned: bool


def load_scan(
    dwi: PathLike,
    bval: PathLike = "-",
    bvec: PathLike | None = None,
    mask: PathLike | None = None,
    *,
    bdeltas: Shapes = None,
    series: Sequence[SeriesFiles] = (),
    keep_b: bool = False,
    b0_threshold: float = 50.0,
    bvec_axes: str = "auto",
    masked: bool = False,
) -> Scan:
    """Read a scan as the fit commands do, without the scanner's trace images.

    Parameters
    ----------
    dwi : path
        The NIfTI or MRtrix image. A JSON sidecar beside it gives the echo time and
        the slice axis.
    bval, bvec, bdeltas, keep_b
        The table, as `path`, `bvec`, `bdelta` and `keep_b` of :func:`read_table`.
        A `bval` of "-" stands for the table inside a ``.mif`` image.
    mask : path, optional
        By default, every voxel.
    series : sequence of (dwi, bval, bvec, bdeltas), optional
        More series on the same grid, to join to the first.
    b0_threshold : float, optional
        Up to this b, in s/mm², a volume without a unit vector is a b=0.
    bvec_axes : {"auto", "fsl", "voxel"}, optional
        The axes of the table's vectors. "auto" is "voxel" in a dataset of QSIPrep, and
        "fsl" elsewhere, until `prepare` finds that the anatomy clearly shows the other.
    masked : bool, optional
        Save memory by holding only the mask's voxels, unless the file can be mapped.
        The data are then 0 elsewhere, and dark voxels cannot be repaired.

    Returns
    -------
    dipy_design.preprocess.Scan
        With its table in s/mm², and its data (X, Y, Z, N) in the stored type, or in
        float32 if the file has scale factors.
    """
    if b0_threshold != 0:
        positive("b0_threshold", b0_threshold)
    listed = (dwi, bval, bvec, bdeltas), *series
    if not all(isinstance(x, tuple | list) and len(x) == 4 for x in listed):
        raise ValueError("each of `series` is (dwi, bval, bvec, bdeltas or None)")
    taken = table_axes(bvec_axes, dwi)
    parts = [_open_part(*files, keep_b, b0_threshold, taken) for files in listed]
    images, schemes, traces, times, loose, axes, turned = zip(*parts, strict=True)
    first, scheme = images[0], Scheme.join(*schemes)
    for image in images[1:]:
        if not same_grid(image.grid, image.affine, first.grid, first.affine):
            raise another_grid(image, first.grid, str(first.path))
    _check_length(first, len(scheme))
    inside = None if mask is None else read_mask(mask, first)
    data = None if series else first.mapped()
    scan = Scan(
        _read_all(parts, inside if masked else None) if data is None else data,
        scheme.to_gtab(btens=scheme.exact_btens is not None),
        inside,
        affine=first.affine,
        echo_times=np.concatenate(times),
        slice_axis=axes[0],
    )
    source = ScanSource(first.header, first.grid, first.affine)
    scan = scan._with(
        _source=source,
        _loose_echo_times=sum(loose, ()),
        _denoised_here=first.header["descrip"].item() == DENOISED_MARK,
    )
    if any(turned):
        scan = scan._with(bvec_axes=taken, _axes_reason=_TURNED, _axes_open=False)
    elif taken == "voxel":
        scan = scan._with(bvec_axes=taken, _axes_reason="QSIPrep writes them so")
    scan = with_axes(scan, bvec_axes)
    return select_volumes(scan, exclude=np.flatnonzero(np.concatenate(traces)))


def load_like(path: PathLike, scan: Scan) -> np.ndarray:
    """A 3-D image (X, Y, Z) on the scan's grid, reoriented if its axes differ."""
    return read_onto(Nifti.open(path), scan.mask.shape, scan.affine)


def unnamed_files(
    dwi: PathLike, bval: PathLike, bvec: PathLike | None, bdelta: Shapes
) -> dict[str, Path]:
    """The files that are read with a series if they exist, without being named."""
    above = {f"inherited json {k}": x for k, x in enumerate(inherited_sidecars(dwi), 1)}
    return {"json": sidecar_of(dwi), **above, **companions(bval, bvec, bdelta)}


def _open_part(
    dwi: PathLike,
    bval: PathLike,
    bvec: PathLike | None,
    bdelta: Shapes,
    keep_b: bool,
    highest_b0: float,
    bvec_axes: str,
) -> _Part:
    image = Nifti.open(dwi)
    path, count = image.path, image.n_volumes
    if count == 1:
        raise refusal(path, "has only one volume; give the 4-D diffusion image first")
    _check_length(image, count)
    if str(bval) == "-" and not is_mif(path):
        raise refusal(
            path, "holds no gradient table, as only a .mif can; give its files"
        )
    table = load_table(
        path if str(bval) == "-" else bval,
        bvec,
        bdelta=bdelta,
        image=path,
        keep_b=keep_b,
        bvec_axes=bvec_axes,
        find_traces=True,
        highest_b0=highest_b0,
    )
    if len(traces := np.flatnonzero(table.traces)):
        message = (
            f"{by_number('volume', traces)} (counting from 0) left out: a b-value with "
            "a zero vector marks the scanner's trace image"
        )
        warnings.warn(about(path, message), stacklevel=4)
    times, axis = read_sidecar(path, image.affine)
    if isinstance(image, Mif) and not len(times):
        with suppress(KeyError, ValueError):
            times = in_ms(np.array(image.own.fields["echotime"][0].split(","), float))
    if table.echo_times is not None:  # a table's own tell more than a sidecar's
        times = in_ms(table.echo_times)
    times, loose = np.where(times > 0, times, np.nan), ()
    if len(times) not in (1, count):
        times, loose = np.full(1, np.nan), tuple(times[times > 0])
    axis = next(a for a in (axis, image.header.get_dim_info()[2], 2) if a is not None)
    scheme = Scheme.from_gtab(table.gtab)
    return _Part(
        image,
        scheme,
        table.traces,
        times * np.ones(count),
        loose,
        axis,
        table.format == "mrtrix",
    )


def _check_length(image: Nifti, count: int) -> None:
    if count > MAX_VOLUMES:
        message = (
            f"{count} volumes are above the limit of {MAX_VOLUMES}; split the scan"
        )
        raise refusal(image.path, message)


def _read_all(parts: list[_Part], mask: np.ndarray | None) -> np.ndarray | Masked:
    """Read the series into one array: whole, or their voxels in a `mask`."""
    first = parts[0].image
    if len(parts) == 1 and mask is not None and first.ahead and first.ahead.masked:
        return first.ahead.masked.result()
    bounds = np.cumsum([0, *(len(part.scheme) for part in parts)])
    dtype = np.result_type(*(part.image.dtype for part in parts))
    values = first.allocate(mask, int(bounds[-1]), dtype)
    for part, (start, stop) in zip(parts, itertools.pairwise(bounds), strict=True):
        part.image.read_into(values[start:stop], mask)
        if len(parts) > 1 and (part.scheme.weighted | part.traces).all():
            message = "has no b=0, so its signal level cannot be checked"
            warnings.warn(about(part.image.path, message), stacklevel=3)
    if mask is None:
        return values.T.reshape((*first.grid, -1), order="F")
    return Masked(values, mask)
