"""All the checks of a scan, in one call."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import SAME_ECHO_TIME, Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import serial_blas, thread_count
from dipy_design.core._validation import whole
from dipy_design.core._voxels import Voxels
from dipy_design.preprocess._dropouts import (
    dispensable,
    dropouts,
    outliers_of,
    slice_weights,
    without_slices,
)
from dipy_design.preprocess._survey import Survey
from dipy_design.preprocess.checks import _voxels as voxel_checks
from dipy_design.preprocess.checks._b_values import check_b_values
from dipy_design.preprocess.checks._brightness import take_apart
from dipy_design.preprocess.checks._decay import check_decay
from dipy_design.preprocess.checks._directions import check_directions
from dipy_design.preprocess.checks._drift import check_level, level_from_b0

#: In a logarithm, no sample counts as less than this share of its voxel's largest.
_FLOOR = 0.005
#: Echo times that differ by more than this many ms change the signal by over 3%.
_OTHER_ECHO_TIME = 2.0


@dataclass(frozen=True, eq=False)
class ScanCheck:
    """What :func:`check_scan` found in a scan of N volumes.

    Attributes
    ----------
    findings : list of Finding
        The faults, the fatal ones first. It is empty for a sound scan.
    status : ndarray (...) of uint16
        The flags NOT_MAGNITUDE and NOISE of :class:`dipy_design.core.Status`.
    sigma : ndarray (...)
        A smooth map of the noise level in the mask, in the data's unit, from the
        residuals of the weighted volumes. It is 0 if there are too few volumes.
    snr : float
        The median S0 over sigma; NaN if either is unknown.
    signal : ndarray (N,)
        Each volume's median signal, over that of the lowest b.
    level : ndarray (N,)
        Each volume's signal level over the first's, as the b=0 volumes show it.
        Divide the data by it to remove drift and steps.
    slice_ratios : ndarray (n_slices, N)
        The median of measured over fitted signal; NaN for a slice without tissue.
    outliers : ndarray (n_slices, N) of bool
        True where a slice of a volume has dropped out.
    weights : ndarray of bool
        False for those outliers, in a shape that ``model.fit`` takes as `weights`.
    """

    findings: list[Finding]
    status: np.ndarray = field(repr=False)
    sigma: np.ndarray = field(repr=False)
    snr: float
    signal: np.ndarray = field(repr=False)
    level: np.ndarray = field(repr=False)
    slice_ratios: np.ndarray = field(repr=False)
    outliers: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)

    def enforce(self) -> None:
        """Raise a ValueError for a fatal finding, or else warn of each finding."""
        for finding in self.findings:
            if finding.fatal:
                raise ValueError(str(finding))
            warnings.warn(str(finding), stacklevel=2)


def check_scan(
    data: ArrayLike,
    gtab: GradientTable,
    mask: ArrayLike | None = None,
    *,
    kurtosis: bool = True,
    echo_times: ArrayLike | None = None,
    slice_axis: int = 2,
    volumes: ArrayLike | None = None,
    num_threads: int | None = None,
) -> ScanCheck:
    """Check a scan against its table and its own fit, as the fit commands do.

    It looks for a signal level that steps or drifts, volumes that do not fit their
    b-values or directions, slices that have dropped out, a signal that does not
    decay or decays too little, samples that cannot be magnitudes, and voxels of
    pure noise. It returns what it finds; :meth:`ScanCheck.enforce` raises and warns.

    Parameters
    ----------
    data : array_like (..., N)
        The signal, with its volumes in the order of acquisition. It is not copied.
    gtab : GradientTable
        N volumes, with b-tensors of any shape.
    mask : array_like (...), optional
        Voxels to check.
    kurtosis : bool, optional
        Whether kurtosis or QTI will be fitted, which need a higher b than DTI.
    echo_times : array_like, optional
        The echo times of the volumes, in ms; they should all be the same.
    slice_axis : int, optional
        The axis along which slices were stacked. Data with fewer than three axes
        of space are one slice.
    volumes : array_like (N,) of int, optional
        Each volume's rising number in the scan, if some have been taken out.
    num_threads : int, optional
        By default, all cores.

    Returns
    -------
    ScanCheck
    """
    scheme, threads = Scheme.from_gtab(gtab), thread_count(num_threads)
    if len(scheme) < 2 or not scheme.weighted.any():
        raise ValueError("a scan needs two volumes, one of them diffusion weighted")
    numbers = np.arange(len(scheme)) if volumes is None else np.asarray(volumes)
    if numbers.shape != (len(scheme),) or not np.all(np.diff(numbers) > 0):
        raise ValueError(f"volumes must be {len(scheme)} rising numbers")
    whole("slice_axis", slice_axis, 0, 2)
    voxels = Voxels(data, mask, len(scheme))
    axis = slice_axis if len(voxels.shape) == 3 else None
    with serial_blas(), np.errstate(all="ignore"):
        check = _examine(voxels, scheme, numbers, axis, kurtosis, threads)
    check.findings[:0] = _check_echo_times(echo_times)
    check.findings.sort(key=lambda finding: not finding.fatal)
    return check


def without_dropouts(
    voxels: Voxels, scheme: Scheme, require: Callable[[Scheme], object], threads: int
) -> Voxels:
    """`voxels` without the slices that have dropped out, and that a model can spare.

    `require` raises a ValueError for a table that does not determine that model.
    """
    axis, numbers = 2 if len(voxels.shape) == 3 else None, np.arange(len(scheme))
    with serial_blas(), np.errstate(all="ignore"):
        check = _examine(voxels, scheme, numbers, axis, False, threads)
    left_out = dispensable(check.outliers, check.slice_ratios, scheme, require)
    return without_slices(voxels, left_out, check.outliers & ~left_out, axis)


def _examine(
    voxels: Voxels,
    scheme: Scheme,
    numbers: np.ndarray,
    slice_axis: int | None,
    kurtosis: bool,
    threads: int,
) -> ScanCheck:
    summary = voxel_checks.summarise(voxels, scheme, threads)
    noise = voxel_checks.only_noise(summary)
    survey = Survey(voxels, voxel_checks.tissue(summary, noise), scheme, slice_axis)

    # The level comes first, so that a dim series does not pass for dropouts.
    logs = np.log(np.maximum(survey.values(), _FLOOR), dtype=float)
    brightness = take_apart(logs, scheme, survey.reference, numbers)
    level = level_from_b0(logs, brightness, scheme, numbers)
    slices = survey.slices(np.exp(brightness.level - brightness.level[0]), threads)
    outliers = outliers_of(slices)
    sigma = survey.sigma(slices)

    negative = voxel_checks.negative(summary, voxels.get(sigma, slice(None)))
    clipped, noise = voxel_checks.clipped(summary), noise & ~negative
    of_voxels = voxel_checks.findings(summary, noise, negative, clipped)
    own = brightness.level + brightness.odd
    sound = survey.values(np.exp(own - brightness.odd * outliers.any(axis=0)), outliers)
    groups = [
        [finding for finding in of_voxels if finding.fatal],
        check_b_values(brightness, scheme, numbers),
        check_decay(brightness.measured - own, scheme, kurtosis),
        check_directions(sound, scheme, numbers),
    ]
    findings = [finding for group in groups for finding in group]
    if fatal := [finding for finding in findings if finding.fatal]:
        # All else follows from the first cause, and the fit can judge no slice.
        findings, outliers = fatal[:1], np.zeros_like(outliers)
    else:
        findings += check_level(brightness, level, scheme, numbers)
        findings += [dropouts(outliers, numbers)] if outliers.any() else []
        findings += of_voxels

    status = voxels.zeros(dtype=STATUS)
    flags = (
        noise * Status.NOISE.value + (negative | clipped) * Status.NOT_MAGNITUDE.value
    )
    voxels.put(status, slice(None), flags)
    signal = np.exp(brightness.measured)
    snr = np.median((summary.low / voxels.get(sigma, slice(None)))[summary.typical])
    return ScanCheck(
        findings,
        status,
        sigma,
        snr=float(snr) if np.isfinite(snr) and not scheme.weighted.all() else np.nan,
        signal=signal / np.median(signal[scheme.nominal.b == scheme.nominal.b.min()]),
        level=level,
        slice_ratios=np.array([one.ratios for one in slices]),
        outliers=outliers,
        weights=slice_weights(outliers, slice_axis),
    )


def _check_echo_times(echo_times: ArrayLike | None) -> list[Finding]:
    times = np.unique(np.asarray([] if echo_times is None else echo_times, dtype=float))
    if not np.all(np.isfinite(times) & (times >= 1)):
        raise ValueError(f"echo times are in ms, and at least 1, not {times.min():g}")
    if not len(times) or np.ptp(times) <= SAME_ECHO_TIME:
        return []
    fact = (
        f"the volumes have {len(times)} echo times, from {times[0]:g} to {times[-1]:g} "
        "ms, so T2 decay passes for diffusion"
    )
    cure = "keep those of one echo time, with --exclude or --b_max"
    return [Finding("echo_times", fact, cure, bool(np.ptp(times) > _OTHER_ECHO_TIME))]
