"""The error of a real fit, on simulated scans of the tissue."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._noise import NoiseModel
from dipy_design.core._scan import Scan
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import chunks, serial_blas
from dipy_design.core._validation import Seed, generator, whole
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study, in_s_per_mm2
from dipy_design.design.evaluation._evaluate import evaluated
from dipy_design.design.tissue._fits import FitReader, read_metrics
from dipy_design.design.tissue._prior import TissuePrior
from dipy_design.preprocess._restore import with_floor_removed
from dipy_design.signals._base import SignalModel

#: It takes a table and returns a model with a `fit` method, as a model's class does.
Estimator = Callable[[GradientTable], Any]
#: The most voxels that are fitted at once.
_VOXELS_AT_ONCE, _SAMPLES_AT_ONCE = 20_000, 6_000_000
#: The scans have this S0, since DIPY's fits clip signals below 1e-4.
_S0 = 1000.0
#: The tissue samples of `check_precision`, and its voxels at once.
_N_CHECKED, _CHECKED_AT_ONCE = 100, 4000


class Accuracy(NamedTuple):
    """How well a fit finds one metric. Diffusivities are in mm²/s.

    Attributes
    ----------
    bias : float
        The mean of the estimate minus the truth.
    std : float
        The scatter between scans of the same tissue, as a root mean square over the
        samples. Constraints and a high b lower it by squeezing all estimates together.
    calibrated_error : float
        The RMS error of the true metric that is left after the best straight line
        from the estimates: what limits telling two tissues apart. It is NaN if all
        samples have the same true value.
    """

    bias: float
    std: float
    calibrated_error: float


def simulate(
    gtab: GradientTable,
    prior: TissuePrior,
    estimator: Estimator | None = None,
    snr: float = 20.0,
    *,
    metrics: Sequence[str] | None = None,
    noise: str = "rician",
    scanner: Scanner | None = None,
    n_trials: int = 24,
    rng: Seed = 0,
    rician: bool = False,
) -> dict[str, Accuracy]:
    """Fit noisy scans of the tissue's true signal, and compare with the truth.

    Unlike a CRLB, this sees the bias of the model and of the fit. Tissue from a pilot
    has no compartments, so with it the model is taken to be exact.

    Parameters
    ----------
    gtab : GradientTable
        The protocol.
    prior, snr, noise, scanner, rng
        As in :func:`optimize`.
    estimator : callable, optional
        It takes a table in s/mm² and returns a model of ours or of DIPY's, as the
        class ``AisDkiModel`` does. That fits a list of voxels whose S0 is 1000.
        A :class:`CustomModel` has its own by default.
    metrics : sequence of str, optional
        By default, all that the protocol determines.
    n_trials : int, optional
        Scans of each tissue sample. It is turned anew for every four, so this is
        raised to a multiple of 4.
    rician : bool, optional
        Remove the noise floor before the fit, as ``prepare(rician=True)`` does with a
        known noise level.

    Returns
    -------
    dict of str to Accuracy
        By metric. A voxel that fails counts as the 0 that its map would hold.
    """
    study = Study.of(prior, snr, noise=noise, scanner=scanner)
    study = replace(study, rician=rician)
    return simulated(study, study.admit(gtab), estimator, n_trials, rng, metrics)


def simulated(
    study: Study,
    scheme: Scheme,
    estimator: Estimator | None,
    n_trials: int,
    rng: Seed,
    metrics: Sequence[str] | None = None,
) -> dict[str, Accuracy]:
    """`simulate` for the first model of a study, fitted to its part of `scheme`."""
    found = estimates_of(study, scheme, estimator, n_trials, rng, metrics)
    truths = study.samples.true_metrics(list(found))
    return dict(zip(found, map(_accuracy, found.values(), truths), strict=True))


def estimates_of(
    study: Study,
    scheme: Scheme,
    estimator: Estimator | None,
    n_trials: int,
    rng: Seed,
    metrics: Sequence[str] | None,
) -> dict[str, np.ndarray]:
    """Each metric's estimates (k, 2, M): pairs of independent scans of M samples."""
    prior, random = study.prior, generator(rng)
    whole("n_trials", n_trials, 2, 10_000)
    used = study.uses(scheme)
    part = in_s_per_mm2(scheme[used])
    names = study.model.usable_metrics(part, metrics)
    corrects = study.rician and study.noise == "rician"
    floor = 1 / study.snr_for(scheme) if corrects else None
    measure = _measurement(study.model, part, estimator, names, floor)
    n_turns, found = -(-n_trials // 4), []
    at_once = min(_VOXELS_AT_ONCE, _SAMPLES_AT_ONCE // len(scheme))
    for turns in chunks(n_turns, max(1, at_once // (4 * len(prior)))):
        scans = np.array(
            [_four_scans(study, scheme, random) for _ in range(n_turns)[turns]]
        )
        with warnings.catch_warnings():  # of voxels that are not the user's
            warnings.simplefilter("ignore")
            scans = scans if len(part) == len(scheme) else scans[..., used]
            found.append(measure(scans.reshape(-1, len(part))))
        del scans
    estimates = np.hstack(found).reshape(len(names), -1, 2, len(prior))
    return dict(zip(names, estimates, strict=True))


def _measurement(
    model: SignalModel,
    scheme: Scheme,
    estimator: Estimator | None,
    names: Sequence[str],
    sigma: float | None,
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from scans (n, N) with S0 = 1 to their metrics (n_names, n).

    With a `sigma`, it removes that noise floor first.
    """

    def corrected(scans: np.ndarray, as_scan: bool = False) -> Any:
        level = np.full(len(scans), _S0 * (sigma or 0))
        noise = NoiseModel(level, _S0 / level[0], 1.0, from_map=True)
        scan = with_floor_removed(
            Scan(_S0 * scans, gtab)._with(noise=noise), "logs", None
        )
        return scan if as_scan else scan.data

    def by_the_model(scans: np.ndarray) -> np.ndarray:
        theta = model.estimate(scheme, corrected(scans) / _S0 if sigma else scans)
        return np.array([model.values(name, theta) for name in names])

    gtab = scheme.to_gtab(btens=len(model.defaults.shapes) > 1 or scheme.is_trace)
    if estimator is None:
        return by_the_model
    fitter = estimator(gtab)

    def by_the_estimator(scans: np.ndarray) -> np.ndarray:
        ours = hasattr(fitter, "_compares")  # they suit the correction to their cost
        fit = fitter.fit(corrected(scans, ours) if sigma else _S0 * scans)
        with serial_blas():
            return read_metrics(fit, len(scans), model, names)

    return by_the_estimator


def _four_scans(study: Study, scheme: Scheme, rng: np.random.Generator) -> np.ndarray:
    """Two scans of each sample, and their twins of opposite noise (2, 2, M, N).

    Each call turns the samples anew. That and the twins cancel much of the
    simulation's own error, so that close candidates for b_max can be ranked.
    """
    signal = np.array([study.samples.turned(rng).true_signal(scheme)] * 2)
    seed = int(rng.integers(2**62))
    first, twin = (
        study.noisy(sign * signal, scheme, generator(seed)) for sign in (1, -1)
    )
    return np.array([first, -twin if study.noise == "gaussian" else twin])


def _accuracy(estimates: np.ndarray, truth: np.ndarray) -> Accuracy:
    """From `estimates` (..., n, M) of `truth` (M,), in sets of n independent scans."""
    x, y = estimates - estimates.mean(), truth - truth.mean()
    slope = np.mean(x * y) / (np.mean(x * x) or 1)
    varies = y.std() > 1e-6 * np.abs(truth).max() + 1e-12
    return Accuracy(
        float(estimates.mean() - truth.mean()),
        float(np.sqrt(estimates.var(axis=-2, ddof=1).mean())),
        float(np.sqrt(np.mean((y - slope * x) ** 2))) if varies else np.nan,
    )


def check_precision(
    study: Study,
    scheme: Scheme,
    fit: Callable[[np.ndarray], Any],
    n_trials: int,
    rng: Seed,
) -> dict[str, dict[str, float]]:
    """Each metric's "spread" and "bias" under `fit`, in predicted standard deviations.

    The signals are the model's own, so this checks the bound and not the model.
    Both are medians over tissue samples. A spread of 1 is the Cramér-Rao bound.
    """
    model, theta, random = study.model, study.samples.theta[:_N_CHECKED], generator(rng)
    crlb = evaluated(study, scheme, study.snr_for(scheme)).crlb
    estimates = np.full((len(crlb), len(theta) * n_trials), np.nan)
    with serial_blas(), np.errstate(all="ignore"):
        clean = study.samples.model_signal(scheme)
        at_once = min(_CHECKED_AT_ONCE, _SAMPLES_AT_ONCE // len(scheme))
        for part in chunks(estimates.shape[1], at_once):
            trials = np.arange(part.start, part.stop)
            noisy = study.noisy(clean[trials // n_trials], scheme, random)
            reader = FitReader(fit(noisy), None)
            found = model.from_tissue(reader.tissue(slice(None)))
            for row, name in zip(estimates, crlb, strict=True):
                row[trials[reader.index]] = model.metric(name, found)[0]
        checks = {}
        for name, row in zip(crlb, estimates, strict=True):
            errors = row.reshape(len(theta), -1) - model.metric(name, theta)[0][:, None]
            errors *= model.unit(name, scheme.unit)
            errors = np.ma.masked_invalid(
                errors / np.sqrt(crlb[name][: len(theta), None])
            )
            checks[name] = {
                "spread": float(np.ma.median(errors.std(axis=1, ddof=1))),
                "bias": float(np.ma.median(errors.mean(axis=1))),
            }
    return checks
