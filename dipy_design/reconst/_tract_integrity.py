"""White-matter tract integrity: two compartments from a DKI fit.

Fieremans, Jensen and Helpern, NeuroImage 2011;58:177-188. With the axonal water
fraction f, the diffusivities along n are ``D (1 + sqrt(K f / (3 (1 - f))))`` outside
the axons and ``D (1 - sqrt(K (1 - f) / (3 f)))`` inside them. As in DIPY's `dki_micro`,
a tensor is fitted to each on 100 directions.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dipy_design.core._threads import map_chunks
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._tissue import Tissue

_CHUNK = 1024


class TractEigenvalues(NamedTuple):
    """Falling eigenvalues (..., 3), of at least 0, outside and inside the axons."""

    hindered: np.ndarray
    restricted: np.ndarray


def compartments(
    params: np.ndarray, awf: np.ndarray, num_threads: int | None
) -> TractEigenvalues:
    """From DIPY's parameters (..., 27) and the axonal water fraction (...)."""
    shape, params, awf = np.shape(awf), params.reshape(-1, 27), np.ravel(awf)
    fitted = np.flatnonzero(params[:, :3].min(axis=1) > 0)
    evals = np.zeros((2, len(params), 3))
    second, fourth, to_tensor = _directions()

    def work(part: slice) -> None:
        tissue, f = Tissue.from_dipy(params[fitted[part]]), awf[fitted[part], None]
        diffusivity = tissue.need("diffusion", "DKI") @ second.T
        # D sqrt(K / 3), where a negative K counts as 0.
        variance = tissue.need("kurtosis", "DKI") @ fourth.T
        spread = np.sqrt(np.maximum(variance, 0) / 3) @ to_tensor
        mean = diffusivity @ to_tensor
        odds = np.sqrt(np.maximum(f, 0) / (1 - f))
        outside = mean + spread * odds
        inside = (mean - spread / np.where(f > 0, odds, 1)) * (f != 0)
        found = np.linalg.eigvalsh(tensors.to_matrix(np.array([outside, inside])))
        evals[:, fitted[part]] = np.maximum(found[..., ::-1], 0)

    map_chunks(work, len(fitted), _CHUNK, num_threads)
    return TractEigenvalues(*evals.reshape(2, *shape, 3))


@cache
def _directions() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of D and of V on DIPY's directions; from a profile to its tensor."""
    from dipy.data import get_sphere

    vertices = get_sphere(name="repulsion100").vertices
    second, fourth = (tensors.profile_rows(vertices, order) for order in (2, 4))
    return second, fourth, np.linalg.pinv(second).T
