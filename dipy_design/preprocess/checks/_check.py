"""All the checks of a scan in one pass, which also measures its noise."""

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._findings import Finding, ScanCheck
from dipy_design.core._noise import NoiseModel
from dipy_design.core._samples import as_weights
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import SAME_ECHO_TIME
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import serial_blas
from dipy_design.preprocess.checks import _voxels as voxel_checks
from dipy_design.preprocess.checks._b_values import check_b_values
from dipy_design.preprocess.checks._brightness import Brightness, take_apart
from dipy_design.preprocess.checks._decay import check_decay
from dipy_design.preprocess.checks._directions import check_directions
from dipy_design.preprocess.checks._drift import check_drift, drift_from_b0
from dipy_design.preprocess.checks._lost import (
    empty_finding,
    empty_volumes,
    lost_samples,
)
from dipy_design.preprocess.checks._noise_kind import noise_findings
from dipy_design.preprocess.checks._shapes import check_shapes
from dipy_design.preprocess.checks._slices import (
    Slice,
    dropout_finding,
    dropouts_of,
    lone_b0_dropouts,
    whole_volumes,
)
from dipy_design.preprocess.checks._survey import Survey

#: In a logarithm, no sample counts as less than this share of its voxel's largest.
_FLOOR = 0.005
#: A smaller change of the volumes' gains makes no other dropouts.
_SAME_GAIN = 0.01
#: Echo times that differ by more than this many ms change the signal by over 3%.
_OTHER_ECHO_TIME = 2.0


def run_checks(
    scan: Scan, *, kurtosis: bool = True, num_threads: int | None = None
) -> Scan:
    """Check a scan as it was acquired. This neither raises for a finding nor warns.

    The new scan has its `check`, `findings`, `dropouts` and `noise`, and `weights`
    of 0 for volumes and samples that hold no signal.

    Parameters
    ----------
    scan, kurtosis, num_threads
        As in :func:`prepare`.
    """
    acquired = scan._noisy._with(
        drift=None,
        slices_left_out=np.zeros_like(scan.dropouts),
        b0_factors=None,
        _outliers=None,
        _lost=None,
    )
    times = [*scan.echo_times[~np.isnan(scan.echo_times)], *scan._loose_echo_times]
    check, noise, without = _examine(acquired, kurtosis, times, num_threads)
    return scan._with(
        check=check,
        noise=scan.noise or noise,
        dropouts=scan.dropouts | check.outliers,
        _weights=without._weights,
        _lost=without._lost,
    )


def estimate_noise(scan: Scan, *, num_threads: int | None = None) -> Scan:
    """Measure the noise in the samples that a scan has left, by their residuals.

    The new scan has its `noise`.

    Parameters
    ----------
    scan, num_threads
        As in :func:`prepare`.
    """
    return scan._with(noise=_examine(scan._noisy, False, None, num_threads)[1])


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

    It looks for a signal that drifts or steps, volumes that do not fit their b-values
    or directions, slices that have dropped out, a signal that does not decay or decays
    too little, samples that cannot be magnitudes, and voxels of pure noise. It returns
    what it finds; :meth:`ScanCheck.enforce` raises and warns.

    Parameters
    ----------
    data, gtab, mask, slice_axis, volumes
        As in :class:`~dipy_design.preprocess.Scan`.
    kurtosis, num_threads
        As in :func:`~dipy_design.preprocess.prepare`.
    echo_times : array_like, optional
        The echo times of the volumes, in ms; they should all be the same.

    Returns
    -------
    ScanCheck
    """
    scan = Scan(data, gtab, mask, slice_axis=slice_axis, volumes=volumes)
    return _examine(scan, kurtosis, echo_times, num_threads)[0]


@serial_blas()
@np.errstate(all="ignore")
def _examine(
    scan: Scan, kurtosis: bool, echo_times: ArrayLike | None, threads: int | None
) -> tuple[ScanCheck, NoiseModel, Scan]:
    """The last is `scan` without the samples that hold no signal."""
    voxels, scheme, numbers = ScanVoxels(scan), scan._scheme, scan.volumes
    if len(scheme) < 2 or not scheme.weighted.any():
        raise ValueError("a scan needs two volumes, one of them diffusion weighted")
    given = scan
    # What holds no signal is left out first, since it would mislead every other check.
    if (empty := empty_volumes(voxels)).any():
        kept = ~empty if scan._weights is None else scan._weights * ~empty
        voxels = ScanVoxels(scan := scan._with(_weights=as_weights(kept, scan.shape)))
    summary = voxel_checks.summarise(voxels, threads)
    air = voxel_checks.only_noise(summary)
    survey = Survey(voxels, voxel_checks.tissue(summary, air))
    brightness, drift, slices, dropouts, gains = _measure(survey, threads)
    residual = survey.residual_sigma(slices)
    sigma = voxels.get(
        residual if scan._noise_map is None else scan._noise_map, slice(None)
    )
    near_zero: list[Finding] = []
    if scan._lost is None:
        rest = ScanVoxels(scan._with(slices_left_out=dropouts))
        lost, near_zero = lost_samples(rest, summary, sigma, survey.reference, threads)
        if near_zero:
            voxels = ScanVoxels(scan := scan._with(_lost=lost))
            survey = Survey(voxels, voxel_checks.tissue(summary, air))
            brightness, drift, slices, dropouts, gains = _measure(survey, threads)
            residual = survey.residual_sigma(slices)
    noise = survey.noise(residual, summary, gains, dropouts)

    negative = voxel_checks.negative(summary, sigma)
    clipped, air = voxel_checks.clipped(summary), air & ~negative
    of_voxels = voxel_checks.findings(summary, air, negative, clipped)
    own = brightness.drift + brightness.odd
    sound = survey.values(np.exp(own - brightness.odd * dropouts.any(axis=0)), dropouts)
    findings = [
        *(finding for finding in of_voxels if finding.fatal),
        *check_b_values(brightness, np.sum(dropouts, axis=0) > 0, scheme, numbers),
        *check_decay(brightness.measured - own, scheme, kurtosis),
        *check_directions(sound, scheme, numbers),
        *check_shapes(sound, scheme),
    ]
    if fatal := [finding for finding in findings if finding.fatal]:
        # All else may follow from the first cause, so nothing is left out for it.
        findings, scan, empty = fatal[:1], given, np.zeros_like(empty)
    else:
        findings += check_drift(brightness, drift, scheme, numbers)
        findings += [dropout_finding(dropouts, numbers)] if dropouts.any() else []
        findings += near_zero + of_voxels + noise_findings(noise, scan.mask)
    findings = _check_echo_times(echo_times) + empty_finding(empty, numbers) + findings

    status = voxels.zeros(dtype=STATUS)
    flags = air * Status.NOISE.value + (negative | clipped) * Status.NOT_MAGNITUDE.value
    voxels.put(status, slice(None), flags)
    signal = np.exp(brightness.measured)
    check = ScanCheck(
        sorted(findings, key=lambda finding: not finding.fatal),
        status,
        noise.sigma,
        noise.snr,
        signal=signal / np.median(signal[scheme.nominal.b == scheme.nominal.b.min()]),
        level=drift,
        slice_ratios=np.array([one.ratios for one in slices]),
        outliers=dropouts,
        weights=~scan._on_grid(dropouts | empty),
    )
    return check, noise, scan


def _measure(
    survey: Survey, threads: int | None
) -> tuple[Brightness, np.ndarray, list[Slice], np.ndarray, np.ndarray]:
    """The volumes' brightness, the drift that b=0 shows, slices, dropouts and gains.

    The drift comes first, so that a dim series does not pass for dropouts. Those of
    single slices can pass for a drift in their turn, so it is taken again without them.
    """
    scan, left_out, earlier = survey.scan, None, None
    for _ in range(2):
        logs = np.log(np.maximum(survey.values(1.0, left_out), _FLOOR), dtype=float)
        brightness = take_apart(logs, scan._scheme, survey.reference, scan.volumes)
        gains = np.exp(brightness.drift - brightness.drift[0])
        if earlier is None or np.ptp(np.log(gains / earlier)) > _SAME_GAIN:
            slices = survey.slices(gains, threads)
        dropouts, earlier = (
            dropouts_of(slices) | lone_b0_dropouts(slices, scan._scheme),
            gains,
        )
        left_out = dropouts & ~whole_volumes(slices)
        if not (left_out.any() and brightness.drift.any()):
            break
    drift = drift_from_b0(logs, brightness, scan._scheme, scan.volumes, scan._used)
    return brightness, drift, slices, dropouts, gains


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
    cure = "keep those of one echo time, with `exclude` or `b_max`"
    fatal = np.ptp(times) > _OTHER_ECHO_TIME
    return [Finding("echo_times", fact, cure, fatal, {"echo_times": times})]
