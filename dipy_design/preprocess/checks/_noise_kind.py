"""What kind of noise a scan has: its floor, and whether it is still there."""

import numpy as np

from dipy_design.core import _floor as floor
from dipy_design.core._findings import Finding
from dipy_design.core._noise import NoiseModel
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess._reference import Reference
from dipy_design.preprocess._robust import median
from dipy_design.solvers._least_squares import LeastSquares

#: Real-valued data have at least this share of the negative samples that normal noise
#: gives. Magnitudes that have been interpolated have under half of them.
_NEGATIVE_SHARE = 0.7
#: They are counted where the signal is under this many sigmas, and must be this many.
_LOW_SIGNAL, _LEAST_NEGATIVE = 3.0, 8
#: The unevenness of residual patches is up to 2 in raw scans. Where a noise map says
#: that noise is missing, less evidence will do.
_UNEVEN, _UNEVEN_WITH_MAP = 2.3, 1.5
#: Above this SNR residuals are the model's misfit, which is as uneven.
_NO_NOISE = 200
#: A noise map and the residuals of a raw scan agree within this factor.
_AGREEMENT = 1.4
#: Tissue has at most this multiple of the median MD.
_FLUID = 1.3
#: No voxel counts with a larger change.
_WILD = 0.3
#: Noise seldom takes a fit below this share of the floor.
_FAR_BELOW = 0.7


def is_real_valued(values: np.ndarray, reference: Reference) -> bool:
    """Whether noise takes the samples (n, N) below 0, or to 0 if they are clipped."""
    from scipy.special import ndtr

    if np.sum(values <= 0) < _LEAST_NEGATIVE:
        return False
    fitted = reference.predict(values, logs=False)
    squares = np.ma.masked_invalid((values - fitted) ** 2)
    sigma = np.sqrt(squares.mean(axis=1, keepdims=True).filled(np.nan))
    low = (fitted < _LOW_SIGNAL * sigma) & (values > -2 * _LOW_SIGNAL * sigma)
    found, expected = np.sum(values[low] <= 0), ndtr(-(fitted / sigma)[low]).sum()
    return bool(
        min(found, 4 * expected) >= _LEAST_NEGATIVE
        and found > _NEGATIVE_SHARE * expected
    )


def floor_figures(
    values: np.ndarray, n_coils: int, scheme: Scheme, reference: Reference
) -> tuple[float, float]:
    """`floor_bias` and `below_floor`, from some voxels' `values` (n, N) in sigmas."""
    if not n_coils:
        return 0.0, 0.0
    fitted = reference.predict(values, logs=False)
    gains = floor.gain(fitted, n_coils, True)
    model, powers = (
        LeastSquares(reference.plain),
        min(len(np.unique(scheme.nominal.b)), 3),
    )
    logs = [
        model.fit(Samples(x), 2)[0] @ reference.plain.T
        for x in (values, values / gains)
    ]
    rows = np.vander(scheme.b / scheme.b_max, max(powers, 2), increasing=True)
    terms = np.linalg.pinv(rows) @ np.transpose(logs, (0, 2, 1))
    decay = -terms[:, 1]
    measures = 6 * terms[:, 2] / decay**2 if powers == 3 else -np.log(decay)
    # Fluid is at the floor in any scan.
    rise = np.subtract(*measures)[decay[0] < _FLUID * median(decay[0])]
    rise = rise[np.isfinite(rise)]
    bias = np.clip(rise, -_WILD, _WILD).mean() if len(rise) else 0
    return float(bias), float(np.mean(fitted < _FAR_BELOW * floor.height(n_coils)))


def is_denoised(unevenness: float, snr: float, share_left: float) -> bool:
    """By its residuals' `snr`, and their share of a noise map, or else NaN."""
    if share_left > 1 / _AGREEMENT:
        return False
    if share_left > 0:
        return unevenness > _UNEVEN_WITH_MAP
    return unevenness > _UNEVEN and not snr > _NO_NOISE


def noise_findings(noise: NoiseModel, mask: np.ndarray) -> list[Finding]:
    if noise.from_map:
        return contradiction(noise.sigma[mask], noise, mask)
    if not noise.already_denoised:
        return []
    fact = (
        "the scan seems to have been denoised already, so its residuals tell neither "
        "its SNR, nor its noise floor, nor error bars"
    )
    cure = "give the noise level of the raw scan with `noise_map`"
    return [Finding("denoised", fact, cure)]


def contradiction(
    sigma: np.ndarray, noise: NoiseModel, mask: np.ndarray
) -> list[Finding]:
    """What to say if the residuals contradict a user's `sigma` (n,)."""
    given, found = float(np.median(sigma)), float(np.median(noise.residual[mask]))
    too_high = given > _AGREEMENT * found and not noise.already_denoised
    if not (found and given and (too_high or found > _AGREEMENT * given)):
        return []
    fact = (
        f"the residuals of this {'denoised' if noise.already_denoised else 'raw'} scan "
        f"give a noise level of {found:.3g}, not the {given:.3g} that was given"
    )
    cure = "check that it is this scan's, and that no later step scaled or smoothed it"
    return [Finding("noise_map", fact, cure, False, {"given": given, "found": found})]
