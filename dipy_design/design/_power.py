"""How many subjects a study needs, from simulated scans and the fit that it runs."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import progress_bar
from dipy_design.core._validation import Seed, generator, positive
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study
from dipy_design.design._t_test import Question
from dipy_design.design.evaluation._simulate import Estimator, estimates_of
from dipy_design.design.search._ordering import ordered
from dipy_design.design.tissue._prior import TissuePrior

#: In ms, for a scanner that states no time for one volume.
USUAL_TR = 4000.0
#: A slope must be so many times its standard error.
_CERTAIN = 5


class Response(NamedTuple):
    """A fit's estimates in single voxels, as a line against the true metric."""

    true_mean: float
    slope: float
    #: Their root mean square about that line.
    scatter: float


class StudySize(NamedTuple):
    """The size of a study for one way to scan it.

    Attributes
    ----------
    subjects_per_group : int
        In a paired design, the subjects in all.
    hours : float
        Scanner time for all visits, with their overhead.
    n_volumes : int
    minutes : float
        For the volumes of one scan.
    snr : float
    voxel_size : float or None
        In mm.
    """

    subjects_per_group: int
    hours: float
    n_volumes: int
    minutes: float
    snr: float
    voxel_size: float | None


@dataclass(frozen=True)
class Power:
    """The result of :func:`power`.

    Attributes
    ----------
    metric : str
    size : StudySize
        For the protocol as it is.
    power : float
        The power that this size has.
    true_mean : float
        The tissue's mean of the metric; diffusivities are in mm²/s.
    slope : float
        The rise of the fit's estimate for each unit of the true metric.
    noise : float
        The error of a region's mean, divided by that slope, as a share of `true_mean`.
        So it compares with `effect` and `between_subjects`.
    subjects_without_noise : int
        The size of a group if scans were perfect.
    by_length, by_voxel_size : list of StudySize
        The protocol and its alternatives, as far as they determine the metric.
    """

    metric: str
    size: StudySize
    power: float
    true_mean: float
    slope: float
    noise: float
    subjects_without_noise: int
    by_length: list[StudySize] = field(repr=False)
    by_voxel_size: list[StudySize] = field(repr=False)

    @property
    def subjects_per_group(self) -> int:
        """That of `size`."""
        return self.size.subjects_per_group


def power(
    gtab: GradientTable,
    prior: TissuePrior,
    estimator: Estimator | None = None,
    snr: float = 20.0,
    *,
    metric: str | None = None,
    effect: float = 0.05,
    between_subjects: float = 0.05,
    region_voxels: float = 100,
    alpha: float = 0.05,
    power: float = 0.8,
    paired: bool = False,
    between_visits: float = 0.0,
    overhead: float = 15.0,
    lengths: Sequence[float] = (),
    voxel_size: float | None = None,
    voxel_sizes: Sequence[float] = (),
    noise: str = "rician",
    scanner: Scanner | None = None,
    rician: bool = False,
    n_trials: int = 24,
    rng: Seed = 0,
) -> Power:
    """Count the subjects that a two-sided t-test of a region's mean needs.

    A fit squeezes differences: its estimate rises by less than the true metric does.
    That shrinks the effect and the differences between people, and not the noise. So
    scans of the tissue are simulated and fitted, and the slope is measured.

    Parameters
    ----------
    gtab, prior, estimator, snr, noise, scanner, rician, n_trials, rng
        As in :func:`simulate`. The metric must vary among the tissue's samples. A
        scanner without a `tr` is taken to need 4 s for a volume.
    metric : str, optional
        By default the first that the model is designed for, such as "mk".
    effect : float, optional
        The difference to find, as a share of the true metric.
    between_subjects, between_visits : float, optional
        The standard deviation of the region's true mean between people, and between
        one person's visits, as shares of it. Neither includes thermal noise.
    region_voxels : float, optional
        The region's independent voxels. Real scans have a half to a quarter as many
        as they have voxels.
    alpha, power : float, optional
        The test's level, and the chance of finding the effect.
    paired : bool, optional
        One group is scanned twice, so that `between_subjects` drops out.
    overhead : float, optional
        The minutes that each visit takes beside these volumes.
    lengths : sequence of float, optional
        Other lengths to try, as multiples of the protocol's.
    voxel_size : float, optional
        In mm, at which `snr`, `tr` and `region_voxels` hold.
    voxel_sizes : sequence of float, optional
        Others to try. SNR follows the voxel's volume, the region's voxels its inverse,
        and the time for a volume the number of slices.

    Returns
    -------
    Power

    Raises
    ------
    ValueError
        If the fit's estimates do not clearly follow the true metric.
    """
    study = replace(Study.of(prior, snr, noise=noise, scanner=scanner), rician=rician)
    shares = effect, between_subjects, between_visits
    question = Question(*shares, region_voxels, alpha, power, paired, overhead)
    sizes = voxel_size, voxel_sizes
    simulation = estimator, n_trials, rng
    return powered(
        study, study.admit(gtab), metric, question, simulation, lengths, sizes
    )


def powered(
    study: Study,
    scheme: Scheme,
    metric: str | None,
    question: Question,
    simulation: tuple[Estimator | None, int, Seed],
    lengths: Sequence[float],
    sizes: tuple[float | None, Sequence[float]],
) -> Power:
    """`power` for a study; `sizes` are its `voxel_size` and `voxel_sizes`."""
    (metric,) = study.model.metric_names([metric or study.model.defaults.metrics[0]])
    (estimator, n_trials, rng), (voxel_size, others) = simulation, sizes
    seed = int(generator(rng).integers(2**62))
    if voxel_size is None and len(others):
        raise ValueError("`voxel_sizes` needs the `voxel_size` at which the SNR holds")
    own_size = 1.0 if voxel_size is None else positive("voxel_size", voxel_size)
    scales = {positive("voxel_sizes", x) / own_size for x in others} - {1}
    counts = {round(positive("lengths", x) * len(scheme)) for x in lengths}
    counts -= {len(scheme), 0}
    tr = study.scanner._repetition_time(scheme) or USUAL_TR

    def tried(scheme: Scheme, scale: float = 1) -> tuple[StudySize, Response, float]:
        """For voxels that are `scale` times as wide; the last is ``Power.noise``."""
        own = replace(study, snr=study.snr * scale**3)
        bar.update()
        found = _response(own, scheme, metric, estimator, n_trials, seed)
        voxels = max(question.region_voxels / scale**3, 1)
        noise = found.scatter / (found.slope * abs(found.true_mean) * np.sqrt(voxels))
        subjects, minutes = question.subjects(noise), len(scheme) * tr / scale / 60_000
        size = StudySize(
            subjects,
            2 * subjects * (minutes + question.overhead) / 60,
            len(scheme),
            minutes,
            own.snr_for(scheme),
            voxel_size and round(voxel_size * scale, 6),
        )
        return size, found, float(noise)

    with progress_bar(1 + len(counts) + len(scales), "simulating") as bar:
        size, response, noise = tried(scheme)
        by_length, by_size = [size], [size] if voxel_size else []
        even = ordered(scheme) if counts else scheme  # any first part is like the whole
        for count in counts:
            with suppress(ValueError):  # too short to determine the metric
                by_length.append(tried(even[np.arange(count) % len(even)])[0])
        for scale in scales:
            try:
                by_size.append(tried(scheme, scale)[0])
            except ValueError as error:
                message = f"voxels of {own_size * scale:g} mm are left out: {error}"
                warnings.warn(message, stacklevel=3)
    return Power(
        metric,
        size,
        question.power_of(size.subjects_per_group, noise),
        response.true_mean,
        response.slope,
        noise,
        question.subjects(0),
        sorted(by_length, key=lambda one: one.n_volumes),
        sorted(by_size, key=lambda one: one.snr),
    )


def _response(
    study: Study,
    scheme: Scheme,
    metric: str,
    estimator: Estimator | None,
    n_trials: int,
    seed: int,
) -> Response:
    truth = study.samples.true_metrics([metric])[0]
    # Noise biases white and grey matter differently, which is no response to the truth.
    kinds = np.arange(len(truth)) % study.samples.n_kinds
    varying = truth - (np.bincount(kinds, truth) / np.bincount(kinds))[kinds]
    if not varying.std() > 0.01 * abs(truth.mean()) + 1e-12:
        raise ValueError(
            f"{metric} hardly varies in this tissue, so the fit's response to it "
            "cannot be measured; take other tissue, or give its values a spread of "
            "about 0.1"
        )
    estimates = estimates_of(study, scheme, estimator, n_trials, seed, [metric])[metric]
    slope = np.mean(estimates * varying) / varying.var()
    errors = estimates - slope * varying
    usual = np.bincount(kinds, errors.mean(axis=(0, 1))) / np.bincount(kinds)
    scatter = np.std(errors - usual[kinds])
    if not slope * varying.std() * np.sqrt(estimates.size) > _CERTAIN * scatter:
        raise ValueError(
            f"the fit's {metric} does not clearly follow the true one; raise the SNR, "
            "the tissue's spread or `n_trials`"
        )
    return Response(float(truth.mean()), float(slope), float(scatter))
