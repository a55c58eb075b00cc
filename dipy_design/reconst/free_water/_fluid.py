"""The diffusivity of a scan's free water, if some voxels hold nothing else."""

import numpy as np

from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import S_PER_MM2
from dipy_design.preprocess._robust import spread

#: The voxels that decay most are pooled: this share of them, and at least this many.
_SHARE, _LEAST_VOXELS = 0.03, 20
#: In fluid, two shells give the same diffusivity within this share. Tissue's falls.
_SAME = 0.05
#: Flow, noise and a little tissue move it by less than this factor.
_CLOSE = 1.25
#: In µm²/ms: slower decay is that of tissue or a gel, and blood shows below this b.
_SLOWEST, _LEAST_B = 1.0, 0.15


def other_water(voxels: ScanVoxels, sigma: np.ndarray, diso: float) -> str | None:
    """A warning if the purest fluid does not have `diso` (µm²/ms), for `sigma` (n,)."""
    scan = voxels.scan
    shells = [x for x in scan._scheme.shells() if x.b > _LEAST_B]
    if len(shells) < 2 or scan._scheme.weighted.all():
        return None
    chosen = spread(np.argsort(voxels.index), 5000)
    floor = 0 if scan.floor_removed else 2 * (scan.noise.n_coils if scan.noise else 1)
    with np.errstate(all="ignore"):
        squares = (voxels.samples(chosen).values / sigma[chosen, None]) ** 2 - floor
        second = next((x for x in shells if x.b > 1.5 * shells[0].b), shells[-1])
        groups = scan._scheme.repeated_b0, shells[0].volumes, second.volumes
        powers = np.column_stack([squares[:, own].mean(axis=1) for own in groups])
        powers = powers[np.isfinite(powers).all(axis=1) & (powers[:, 0] > 10**2)]
        if len(powers) < 2 * _LEAST_VOXELS:
            return None
        count = max(int(_SHARE * len(powers)), _LEAST_VOXELS)
        pooled = powers[np.argsort(powers[:, 1] / powers[:, 0])[:count]].mean(axis=0)
        first, then = np.log(pooled[0] / pooled[1:]) / 2 / [shells[0].b, second.b]
    pure = pooled[2] > 1 and abs(then / first - 1) < _SAME and then > _SLOWEST
    if not pure or 1 / _CLOSE < then / diso < _CLOSE:
        return None
    return (
        f"the scan's purest fluid diffuses at {then * S_PER_MM2:.2g} mm²/s, not at the "
        f"{diso * S_PER_MM2:.2g} that the fit assumes, so f is wrong; at another "
        f"temperature than the body's, give `diso={then * S_PER_MM2:.2g}`"
    )
