"""Whether the shells see the same fibres, as they do if their vectors share axes."""

from typing import NamedTuple

import numpy as np

from dipy_design.core._findings import Finding
from dipy_design.signals import _tensors as tensors

#: Motion, flow and a model's misfit are alike in about this many neighbouring voxels.
SHARED = 16
#: Two shells' anisotropy correlates by more than this, if their noise is allowed for.
_AGREEMENT = 0.6
#: A head turns by less than this many degrees between two series.
_LEAST_ANGLE = 8.0
#: A turn must remove this share of what the shells differ in.
_LEAST_GAIN = 0.15
#: It shows only if the fibres span this many of anisotropy's five dimensions.
_LEAST_DIMENSIONS = 2.5
_CERTAIN = 5.0


class Anisotropy(NamedTuple):
    """A shell's traceless `tensors` (n, 6), in an orthonormal basis."""

    b: float
    tensors: np.ndarray
    #: The share of their variance that is not noise.
    reliability: float


def check_agreement(shells: list[Anisotropy]) -> list[Finding]:
    """Compare each shell with the most reliable."""
    if len(shells) < 2:
        return []
    best = max(shells, key=lambda shell: shell.reliability)
    found = [x for shell in shells if shell is not best for x in _compare(shell, best)]
    return sorted(found, key=lambda finding: not finding.fatal)[:1]


def _compare(one: Anisotropy, other: Anisotropy) -> list[Finding]:
    low, high = sorted([one.b, other.b])
    size = np.linalg.norm(one.tensors) * np.linalg.norm(other.tensors)
    correlation = np.sum(one.tensors * other.tensors) / size
    gram = other.tensors.T @ other.tensors
    dimensions = np.trace(gram) ** 2 / np.sum(gram**2)
    error = np.sqrt(SHARED / (len(one.tensors) * dimensions))
    most = np.sqrt(max(one.reliability * other.reliability, 0))
    cure = "check the axes and the b-tensor shape of each series' vectors"
    figures = {"b": [low, high], "correlation": correlation}
    start = (
        f"the shells at b = {low:.0f} and {high:.0f} s/mm² disagree on the fibres' "
        "directions"
    )
    shortfall = np.subtract(*np.arctanh(np.clip([most, correlation], -0.97, 0.97)))
    if correlation < _AGREEMENT * most and shortfall > _CERTAIN * error:
        fact = f"{start} (correlation {correlation:.2f}, not near 1)"
        return [Finding("directions", fact, cure, True, figures)]
    if dimensions < _LEAST_DIMENSIONS:
        return []
    angle, after = _best_turn(*(_matrices(x.tensors) for x in (one, other)))
    gain = 1 - (1 - (after / size) ** 2) / max(1 - correlation**2, 1e-9)
    if angle < _LEAST_ANGLE or gain < max(_LEAST_GAIN, (_CERTAIN * error) ** 2):
        return []
    fact = f"{start}: the vectors of one are turned by {angle:.0f}° against the other's"
    cure += ", and that motion correction has turned the vectors with the images"
    return [Finding("directions", fact, cure, False, figures | {"angle": angle})]


def _matrices(values: np.ndarray) -> np.ndarray:
    return tensors.to_matrix(values / np.sqrt(tensors.multiplicities(2)))


def _best_turn(one: np.ndarray, other: np.ndarray) -> tuple[float, float]:
    """The angle of the R that maximises the sum of ``one * (R other R')``; that sum."""
    products = np.tensordot(one, other, (0, 0))
    damping = np.linalg.norm(products) / 2
    # A mirrored axis is a half turn, which small steps from no turn would not reach.
    turns = np.array([np.eye(3), *(np.diag(2 * row - 1) for row in np.eye(3))])
    for _ in range(60):
        slopes = np.einsum("abcd,kbd->kac", products, turns)
        left, _, right = np.linalg.svd(slopes + damping * turns)
        turns = left @ right
    sums = np.einsum("abcd,kac,kbd->k", products, turns, turns)
    turn = turns[np.argmax(sums)]
    cosine = (np.trace(turn) * np.linalg.det(turn) - 1) / 2
    return float(np.degrees(np.arccos(np.clip(cosine, -1, 1)))), float(sums.max())
