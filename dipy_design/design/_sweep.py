"""The choice of b_max, by the error of a real fit at each candidate."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import S_PER_MM2, b_unit
from dipy_design.core._threads import progress_bar, serial_blas
from dipy_design.core._validation import Seed, generator, positive
from dipy_design.design._optimize import finished, optimized
from dipy_design.design._result import Design
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study
from dipy_design.design.evaluation._simulate import Accuracy, Estimator, simulated
from dipy_design.design.search._request import Request
from dipy_design.design.search._search import search
from dipy_design.design.search._shells import CONSOLE_STEP
from dipy_design.design.tissue._prior import TissuePrior

_N_CANDIDATES = 6
#: A lower b_max is preferred if its error is within this share of the least.
HARDLY_DIFFERS = 0.01


@dataclass(frozen=True, eq=False)
class Candidate:
    """The design for one b_max, and what a fit makes of it.

    Attributes
    ----------
    b_max : float
        The limit in s/mm². The design may stay below it.
    gtab : GradientTable
        The design.
    echo_time : float or None
        In ms, if the scanner has echo times.
    snr : float
        S0 / sigma at that echo time.
    accuracy : dict of str to Accuracy
        The simulated errors of every metric.
    error : float
        What is minimised: the calibrated error of one chosen metric, or for several
        the root mean square of each one's over its mean.
    """

    b_max: float
    gtab: GradientTable
    echo_time: float | None
    snr: float
    accuracy: dict[str, Accuracy]
    error: float


@dataclass(frozen=True, eq=False)
class BMaxChoice:
    """The result of :func:`choose_b_max`.

    Attributes
    ----------
    b_max : float
        The chosen limit, in s/mm².
    design : Design
        The protocol for it.
    metrics : tuple of str
        The metrics that decided.
    candidates : list of Candidate
        All that were tried, by rising b_max.
    """

    b_max: float
    design: Design
    metrics: tuple[str, ...]
    candidates: list[Candidate]

    @property
    def at_end(self) -> str | None:
        """Whether the choice is the "lowest" or "highest" candidate; else None."""
        ends = {
            self.candidates[0].b_max: "lowest",
            self.candidates[-1].b_max: "highest",
        }
        return ends.get(self.b_max)


def choose_b_max(
    prior: TissuePrior,
    estimator: Estimator | None,
    b_max_range: Sequence[float],
    snr: float = 20.0,
    metrics: Sequence[str] | None = None,
    *,
    scanner: Scanner | None = None,
    criterion: str = "metrics",
    noise: str = "rician",
    also: Sequence[TissuePrior] = (),
    n_trials: int = 24,
    rng: Seed = 0,
    **limits: Any,
) -> BMaxChoice:
    """Choose the highest b, and design the protocol for it.

    Up to six candidates are each designed, and scored by :func:`simulate`. The
    lowest one wins whose calibrated error is within 1% of the least.

    Parameters
    ----------
    prior : TissuePrior
        The tissue, which also sets the signal model. That of a pilot cannot show the
        model's bias, which a warning says.
    estimator : callable or None
        The fit that will be used, as in :func:`simulate`.
    b_max_range : (float, float)
        The lowest and the highest candidate, in s/mm².
    snr, metrics, criterion, noise, also, rng : optional
        As in :func:`optimize`. The `metrics` of `prior`'s model decide.
    scanner : Scanner, optional
        Without its echo times a higher b costs no signal, which a warning says.
    n_trials : int, optional
        Scans of each tissue sample, for each candidate.
    **limits
        The other options of :func:`optimize`, such as `minutes` or `n_volumes`.

    Returns
    -------
    BMaxChoice

    Raises
    ------
    ValueError
        If the range lies outside the scanner's echo times, or a candidate cannot be
        designed.
    """
    study = Study.of(prior, snr, metrics, criterion, noise, scanner, also)
    return swept(study, Request(**limits), b_max_range, estimator, n_trials, rng)


def swept(
    study: Study,
    request: Request,
    b_max_range: Sequence[float],
    estimator: Estimator | None,
    n_trials: int,
    rng: Seed,
) -> BMaxChoice:
    """`choose_b_max` for a study."""
    if request.b_max is not None:
        raise ValueError("give b_max or b_max_range, not both")
    levels = candidates_in(b_max_range)
    b_min = request.b_min * b_unit(b_max_range[1]) / S_PER_MM2
    requests = [replace(request, b_min=b_min, b_max=b) for b in levels]
    for one in requests:  # refuse before the long work
        one.problem(study)
    names = study.metric_names
    scales = _scales(study, names)
    _warn_of_blind_spots(study)
    # Each candidate starts from the same seed, and so is what `optimize` would give.
    seed = rng if isinstance(rng, int) else int(generator(rng).integers(2**62))

    candidates, searches = [], []
    with progress_bar(len(levels) + 1, "choosing b_max") as bar:
        for b, one in zip(levels, requests, strict=True):
            random = generator(seed)
            with serial_blas():
                found = search(study, replace(one, free=False), random)
            scheme = found.scheme
            accuracy = simulated(study, scheme, estimator, n_trials, seed)
            errors = [accuracy[name].calibrated_error for name in names] / scales
            candidates.append(
                Candidate(
                    b,
                    scheme.to_gtab(),
                    study.scanner._echo_time(scheme),
                    study.snr_for(scheme),
                    accuracy,
                    float(np.sqrt(np.mean(errors**2))),
                )
            )
            searches.append((found, random))
            bar.update()
        good = (1 + HARDLY_DIFFERS) * min(one.error for one in candidates)
        k = next(k for k, one in enumerate(candidates) if one.error <= good)
        with serial_blas():
            if request.free:
                design = optimized(study, requests[k], seed)
            else:
                design = finished(*searches[k])
    return BMaxChoice(levels[k], design, tuple(names), candidates)


def candidates_in(b_max_range: Sequence[float]) -> list[float]:
    """Evenly spaced b-values (s/mm²) that a console takes."""
    if np.shape(b_max_range) != (2,):
        raise ValueError("b_max_range takes two values, LOW and HIGH")
    low, high = (positive("b_max_range", b) for b in b_max_range)
    step = CONSOLE_STEP / b_unit(high)
    first, last = np.ceil(low / step - 1e-6), np.floor(high / step + 1e-6)
    if first >= last:
        raise ValueError(
            f"b_max_range must rise and hold two multiples of {step:g}, not "
            f"{low:g} to {high:g}"
        )
    steps = np.unique(np.linspace(first, last, _N_CANDIDATES).round())
    return (steps * round(CONSOLE_STEP / S_PER_MM2)).tolist()


def _scales(study: Study, names: Sequence[str]) -> np.ndarray:
    """What each metric's error is divided by, with the floors of the criterion."""
    truths = study.samples.true_metrics(names)
    floors = [study.model.metrics[m] * study.model.unit(m) for m in names]
    for name, truth, floor in zip(names, truths, floors, strict=True):
        if not truth.std() > 1e-4 * floor:
            raise ValueError(
                f"{name} is the same in all of this tissue, so its calibrated error "
                "cannot choose b_max; take other tissue, or give b_max"
            )
    if len(names) == 1:
        return np.ones(1)
    return np.maximum(np.abs(truths.mean(axis=1)), floors)


def _warn_of_blind_spots(study: Study) -> None:
    if not study.scanner.echo_times:
        warnings.warn(
            "without echo_times a higher b costs no signal, so the choice of b_max "
            "favours a high one",
            stacklevel=4,
        )
    if study.samples.compartments is None:
        warnings.warn(
            "this tissue follows the model exactly, so the choice of b_max cannot see "
            "the model's bias; built-in brain can",
            stacklevel=4,
        )
