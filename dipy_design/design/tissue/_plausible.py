"""Which voxels of a pilot are plausible tissue, and a fair draw from them.

A mean CRLB is ruled by its worst samples, so a few failed fits would decide a
design. The limits that depend on the tissue follow the pilot's own medians, and
so hold for fixed tissue and phantoms as well as for living brain.
"""

from typing import NamedTuple

import numpy as np

from dipy_design.core._sphere import even_directions
from dipy_design.core._threads import chunks
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._dki import isotropic_part
from dipy_design.signals._dti import fractional_anisotropy, mean_diffusivity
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
#: Of so many draws, the one whose medians are nearest to the tissue's is kept.
_N_DRAWS = 30


class Screened(NamedTuple):
    """What the tests of `TissuePrior.from_fit` make of n voxels."""

    #: MD, FA and a rough MK (3, n).
    metrics: np.ndarray
    #: True (n,) for those that are neither fluid nor background.
    is_tissue: np.ndarray
    #: True (n,) for those of them whose fit is sound.
    plausible: np.ndarray


@np.errstate(all="ignore")
def screen(tissue: Tissue) -> Screened:
    md, mk = mean_diffusivity(tissue.diffusion), np.zeros(len(tissue))
    inside = np.ones(len(md), bool) if tissue.f is None else tissue.f < _MOST_WATER
    if tissue.kurtosis is not None:
        inside &= np.abs(tissue.kurtosis @ isotropic_part()) < _MOST_KURTOSIS * md**2
        mk = _mean_kurtosis(tissue.diffusion, tissue.kurtosis)
    least = np.linalg.eigvalsh(tensors.to_matrix(tissue.diffusion))[:, 0]
    sound = inside & (least > _LEAST_EIGENVALUE * md)
    if sound.any():
        # Medians that are samples' own values can never leave the set empty.
        ratio = md / np.quantile(md[sound], 0.5, method="lower")
        inside &= (ratio > 1 / _SPREAD) & (ratio < _SPREAD)
        typical = np.quantile(mk[sound & inside], 0.5, method="lower")
        sound &= inside & ((mk > _LEAST_MK_SHARE * typical) | (typical <= _LIQUID_MK))
    metrics = np.nan_to_num([md, fractional_anisotropy(tissue.diffusion), mk])
    return Screened(metrics, inside, sound)


def fair_draw(
    voxels: Screened, wanted: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` plausible voxels, with chances in proportion to `wanted` (n,).

    Fits fail more often at a low MK or a high FA. So the chances are evened out until
    the draw has the medians of all the tissue.
    """
    chance, weights = wanted * voxels.plausible, wanted * voxels.is_tissue
    middles = np.array(
        [
            np.quantile(x, 0.5, weights=weights, method="inverted_cdf")
            for x in voxels.metrics
        ]
    )
    for above in list(voxels.metrics > middles[:, None]) * 5:
        if 0.25 < (share := chance[above].sum() / chance.sum()) < 0.75:
            chance = chance / np.where(above, 2 * share, 2 - 2 * share)
    size, chance = min(count, int(np.sum(chance > 0))), chance / chance.sum()

    def distance(drawn: np.ndarray) -> float:
        errors = np.median(voxels.metrics[:, drawn], axis=1) - middles
        return float(np.max(np.abs(errors) / np.maximum(np.abs(middles), 0.1)))

    n_draws = 1 if size > 10_000 else _N_DRAWS
    draws = (rng.choice(len(chance), size, False, chance) for _ in range(n_draws))
    return min(draws, key=distance)


def _mean_kurtosis(diffusion: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
    """MK on few axes: rougher than the metric, but cheap for a whole brain."""
    second, fourth = (tensors.profile_rows(even_directions(100), n).T for n in (2, 4))
    mk = np.empty(len(diffusion))
    for part in chunks(len(mk), 4096):
        mk[part] = np.mean(kurtosis[part] @ fourth / (diffusion[part] @ second) ** 2, 1)
    return mk
