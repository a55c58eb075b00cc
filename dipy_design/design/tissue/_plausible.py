"""Which voxels of a pilot are plausible tissue.

A mean CRLB is ruled by its worst samples, so a few failed fits would decide a
design. The limits that depend on the tissue follow the pilot's own medians, and
so hold for fixed tissue and phantoms as well as for living brain.
"""

import numpy as np

from dipy_design.core._sphere import even_directions
from dipy_design.core._threads import chunks
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._dti import mean_diffusivity
from dipy_design.signals._tissue import Tissue

#: MD may differ from the median by this factor.
_SPREAD = 2.0
#: Healthy brain's lowest regional MK (0.66) is far above this share of its median.
_LEAST_MK_SHARE = 0.5
#: A smallest eigenvalue below this share of MD is one that the fit has clipped.
_LEAST_EIGENVALUE = 0.02
#: Randomly oriented sticks have 2.4. The flat signal of background gives more.
_MOST_KURTOSIS = 3.0
#: Below this median MK the sample is a liquid, and low kurtosis is no fault.
_LIQUID_MK = 0.1
#: Above this free-water fraction the tissue is not determined (Collier et al.).
_MOST_WATER = 0.85


def plausible(tissue: Tissue) -> np.ndarray:
    """True for each sample that passes the tests of `TissuePrior.from_fit`."""
    md = mean_diffusivity(tissue.diffusion)
    least = np.linalg.eigvalsh(tensors.to_matrix(tissue.diffusion))[:, 0]
    kept = least > _LEAST_EIGENVALUE * md
    if tissue.f is not None:
        kept &= tissue.f < _MOST_WATER
    mk = np.zeros(len(tissue))
    if tissue.kurtosis is not None:
        isotropic = tensors.profile_rows(even_directions(100), 4).mean(axis=0)
        kept &= np.abs(tissue.kurtosis @ isotropic) < _MOST_KURTOSIS * md**2
        mk[kept] = _mean_kurtosis(tissue.diffusion[kept], tissue.kurtosis[kept])
    if not kept.any():
        return kept
    # Medians that are samples' own values can never leave the set empty.
    ratio = md / np.quantile(md[kept], 0.5, method="lower")
    kept &= (ratio > 1 / _SPREAD) & (ratio < _SPREAD)
    typical = np.quantile(mk[kept], 0.5, method="lower")
    return kept & (mk > _LEAST_MK_SHARE * typical) if typical > _LIQUID_MK else kept


def _mean_kurtosis(diffusion: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
    """MK on few axes: rougher than the metric, but cheap for a whole brain."""
    second, fourth = (tensors.profile_rows(even_directions(100), n).T for n in (2, 4))
    mk = np.empty(len(diffusion))
    for part in chunks(len(mk), 4096):
        mk[part] = np.mean(kurtosis[part] @ fourth / (diffusion[part] @ second) ** 2, 1)
    return mk
