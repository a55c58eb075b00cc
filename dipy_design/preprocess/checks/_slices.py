"""Slices of single volumes that have dropped out, as motion makes them."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._messages import by_number, counted
from dipy_design.preprocess._noise import voxel_variances
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import column_medians, median

#: A sound slice has more than this share of its fitted signal.
DARK = 0.85
#: Among thousands of slices, chance darkens none by this many standard errors.
_CERTAIN = 5.0
#: Near the noise floor a fit can be that far off, so a loss must be this share of S0.
_LEAST_LOSS = 0.02
#: Below this many sigmas the noise floor bends a fit enough to fake a loss.
_CLEAR = 2.5
#: But it cannot fake one down to this share, for which half of that signal will do.
_DEEP = 0.4
#: Where most slices of a volume have dropped out, so has any other below this share.
_DIM = 0.95
#: The median of fewer voxels has no standard error to go by.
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


def examine_slice(values: np.ndarray, reference: Reference, n_coils: int) -> Slice:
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
        dark &= typical > np.where(alone < _DEEP, _CLEAR / 2, _CLEAR) * sigma
        sound = dropped & ~dark
        if not sound.any():
            break
        dropped, taken_back = dropped & dark, taken_back | sound
    variances = voxel_variances(
        values, fitted, free * ~dropped, reference.weighted, n_coils
    )
    return Slice(ratios, dropped, variances)


def dropouts_of(slices: list[Slice]) -> np.ndarray:
    """True (n_slices, N) for each dropout.

    A volume that is dark in most slices is left out of those too that are too small
    or too noisy to be sure of, if they are dark at all.
    """
    dropped = np.array([one.dropped for one in slices])
    ratios = np.array([one.ratios for one in slices])
    whole = dropped.sum(axis=0) > np.isfinite(ratios).sum(axis=0) / 2
    return dropped | (whole & (ratios < _DIM))


def dropout_finding(outliers: np.ndarray, numbers: np.ndarray) -> Finding:
    """What to say of `outliers` (n_slices, N) in the volumes of these `numbers`."""
    slices, volumes = np.nonzero(outliers)
    fact = (
        f"signal has dropped out in {counted(len(slices), 'slice')} "
        f"({by_number('slice', slices)} of {by_number('volume', numbers[volumes])}, "
        "counting from 0)"
    )
    cure = '`outliers="slices"` leaves them out'
    figures = {"slices": slices, "volumes": numbers[volumes]}
    return Finding("dropouts", fact, cure, False, figures, {"outliers": "slices"})
