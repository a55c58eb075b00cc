"""Whether the b-tensor shapes are those of the volumes.

Averaged over directions, the signal at one b rises with b_delta²: linear encoding keeps
more than planar, and planar more than spherical, in any mixture of compartments.
"""

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess._reference import independent_columns
from dipy_design.preprocess.checks._decay import sphere_mean

#: The wrong order must show by this much log signal, and this many standard errors.
_LEAST_SIZE, _CERTAIN = 0.05, 5.0
#: No shell's mean is better than this share: series differ a little in gain.
_LEAST_ERROR = 0.01
_LEAST_VOLUMES = 4


def check_shapes(values: np.ndarray, scheme: Scheme) -> list[Finding]:
    """For finite `values` (n, N), with each voxel's S0 near 1."""
    if scheme.is_linear or scheme.is_skewed:
        return []
    signal, found = values.mean(axis=0, dtype=float), []
    for b, shape, volumes in scheme.shells():
        mean, error = sphere_mean(signal[volumes], scheme.directions[volumes])
        if len(volumes) >= _LEAST_VOLUMES and mean > 0:
            share = b / scheme.b_max
            powers = share ** np.arange(3)
            found.append(
                [
                    *powers,
                    (share * shape) ** 2,
                    np.log(mean),
                    np.hypot(error / mean, _LEAST_ERROR),
                ]
            )
    table = np.reshape(found, (-1, 6))
    rows, logs = table[:, :4] / table[:, 5:], table[:, 4] / table[:, 5]
    isotropic = independent_columns(rows[:, :3])
    rows = independent_columns(np.column_stack([isotropic, rows[:, 3]]))
    if rows.shape[1] <= isotropic.shape[1]:
        return []
    inverse = np.linalg.pinv(rows)
    size, residuals = inverse[-1] @ logs, logs - rows @ inverse @ logs
    misfit = residuals @ residuals / max(len(rows) - rows.shape[1], 1)
    error = np.linalg.norm(inverse[-1]) * np.sqrt(max(misfit, 1))
    if not size < -max(_LEAST_SIZE, _CERTAIN * error):
        return []
    fact = (
        "the volumes that are listed as nearer to linear lose more signal than the "
        "others at the same b, which no tissue does, so µFA comes out too low"
    )
    cure = "check that `bdeltas` gives each volume its own shape, and not another's"
    return [Finding("shapes", fact, cure)]
