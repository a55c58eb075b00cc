"""Slices of single volumes that have dropped out, as motion makes them."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._messages import by_number, counted
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess._noise import voxel_variances
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import column_medians, median, scatter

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
#: Slices are compared with each other if this many have this many voxels.
_LEAST_SLICES, _LEAST_FOR_B0 = 4, 50


class Slice(NamedTuple):
    """What the residuals of n voxels of one slice show."""

    #: The median (N,) of measured over fitted signal, with dropouts not in the fit.
    ratios: np.ndarray
    dropped: np.ndarray
    #: Each voxel's noise variance and its degrees of freedom (2, n).
    variances: np.ndarray
    #: The median (2,) of the log b=0 signal, and of its excess over the weighted
    #: volumes'; and their standard errors (2,).
    b0: tuple[np.ndarray, np.ndarray] = (np.full(2, np.nan), np.full(2, np.nan))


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
        measured = np.nan_to_num(ratios * typical)
        excused = _on_the_floor(measured, typical, error, ~dark, reference)
        dark &= ~excused | (ratios < _DEEP)
        sound = dropped & ~dark
        if not sound.any():
            break
        dropped, taken_back = dropped & dark, taken_back | sound
    variances = voxel_variances(
        values, fitted, free * ~dropped, reference.weighted, n_coils
    )
    if np.sum(~reference.weighted) != 1 or len(values) < _LEAST_FOR_B0:
        return Slice(ratios, dropped, variances)
    b0 = values[:, ~reference.weighted][:, 0]
    others = np.nanmean(values[:, reference.weighted & ~dropped], axis=1)
    b0_figures = column_medians(np.log(np.column_stack([b0, b0 / others])))
    return Slice(ratios, dropped, variances, b0_figures)


def _on_the_floor(
    measured: np.ndarray,
    fitted: np.ndarray,
    error: float,
    sound: np.ndarray,
    reference: Reference,
) -> np.ndarray:
    """True (N,) for the volumes along a bundle, whose signal rests on the noise floor.

    A fit overshoots there, and the floor of many coils is far above sigma. Those
    volumes are as dark as the darkest `sound` one, as are some of their b, of which
    others are much brighter; and the fit too expects them to be among the darker half.
    """
    sound = sound & (measured > 0)
    lowest = measured[sound].min(initial=np.inf)
    level = np.abs(measured - lowest) < (1 - DARK) * lowest + 2 * error
    found = level & ~sound & reference.weighted
    for k in np.flatnonzero(found):
        alike = sound & (np.abs(reference.b / reference.b[k] - 1) < 0.15)
        found[k] = (
            level[alike].any()
            and measured[alike].max() > 2 * lowest
            and fitted[k] < np.median(fitted[alike])
        )
    return found


def lone_b0_dropouts(slices: list[Slice], scheme: Scheme) -> np.ndarray:
    """True (n_slices, N) where the only b=0 has dropped out, which no fit can tell.

    It is darker than in the slices beside it, both outright and for its weighted
    volumes, and by much more than other slices differ from their neighbours.
    """
    levels, errors = np.transpose([one.b0 for one in slices], (1, 0, 2))
    known, dark = (
        np.flatnonzero(np.isfinite(levels).all(axis=1)),
        np.zeros(len(slices), bool),
    )
    for k in known if len(known) >= _LEAST_SLICES else ():
        rest = known[known != k]
        beside = rest[np.argsort(np.abs(rest - k), kind="stable")[:2]]
        usual = [scatter(x) for x in np.diff(levels[rest], axis=0).T]
        error = np.maximum(np.hypot(errors[k], errors[beside].max(axis=0)), usual)
        dip = levels[beside].min(axis=0) - levels[k]
        dark[k] = dip.min() > -np.log(DARK) and dip[1] > _CERTAIN * error[1]
    return dark[:, None] & ~scheme.weighted


def dropouts_of(slices: list[Slice]) -> np.ndarray:
    """True (n_slices, N) for each dropout.

    A volume that is dark in most slices is left out of those too that are too small
    or too noisy to be sure of, if they are dark at all.
    """
    dropped = np.array([one.dropped for one in slices])
    ratios = np.array([one.ratios for one in slices])
    return dropped | (whole_volumes(slices) & (ratios < _DIM))


def whole_volumes(slices: list[Slice]) -> np.ndarray:
    """True (N,) for each volume that has dropped out in most slices."""
    judged = np.sum([np.isfinite(one.ratios) for one in slices], axis=0)
    return np.asarray(np.sum([one.dropped for one in slices], axis=0) > judged / 2)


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
