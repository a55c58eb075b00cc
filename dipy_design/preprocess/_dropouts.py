"""Slices of single volumes that have dropped out, as motion makes them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._voxels import Voxels
from dipy_design.core._words import by_number, counted
from dipy_design.preprocess._noise import voxel_variances
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import column_medians, median

#: A slice has dropped out if it has less than this share of its fitted signal, by
#: this many standard errors.
DARK, _CERTAIN = 0.85, 5.0
#: Near the noise floor a fit can be that far off, so the loss must also be this share
#: of the signal at b=0, and the signal must stand clear of the noise.
_LEAST_LOSS = 0.02
#: A slice needs this many voxels to be judged.
_LEAST_VOXELS = 6
#: A volume that all but decides its own fit cannot be judged.
_MOST_LEVERAGE = 0.9
#: The others must stay a clear majority.
_MOST_SHARE = 1 / 3


class Slice(NamedTuple):
    """What the residuals of n voxels of one slice show."""

    #: The median (N,) of measured over fitted signal, with dropouts not in the fit.
    ratios: np.ndarray
    dropped: np.ndarray
    #: Each voxel's noise variance and its degrees of freedom (2, n).
    variances: np.ndarray


def examine_slice(values: np.ndarray, reference: Reference) -> Slice:
    """Leave out the darkest volume of `values` (n, N) until none is dark.

    One dropout bends the fit, and makes sound volumes seem dark or bright. So the
    rest is fitted again each time, and any volume that then fits is taken back.
    """
    dropped = np.zeros(values.shape[1], dtype=bool)
    if not len(values):
        return Slice(np.full(len(dropped), np.nan), dropped, np.zeros((2, 0)))
    taken_back = dropped.copy()
    while True:  # a volume is dropped once at most, and taken back once at most
        fitted = reference.predict(np.where(dropped, np.nan, values))
        ratios, errors = column_medians(values / fitted)
        typical = np.nan_to_num(column_medians(fitted[:: 1 + len(fitted) // 32])[0])
        free = 1 - reference.leverage(typical * ~dropped)
        if len(values) < _LEAST_VOXELS or not typical.any():
            break
        testable = (free > 1 - _MOST_LEVERAGE) & np.isfinite(ratios)
        # The noise is the same in all volumes, and few voxels can hide it by chance.
        error = median(errors * typical)
        errors = np.fmax(errors, error / typical)
        scores = np.where(testable, (ratios - 1) / np.fmax(errors, 1e-3), 0)
        # This is the ratio that a volume would have if it were not in the fit.
        alone = np.maximum(np.nan_to_num(ratios), 0) ** (1 / np.maximum(free, 0.01))
        dark = (alone < DARK) & (scores < -_CERTAIN)
        suspects = dark & ~dropped & ~taken_back
        if suspects.any() and dropped.mean() < _MOST_SHARE:
            dropped[np.argmin(np.where(suspects, scores, 0))] = True
            continue
        # Neighbouring voxels share their errors, so the volumes tell the true scale;
        # but only now that no dropout inflates it.
        dark &= scores < -_CERTAIN * reference.scale(
            np.where(testable & ~dropped, scores, np.nan)
        )
        dark &= (1 - alone) * typical > _LEAST_LOSS * typical.max()
        sigma = error * np.sqrt(len(values)) / 1.25
        dark &= typical > np.where(alone < 0.4, 1.25, 2.5) * sigma
        sound = dropped & ~dark
        if not sound.any():
            break
        dropped, taken_back = dropped & dark, taken_back | sound
    usable = np.where(reference.weighted & ~dropped, free, 0)
    return Slice(ratios, dropped, voxel_variances(values, fitted, usable))


def outliers_of(slices: list[Slice]) -> np.ndarray:
    """True (n_slices, N) for each dropout.

    A volume that is dark in most slices is left out of those too that are too small
    or too noisy to be sure of, if they are dark at all.
    """
    dropped = np.array([one.dropped for one in slices])
    ratios = np.array([one.ratios for one in slices])
    whole = dropped.sum(axis=0) > np.isfinite(ratios).sum(axis=0) / 2
    return dropped | (whole & (ratios < 0.95))


def dropouts(outliers: np.ndarray, numbers: np.ndarray) -> Finding:
    """What to say of `outliers` (n_slices, N) in the volumes of these `numbers`."""
    slices, volumes = np.nonzero(outliers)
    fact = (
        f"signal has dropped out in {counted(len(slices), 'slice')} "
        f"({by_number('slice', slices)} of {by_number('volume', numbers[volumes])}, "
        "counting from 0)"
    )
    return Finding("dropouts", fact, "--outliers slices leaves them out")


def slice_weights(outliers: np.ndarray, slice_axis: int | None) -> np.ndarray:
    """False for `outliers` (n_slices, N), with an image's axes or else (N,)."""
    if slice_axis is None:
        return ~outliers[0]
    return np.expand_dims(~outliers, tuple({0, 1, 2} - {slice_axis}))


def dispensable(
    outliers: np.ndarray,
    ratios: np.ndarray,
    scheme: Scheme,
    require: Callable[[Scheme], object],
) -> np.ndarray:
    """The `outliers` that each slice can do without, the darkest first."""
    verdicts: dict[bytes, bool] = {}

    def spares(volumes: np.ndarray) -> bool:
        if volumes.tobytes() not in verdicts:
            try:
                require(scheme[~volumes])
                verdicts[volumes.tobytes()] = True
            except ValueError:
                verdicts[volumes.tobytes()] = False
        return verdicts[volumes.tobytes()]

    chosen = outliers.copy()
    for row, own, own_ratios in zip(chosen, outliers, ratios, strict=True):
        if own.any() and (own.all() or not spares(own)):
            row[:] = False
            for volume in np.flatnonzero(own)[np.argsort(own_ratios[own])]:
                row[volume] = True
                row[volume] = not row.all() and spares(row)
    return chosen


def without_slices(
    voxels: Voxels, left_out: np.ndarray, kept: np.ndarray, slice_axis: int | None
) -> Voxels:
    """`voxels` without the slices `left_out` (n_slices, N); flag those `kept`."""
    mask, bits = voxels.mask, voxels.left_out()
    bits |= np.packbits(~slice_weights(left_out, slice_axis), axis=-1) * mask[..., None]
    spoilt = mask & ~slice_weights(kept, slice_axis).all(axis=-1)
    return voxels.corrected(spoilt * STATUS(Status.OUTLIERS_KEPT), outliers=bits)
