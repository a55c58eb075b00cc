"""The maps of a kurtosis fit, under the names and in the files of ``dipy_fit_dki``."""

from operator import attrgetter
from typing import Any

import numpy as np

from dipy_design.reconst._maps import S0_MAP, Map, attribute_maps


def _mode(fit: Any) -> np.ndarray:
    """DIPY's mode, from the eigenvalues and not from a determinant for each voxel."""
    deviation = fit.evals - fit.md[:, None]
    return (
        3 * np.sqrt(6) * deviation.prod(axis=1) / np.linalg.norm(deviation, axis=1) ** 3
    )


KURTOSIS_MAPS = {
    **attribute_maps("fa", "ga"),
    "rgb": Map("rgb", lambda fit: (255 * fit.color_fa).astype(np.uint8)),
    **attribute_maps("md", "ad", "rd"),
    "mode": Map("mode", _mode),
    "evec": Map("evecs", attrgetter("evecs")),
    "eval": Map("evals", attrgetter("evals")),
    "dt_tensor": Map(
        "dti_tensors", lambda fit: fit.lower_triangular()[:, [0, 1, 3, 2, 4, 5]]
    ),
    "dk_tensor": Map("dki_tensors", attrgetter("kt")),
    **attribute_maps("mk", "ak", "rk", "ka"),
    **S0_MAP,
    **attribute_maps(
        *("mkt", "kfa", "linearity", "planarity", "sphericity"),
        *("awf", "tortuosity", "axonal_diffusivity", "hindered_ad", "hindered_rd"),
        default=False,
    ),
}
#: DIPY's file of peaks, which `io` makes from the eigenvalues and eigenvectors.
PAM = Map("pam", attrgetter("evecs"))
