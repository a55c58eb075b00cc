"""A check of predicted precision against an estimator's, on simulated scans."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import chunks, serial_blas
from dipy_design.core._validation import Seed, generator
from dipy_design.design._study import Study
from dipy_design.design.evaluation._evaluate import evaluated
from dipy_design.design.tissue._fits import FitReader

_N_SAMPLES, _VOXELS_AT_ONCE = 100, 4000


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
    model, theta, random = study.model, study.samples.theta[:_N_SAMPLES], generator(rng)
    crlb = evaluated(study, scheme, study.snr_for(scheme)).crlb
    estimates = np.full((len(crlb), len(theta) * n_trials), np.nan)
    with serial_blas(), np.errstate(all="ignore"):
        clean = study.samples.model_signal(scheme)
        for part in chunks(estimates.shape[1], _VOXELS_AT_ONCE):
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
