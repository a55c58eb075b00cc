"""A scan, with all that has been found in it and is to be corrected."""

from __future__ import annotations

import copy
import os
from functools import reduce
from typing import Any, Protocol

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._findings import Finding, ScanCheck
from dipy_design.core._masked import Masked
from dipy_design.core._noise import NoiseModel
from dipy_design.core._samples import Samples, as_weights
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._validation import whole
from dipy_design.core._voxels import Voxels, as_mask, of_volumes

#: An array, or the file that holds it.
ArrayOrFile = ArrayLike | os.PathLike[str]


class Source(Protocol):
    """What `io` keeps of a scan's files: it reads those that belong to them."""

    def read(self, kind: str, path: str | os.PathLike[str]) -> np.ndarray: ...


class Scan:
    """A diffusion scan of N volumes. It never changes: each step returns a new one.

    Corrections are kept beside the image, which is neither copied nor changed.

    Parameters
    ----------
    data : array_like (..., N)
        The signal, with its volumes in the order of acquisition.
    gtab : GradientTable
        N volumes, with b-tensors of any shape.
    mask : array_like (...), optional
        The voxels to check and to fit; by default all.
    affine : array_like (4, 4), optional
        From voxels to millimetres, for the maps; by default the identity.
    weights : array_like (..., N) or (N,), optional
        How often each sample counts in a fit; 0 leaves it out. An axis of length 1
        stands for all its voxels.
    echo_times : float or array_like (N,), optional
        In ms, or NaN where they are unknown.
    slice_axis : int, optional
        The axis along which slices were stacked. Data with fewer than three axes
        of space are one slice.
    volumes : array_like (N,) of int, optional
        Each volume's rising number in the scan, if some have been taken out.

    Attributes
    ----------
    check : ScanCheck or None
        What the checks found, before any correction.
    noise : NoiseModel or None
        From the checks, and measured again if outliers are left out.
    bvec_axes : {"fsl", "voxel"}
        The axes of the table's vectors: the voxel axes, with x negated for "fsl" if the
        affine's determinant is positive. A scan without an affine has "voxel".
    drift : ndarray (N,) or None
        Each volume has been divided by this.
    dropouts, slices_left_out : ndarray (n_slices, N) of bool
        The slices that are known to have dropped out, and those of them that a fit
        leaves out if it can spare them.
    b0_factors : ndarray (...) or None
        Each voxel's b=0 samples have been multiplied by this, against ringing.
    grad_dev : ndarray (..., 9) or None
        The gradient nonlinearity that a fit allows for.
    denoised, floor_removed : bool
        Whether `data` have been denoised here, and freed of their noise floor. They
        are then 0 outside the mask.
    """

    gtab: GradientTable
    mask: np.ndarray
    affine: np.ndarray
    echo_times: np.ndarray
    slice_axis: int
    volumes: np.ndarray
    dropouts: np.ndarray
    slices_left_out: np.ndarray
    check: ScanCheck | None = None
    noise: NoiseModel | None = None
    drift: np.ndarray | None = None
    b0_factors: np.ndarray | None = None
    grad_dev: np.ndarray | None = None
    bvec_axes: str = "voxel"
    #: Why it has those, and whether the anatomy may overrule that.
    _axes_reason: str = "no affine was given"
    _axes_open: bool = False
    #: The vectors (N, 3) of all the volumes that it had at first.
    _acquired_vectors: np.ndarray
    denoised: bool = False
    floor_removed: bool = False
    _image: np.ndarray | Masked
    #: With either of those, the volumes in use, before `drift` and `b0_factors`.
    _restored: Masked | None = None
    #: What the user has said of the noise.
    _noise_map: np.ndarray | None = None
    _n_coils: int = 1
    #: Whether its file is one that `save_maps` wrote, without noise and floor.
    _denoised_here: bool = False
    _scheme: Scheme
    #: The volumes of the image that are in use, unless all are; and how many the
    #: scan had before any was left out.
    _selected: np.ndarray | None = None
    _n_acquired: int
    #: Echo times that a sidecar lists without saying which volume has which.
    _loose_echo_times: tuple[float, ...] = ()
    _weights: np.ndarray | None = None
    #: Single samples that are left out, as ``np.packbits`` holds them; and the voxels
    #: that could not spare theirs.
    _outliers: np.ndarray | None = None
    _outliers_kept: np.ndarray | bool = False
    #: Likewise, the samples that the checks found to hold no signal.
    _lost: np.ndarray | None = None
    _source: Source | None = None

    def __init__(
        self,
        data: ArrayLike | Masked,
        gtab: GradientTable,
        mask: ArrayLike | None = None,
        *,
        affine: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        echo_times: ArrayLike | None = None,
        slice_axis: int = 2,
        volumes: ArrayLike | None = None,
    ) -> None:
        image = data if isinstance(data, Masked) else np.asarray(data)
        scheme, grid = Scheme.from_gtab(gtab), image.shape[:-1]
        n = len(scheme)
        if image.dtype.kind not in "iuf":
            what = image.dtype if image.shape else f"a {type(data).__name__}"
            raise ValueError(f"the data must be real numbers, not {what}")
        if image.shape[-1:] != (n,):
            raise ValueError(
                f"the data have {image.shape[-1] if image.shape else 0} volumes, "
                f"but the gradient table has {n}"
            )
        numbers = np.arange(n) if volumes is None else np.array(volumes, dtype=int)
        if numbers.shape != (n,) or not np.all(np.diff(numbers, prepend=-1) > 0):
            raise ValueError(f"volumes must be {n} rising numbers, from 0 on")
        matrix = np.eye(4) if affine is None else np.array(affine, dtype=float)
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
            raise ValueError("the affine must be 4 x 4 finite numbers")
        times = np.asarray(np.nan if echo_times is None else echo_times, dtype=float)
        if times.shape not in ((), (n,)):
            raise ValueError(f"there are {times.size} echo times for {n} volumes")
        axis = whole("slice_axis", slice_axis, 0, 2)
        no_slices = np.zeros((grid[axis] if len(grid) == 3 else 1, n), dtype=bool)
        self._set(
            gtab=gtab,
            mask=np.array(as_mask(mask, grid), order="C"),
            affine=matrix,
            echo_times=times * np.ones(n),
            slice_axis=axis,
            volumes=numbers,
            dropouts=no_slices,
            slices_left_out=no_slices,
            _image=image,
            _scheme=scheme,
            _n_acquired=int(numbers[-1]) + 1,
            _acquired_vectors=scheme.directions,
            _weights=None if weights is None else as_weights(weights, image.shape),
        )
        if affine is not None:
            self._set(bvec_axes="fsl", _axes_reason="that is usual", _axes_open=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `data`."""
        return (*self.mask.shape, len(self.volumes))

    @property
    def data(self) -> np.ndarray:
        """The signal (..., N), corrected. That takes a copy each time it is read."""
        stored, selected = self._stored
        image = stored.whole() if isinstance(stored, Masked) else stored
        image = of_volumes(image, selected)
        if self.drift is not None or self.b0_factors is not None:
            image = self._correct(image.astype(np.result_type(image, "f4")), ..., None)
        return _read_only(image)

    @property
    def weights(self) -> np.ndarray | None:
        """The weights, and 0 for each outlier, as ``model.fit`` takes them; or None."""
        weights = np.True_ if self._weights is None else self._weights
        if self.slices_left_out.any():
            weights = weights * ~self._on_grid(self.slices_left_out)
        for bits in self._left_out_singly:
            weights = weights * ~_unpacked(bits, self.shape[-1])
        return weights if np.ndim(weights) else None  # type: ignore[return-value]

    @property
    def findings(self) -> list[Finding]:
        """The faults that the checks found, the fatal ones first."""
        return [] if self.check is None else list(self.check.findings)

    @property
    def status(self) -> np.ndarray:
        """The flags (...) of :class:`~dipy_design.core.Status` for its fit."""
        kept = self._on_grid(self.dropouts & ~self.slices_left_out).any(axis=-1)
        status = (kept | self._outliers_kept) * STATUS(Status.OUTLIERS_KEPT)
        if self.b0_factors is not None:
            status = status | (self.b0_factors != 1) * STATUS(Status.REPAIRED)
        found = 0 if self.check is None else self.check.status
        return np.asarray((status | found) * self.mask)

    @property
    def _stored(self) -> tuple[np.ndarray | Masked, np.ndarray | None]:
        """The image from which `data` are read, and which of its volumes."""
        if self._restored is None:
            return self._image, self._selected
        return self._restored, None

    @property
    def _noisy(self) -> Scan:
        """The scan with its noise and its floor."""
        if self._restored is None:
            return self
        return self._with(_restored=None, denoised=False, floor_removed=False)

    @property
    def _used(self) -> np.ndarray:
        """True (N,) for each volume that has been given a weight anywhere."""
        weights = np.ones(len(self.volumes)) if self._weights is None else self._weights
        return np.asarray(weights.any(axis=tuple(range(weights.ndim - 1))))

    @property
    def _left_out_singly(self) -> list[np.ndarray]:
        return [bits for bits in (self._outliers, self._lost) if bits is not None]

    @property
    def _n_outliers(self) -> np.ndarray:
        """How many samples (...) each voxel has lost with slices, or singly."""
        bits = np.packbits(self._on_grid(self.slices_left_out), axis=-1)
        bits = reduce(np.bitwise_or, self._left_out_singly, bits)
        return np.asarray(np.bitwise_count(bits).sum(-1, dtype=np.uint16) * self.mask)

    def __repr__(self) -> str:
        kinds = [finding.kind for finding in self.findings]
        return f"<Scan {self.shape}, {self.mask.sum()} voxels, findings {kinds}>"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("a Scan never changes; make a new one")

    def _set(self, **attributes: Any) -> Scan:
        vars(self).update({k: _read_only(v) for k, v in attributes.items()})
        return self

    def _with(self, **attributes: Any) -> Scan:
        return copy.copy(self)._set(**attributes)

    def _read(self, kind: str, value: ArrayOrFile) -> np.ndarray:
        """The argument `kind` as an array."""
        if not isinstance(value, str | os.PathLike):
            return np.asarray(value)
        if self._source is None:
            raise ValueError(
                f"give `{kind}` as an array, or read the scan by load_scan"
            )
        return self._source.read(kind, value)

    def _on_grid(self, slices: np.ndarray) -> np.ndarray:
        """`slices` (n_slices, N) with the axes of the data, or else as (N,)."""
        if self.mask.ndim != 3:
            return slices[0]
        return np.expand_dims(slices, tuple({0, 1, 2} - {self.slice_axis}))

    def _correct(
        self, values: np.ndarray, where: Any, volumes: np.ndarray | None
    ) -> np.ndarray:
        """Correct in place the `values` of some voxels and volumes."""
        if self.drift is not None:
            values /= of_volumes(self.drift, volumes)
        if self.b0_factors is not None:
            b0 = ~of_volumes(self._scheme.weighted, volumes)
            values[..., b0] *= self.b0_factors[where][..., None]
        return values


class ScanVoxels(Voxels):
    """The voxels in a scan's mask, read chunk by chunk with its corrections."""

    def __init__(self, scan: Scan, *, c_order: bool = False) -> None:
        super().__init__(scan._stored[0], scan.mask, c_order=c_order)
        self.scan = scan

    def values(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> np.ndarray:
        selected = self.scan._stored[1]
        stored = volumes if selected is None else of_volumes(selected, volumes)
        where = None if self.scan.b0_factors is None else self.where(chunk)
        return self.scan._correct(super().values(chunk, stored), where, volumes)

    def samples(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> Samples:
        """What a fit takes of some voxels: their signals, with their weights."""
        scan, values = self.scan, self.values(chunk, volumes)

        def own(image: np.ndarray) -> np.ndarray:
            spread = np.atleast_2d(np.broadcast_to(image, scan.shape))
            return of_volumes(spread[self.where(chunk)], volumes)

        if scan.slices_left_out.any():
            np.copyto(values, np.nan, where=own(scan._on_grid(scan.slices_left_out)))
        for bits in scan._left_out_singly:
            outliers = _unpacked(self.get(bits, chunk), scan.shape[-1])
            np.copyto(values, np.nan, where=of_volumes(outliers, volumes))
        if scan._weights is None:
            return Samples(values)
        weights = own(scan._weights)
        np.copyto(values, np.nan, where=weights == 0)
        # The kernels are faster without weights, and NaN says all that 0 and 1 do.
        return Samples(values, None if is_binary(weights) else weights.astype(float))


def is_binary(weights: np.ndarray | None) -> bool:
    """Whether every weight is 0 or 1."""
    return weights is None or bool(np.all((weights == 0) | (weights == 1)))


def _unpacked(bits: np.ndarray, n_volumes: int) -> np.ndarray:
    return np.unpackbits(bits, axis=-1, count=n_volumes).view(bool)


def _read_only(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.setflags(write=False)
    return value
