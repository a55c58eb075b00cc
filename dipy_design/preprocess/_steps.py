"""The steps that choose a scan's volumes and slices, and correct them as a whole."""

import os
import re
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

import numpy as np

from dipy_design.core._messages import counted, logger
from dipy_design.core._scan import ArrayOrFile, Scan
from dipy_design.core._scheme import MAX_VOLUMES, S_PER_MM2, Scheme, b_unit
from dipy_design.core._validation import positive
from dipy_design.preprocess.checks._check import run_checks
from dipy_design.preprocess.checks._slices import dropout_finding

VolumeList = Iterable[int | str] | int | str
#: A shell's b-values may exceed `b_max` by this share and be kept.
_JITTER = 0.03
#: Of L's Frobenius norm. Below 1, I + L has an inverse; the identity's norm is 1.7.
_LARGEST_GRAD_DEV = 0.8


def select_volumes(
    scan: Scan, *, b_max: float | None = None, exclude: VolumeList | None = None
) -> Scan:
    """Leave out whole volumes, before every other step. The rest keep their numbers.

    Parameters
    ----------
    scan, b_max, exclude
        As in :func:`prepare`.
    """
    scheme, excluded = scan._scheme, volume_numbers(exclude)
    if max(excluded, default=0) >= scan._n_acquired:
        raise ValueError(
            f"the scan has no volume {max(excluded)} to exclude; its "
            f"{scan._n_acquired} count from 0"
        )
    keep = scheme.b / S_PER_MM2 <= highest_b(b_max) * (1 + _JITTER)
    if not keep.all():
        if not scheme.weighted[keep].any():
            raise ValueError(
                f"b_max = {b_max:g} s/mm² leaves no diffusion-weighted volume; raise it"
            )
        message = "%d of %d volumes are above b_max = %g s/mm², and are left out"
        logger.info(message, np.sum(~keep), len(keep), b_max)
    keep &= ~np.isin(scan.volumes, excluded)
    if keep.all():
        return scan
    if not scheme.weighted[keep].any():
        raise ValueError("every weighted volume is excluded; exclude fewer")
    if scan.check or scan.noise or scan.b0_factors is not None:
        raise ValueError("choose the volumes before any other step of the scan")
    stored = np.arange(len(keep)) if scan._selected is None else scan._selected
    gtab = scheme[keep].to_gtab(btens=scheme.exact_btens is not None)
    by_volume = "volumes", "echo_times", "dropouts", "slices_left_out", "_weights"
    arrays = {name: getattr(scan, name) for name in by_volume}
    return scan._with(
        gtab=gtab,
        _scheme=Scheme.from_gtab(gtab),
        _selected=stored[keep],
        **{name: x[..., keep] for name, x in arrays.items() if x is not None},
    )


def highest_b(b_max: float | None) -> float:
    """A user's `b_max`, checked."""
    if b_max is not None and b_unit(positive("b_max", b_max)) != S_PER_MM2:
        raise ValueError(f"b_max is in s/mm², whatever the table's unit, not {b_max:g}")
    return b_max or np.inf


def volume_numbers(exclude: VolumeList | None) -> list[int]:
    """The volumes that a user's `exclude` lists."""
    items = [exclude] if isinstance(exclude, int | np.integer | str) else exclude
    text = " ".join(map(str, () if items is None else items))
    volumes: list[int] = []
    for word in text.replace(",", " ").split():
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", word)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not first <= last < MAX_VOLUMES:
            raise ValueError(
                "`exclude` takes volumes, counting from 0, and ranges such as 10-12, "
                f"not {word!r}"
            )
        volumes += range(first, last + 1)
    return volumes


def add_grad_dev(scan: Scan, grad_dev: ArrayOrFile) -> Scan:
    """Give a scan its gradient nonlinearity, for its fit to allow for.

    Parameters
    ----------
    scan, grad_dev
        As in :func:`prepare`.
    """
    values, mask = scan._read("grad_dev", grad_dev), scan.mask
    if values.shape != (*mask.shape, 9) or values.dtype.kind not in "iuf":
        raise ValueError(
            f"grad_dev has shape {values.shape} and type {values.dtype}; give "
            f"{(*mask.shape, 9)} real numbers: each voxel's matrix, column by column"
        )
    size = np.linalg.norm(values[mask].astype(float), axis=-1)
    if count := np.count_nonzero(~(size < _LARGEST_GRAD_DEV)):
        raise ValueError(
            f"{of_file(grad_dev)}grad_dev is too large, or not finite, in {count} "
            "voxels of the mask; give the deviation L as a fraction, and not I + L "
            "or a percentage"
        )
    return scan._with(grad_dev=np.require(values, requirements="C"))


def leave_out_eddy_outliers(scan: Scan, eddy_outliers: ArrayOrFile) -> Scan:
    """Leave out the slices that FSL's eddy marked, which lie along the third axis.

    Parameters
    ----------
    scan, eddy_outliers
        As in :func:`prepare`.
    """
    require_noisy(scan, "leave out outliers")
    marks, shape = scan._read("eddy_outliers", eddy_outliers), scan.mask.shape
    if len(shape) != 3 or marks.shape != (scan._n_acquired, shape[2]):
        raise ValueError(
            f"{of_file(eddy_outliers)}eddy's outliers have shape {marks.shape}, but "
            f"the image has {scan._n_acquired} volumes of shape {shape}; give those "
            "of this scan, with a row for each volume, before any resampling"
        )
    marks = marks.T[:, scan.volumes] != 0
    logger.info("Left out %s that eddy marked", counted(int(marks.sum()), "slice"))
    if scan.slice_axis != 2:
        if scan.check:
            raise ValueError("`eddy_outliers` sets the slice axis, so give it first")
        return scan._with(slice_axis=2, dropouts=marks, slices_left_out=marks)
    left_out = scan.slices_left_out | marks
    return scan._with(dropouts=scan.dropouts | marks, slices_left_out=left_out)


def require_noisy(scan: Scan, step: str) -> None:
    """Refuse a `step` that comes too late for the denoiser or the floor to follow."""
    if scan._restored is not None:
        raise ValueError(f"{step} before the noise or its floor is removed")


def of_file(value: object) -> str:
    """The start of a message about an argument, if that is a file."""
    return f"{value}: " if isinstance(value, str | os.PathLike) else ""


def correct_drift(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Remove signal drift, and steps between series, as the b=0 volumes show them.

    The new scan has its `drift`.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`. The scan is checked first, unless it has been.
    """
    scan = scan if scan.check else run_checks(scan, num_threads=num_threads)
    assert scan.check
    if (change := np.ptp(scan.check.level)) < 1e-9:
        warnings.warn(
            "`level=True` has no effect without b=0 volumes at different times of the "
            "scan",
            stacklevel=2,
        )
        return scan
    logger.info("Removed a change of %.1f%% in the signal level", 100 * change)
    return scan._with(drift=scan.check.level)


def leave_out_dropouts(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Leave out each slice of a volume that has dropped out.

    The new scan has its `slices_left_out`.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`. The scan is checked first, unless it has been.
    """
    scan = scan if scan.check else run_checks(scan, num_threads=num_threads)
    if np.array_equal(scan.dropouts, scan.slices_left_out):
        return scan
    require_noisy(scan, "leave out dropouts")
    return scan._with(slices_left_out=scan.dropouts)


def with_needed_slices(scan: Scan, require: Callable[[Scheme], object]) -> Scan:
    """`scan` with the least dark of its dropouts back, where a model needs them.

    `require` raises a ValueError for a table that does not determine that model.
    """

    @cache
    def spares(*volumes: int) -> bool:
        with suppress(ValueError):
            if len(volumes) < len(scan.volumes):
                require(scan._scheme[np.delete(range(len(scan.volumes)), volumes)])
                return True
        return False

    chosen = scan.slices_left_out.copy()
    ratios = scan.check.slice_ratios if scan.check else np.ones(chosen.shape)
    for row, own, own_ratios in zip(chosen, scan.slices_left_out, ratios, strict=True):
        if own.any() and not spares(*np.flatnonzero(own)):
            row[:] = False
            for volume in np.flatnonzero(own)[np.argsort(own_ratios[own])]:
                row[volume] = spares(*sorted([volume, *np.flatnonzero(row)]))
    if not (needed := scan.slices_left_out & ~chosen).any():
        return scan
    warnings.warn(
        f"{dropout_finding(needed, scan.volumes).fact}; the model cannot do without "
        "them, so their slices are flagged",
        stacklevel=4,
    )
    return scan._with(slices_left_out=chosen)
