"""Whether the table's axes suit the anatomy: fibres go on in their own direction.

Two neighbours have more alike fibres if they lie along those fibres. Each of the 24
ways to swap and mirror the table's axes is scored by how well it shows that. Only
neighbours at the same distance are compared, so neither the voxels' shape nor the
mask's counts.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dipy_design.core._axes import to_voxel_axes
from dipy_design.core._findings import Finding
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._status import NO_TISSUE
from dipy_design.preprocess._reference import independent_columns
from dipy_design.preprocess._robust import spread
from dipy_design.signals import _tensors as tensors

#: Every signed permutation but for the sign of the whole, the identity first.
_CHANGES = np.array(
    [
        np.eye(3)[list(order)] * signs
        for order in itertools.permutations(range(3))
        for signs in ([1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1])
    ]
)
_STEPS = np.array([x for x in itertools.product((-1, 0, 1), repeat=3) if x > (0, 0, 0)])
#: The scan is judged by cubes of this side, with about so many voxels in all.
_SIDE, _VOXELS = 12, 24_000
#: Scores are summed in cubes of this side, whose scatter gives their standard errors.
_BLOCK, _LEAST_BLOCKS = 2, 80
_LEAST_FA = 0.18
#: Bundles score over this share of all coherence, and smooth fields of directions
#: less. The best change must exceed that, and the table, by so many standard errors.
_LEAST_SCORE, _CERTAIN = 0.04, 3.2
#: Changes that trail the best by fewer standard errors may be the right one too.
_DOUBTFUL = 2.0


def main_axes(scan: Scan, where: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Those (n, 3) of a quick tensor fit of the voxels `where`, in C order; and FA.

    They are in the table's axes. It is None if the table determines no tensor.
    """
    scheme = scan._scheme
    directed = scheme.weighted & (np.abs(scheme.b_delta) > 0.3)
    voxels, b = ScanVoxels(scan._with(mask=where), c_order=True), scheme.b[:, None]
    forms = tensors.from_matrix(scheme.btens) * tensors.multiplicities(2)
    if not directed.any():
        return None
    for highest in (np.median(scheme.b[directed]) * 1.1, np.inf):
        used = np.flatnonzero(scan._used & (scheme.b <= highest))
        rows = np.hstack([-forms, b**0, b**2])[used]
        if independent_columns(rows[:, :7]).shape[1] == 7:
            break
    else:
        return None
    values = voxels.samples(slice(None), used).values
    with np.errstate(all="ignore"):
        least = 0.02 * np.fmax.reduce(values, axis=1, keepdims=True)
        logs = np.log(np.maximum(values, least))
        if (missing := ~np.isfinite(logs)).any():  # as the voxel's others predict them
            usual = _mean_of(logs, ~missing, axis=0)
            offsets = _mean_of(logs - usual, ~missing, axis=1)
            logs[missing] = (usual + offsets[:, None])[missing]
        found = logs @ np.linalg.pinv(independent_columns(rows))[:6].T
        sizes, axes = np.linalg.eigh(tensors.to_matrix(found))
        fa = np.sqrt(4.5 * sizes.var(axis=1) / np.sum(sizes**2, axis=1))
    return axes[:, :, 2], np.where(sizes[:, 0] > 0, fa, 0)


def _mean_of(values: np.ndarray, known: np.ndarray, axis: int) -> np.ndarray:
    """The mean of the `values` that are `known`, or 0 where none is."""
    return np.where(known, values, 0).sum(axis) / np.maximum(known.sum(axis), 1)


class Verdict(NamedTuple):
    """The `changes` (k, 3, 3) of the table's vectors that suit the anatomy better.

    There are none if it cannot tell, and several, the best first, if it cannot choose.
    """

    changes: np.ndarray
    #: Whether the table as it stands is clearly better than with x mirrored.
    confirmed: bool = False


def judge_axes(scan: Scan) -> Verdict:
    """For the table in the scan's `bvec_axes`."""
    scores = _scores(scan) if scan.mask.ndim == 3 else None
    if scores is None:
        return Verdict(_CHANGES[:0])
    contrasts, coherence = scores

    def in_errors(gains: np.ndarray) -> float:
        return float(gains.sum() / (np.linalg.norm(gains - gains.mean()) + 1e-30))

    def lead(one: int, other: int) -> float:
        return in_errors(contrasts[:, one] - contrasts[:, other])

    totals = contrasts.sum(axis=0)
    best = int(np.argmax(totals))
    excess = contrasts[:, best] - _LEAST_SCORE * coherence / len(contrasts)
    if min(lead(best, 0), in_errors(excess)) < _CERTAIN:
        return Verdict(_CHANGES[:0], lead(0, 1) > _CERTAIN)
    likely = [k for k in np.argsort(-totals) if k and lead(best, k) < _DOUBTFUL]
    n_changed = np.count_nonzero(np.diagonal(_CHANGES[likely], 0, 1, 2) != 1, axis=1)
    return Verdict(_CHANGES[likely][n_changed == n_changed.min()])


def _scores(scan: Scan) -> tuple[np.ndarray, float] | None:
    """Each block's score (m, 24) of each change, and their scale."""
    tissue = scan.mask & (scan.status & NO_TISSUE == 0)
    places = np.argwhere(tissue)
    cubes = np.ravel_multi_index((places // _SIDE).T, tissue.shape)
    names, counts = np.unique(cubes, return_counts=True)
    if len(places) > _VOXELS:
        full = counts >= np.median(counts)
        names = spread(names[full], int(_VOXELS / counts[full].mean()) + 1)
        tissue[tuple(places[~np.isin(cubes, names)].T)] = False
        places = np.argwhere(tissue)
    if not len(places) or (found := main_axes(scan, tissue)) is None:
        return None
    axes, fa = (x.astype(np.float32) for x in found)
    numbers = np.full(np.add(tissue.shape, 2), -1, dtype=np.int32)
    numbers[tuple(places.T + 1)] = np.arange(len(places))
    own = np.flatnonzero(fa > _LEAST_FA)
    sizes = np.linalg.norm(scan.affine[:3, :3], axis=0)
    lengths = np.linalg.norm(_STEPS * sizes, axis=1)
    to_voxels = to_voxel_axes(scan.affine, scan.bvec_axes)[:, None] * _CHANGES
    scores, scale = np.zeros((len(own), len(_CHANGES)), np.float32), 0.0
    across_slices = _STEPS[:, scan.slice_axis] != 0
    kinds = np.round(lengths / lengths.min(), 1) + 100 * across_slices
    for kind in np.unique(kinds):
        steps = _STEPS[kinds == kind]
        others = numbers[
            tuple(np.moveaxis(places[own, None] + 1 + np.r_[steps, -steps], 2, 0))
        ]
        alike = np.einsum("ni,nki->nk", axes[own], axes[others]) ** 2
        there = others >= 0
        weights = there * np.sqrt(fa[own, None] * fa[others]) * alike**2
        usual = (
            weights.sum(axis=1, keepdims=True) / np.maximum(there.sum(1), 1)[:, None]
        )
        excess = (weights - usual * there).astype(np.float32)
        for k, step in enumerate(steps * sizes):
            along = axes[own] @ (step / np.linalg.norm(step) @ to_voxels).T.astype("f4")
            along = np.square(np.square(np.square(along)))
            scores += along * (excess[:, k] + excess[:, k + len(steps)])[:, None]
        scale += float(weights.sum()) / 9  # the mean of a cosine's eighth power
    corners = np.ravel_multi_index((places[own] // _BLOCK).T, tissue.shape)
    present, blocks = np.unique(corners, return_inverse=True)
    if len(present) < _LEAST_BLOCKS or not scale:
        return None
    return np.transpose([np.bincount(blocks, one) for one in scores.T]), scale


def axes_finding(changes: np.ndarray) -> Finding:
    fact = (
        "the fibres follow the anatomy far better if the vectors have "
        f"{', or else '.join(map(_in_words, changes))}; scalar maps are unharmed, but "
        "eigenvectors, tensors and tracking are wrong"
    )
    cure = "fit again with corrected.bvec, which is saved with the maps"
    return Finding("axes", fact, cure, False, {"change": changes[0]})


def _in_words(change: np.ndarray) -> str:
    sources = np.abs(change).argmax(axis=1)
    moved = ["xyz"[k] for k in range(3) if sources[k] != k]
    parts = [f"{' and '.join(moved)} swapped"] if len(moved) == 2 else []
    if len(moved) == 3:
        parts = [
            f"their axes swapped into the order {' '.join('xyz'[k] for k in sources)}"
        ]
    mirrored = [f"{'xyz'[k]} mirrored" for k in range(3) if change[:, k].sum() < 0]
    return " and then ".join([*mirrored, *parts])
