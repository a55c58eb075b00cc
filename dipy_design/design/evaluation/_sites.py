"""What two sites will read in the same tissue."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme
from dipy_design.core._validation import Seed, generator
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study
from dipy_design.design.evaluation._simulate import Estimator, estimates_of
from dipy_design.design.tissue._prior import TissuePrior

#: By metric, the mean estimate (2,) without and with the floor's correction.
Readings = Mapping[str, np.ndarray]


class Shift(NamedTuple):
    """A metric's regional mean at two sites. Diffusivities are in mm²/s.

    Attributes
    ----------
    first : float
        The mean at the first site.
    shift : float
        The mean at the second, minus that.
    shift_with_rician : float
        The same, if both correct the noise floor.
    """

    first: float
    shift: float
    shift_with_rician: float


def site_shift(
    first: GradientTable,
    second: GradientTable,
    prior: TissuePrior,
    estimator: Estimator | None = None,
    snr: float | Sequence[float] = 20.0,
    *,
    noise: str = "rician",
    scanner: Scanner | None = None,
    n_trials: int = 24,
    rng: Seed = 0,
) -> dict[str, Shift]:
    """Predict how far each metric's regional mean differs between two protocols.

    It simulates the model's bias at each one's b-values, and the fit's at its SNR.
    Real tissue differs in the first, so take a shift as a guide to the sign and the
    size, and not as a correction.

    Parameters
    ----------
    first, second : GradientTable
        The protocols.
    prior, estimator, noise, scanner, n_trials, rng
        As in :func:`simulate`.
    snr : float or (float, float), optional
        As there, or each site's own, at its own echo time.

    Returns
    -------
    dict of str to Shift
        For the metrics that both determine.
    """
    if np.shape(snr) not in ((), (2,)):
        raise ValueError(f"snr is one number, or one for each site, not {snr}")
    levels, seed = np.resize(snr, 2), int(generator(rng).integers(2**62))
    study, found = Study.of(prior, levels[0], noise=noise, scanner=scanner), []
    for gtab, level in zip((first, second), levels, strict=True):
        scheme = study.admit(gtab)
        site = study.at_site(scheme, level if np.ndim(snr) else None, None)
        found.append(readings(site, scheme, estimator, n_trials, seed))
    return shifts(*found)


def readings(
    study: Study, scheme: Scheme, estimator: Estimator | None, n_trials: int, seed: int
) -> Readings:
    plain, corrected = (
        estimates_of(replace(study, rician=x), scheme, estimator, n_trials, seed, None)
        for x in (False, True)
    )
    return {k: np.array([plain[k].mean(), corrected[k].mean()]) for k in plain}


def shifts(first: Readings, second: Readings) -> dict[str, Shift]:
    return {
        name: Shift(float(first[name][0]), *(second[name] - first[name]).tolist())
        for name in first
        if name in second
    }
