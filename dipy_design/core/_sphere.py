"""Directions on the sphere: even sets, quadrature and rotations."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from dipy_design.core._threads import serial_blas

#: Weight of the repulsion between shells, beside 1 for that within a shell.
_ACROSS_SHELLS = 0.25
#: Pair evaluations that one relaxation may spend.
_PAIR_BUDGET = 2e7
#: More axes stay on their spirals: repulsion gains nothing, and needs gigabytes.
_MOST_REPELLED = 1500


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """`vectors` (..., 3) scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def spiral_directions(n: int) -> np.ndarray:
    """Nearly even axes (n, 3) on the upper hemisphere, in closed form."""
    k = np.arange(n)
    z = (k + 0.5) / n
    azimuth = k * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z])


def _repel(start: np.ndarray, fixed: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """Minimise the Coulomb energy of antipodal pairs of charges.

    `coupling` (n, n + m) weighs each pair of a moving axis and any axis. DIPY's
    `disperse_charges` has neither weights nor fixed charges.
    """
    from scipy.optimize import minimize

    n = len(start)
    coupling = coupling * (1 - np.eye(*coupling.shape))
    counted = coupling * np.where(np.arange(coupling.shape[1]) < n, 0.5, 1)

    def energy(flat: np.ndarray) -> tuple[float, np.ndarray]:
        vectors = flat.reshape(n, 3)
        length = np.linalg.norm(vectors, axis=1, keepdims=True)
        moving = vectors / length
        everyone = np.vstack([moving, fixed])
        cosine = moving @ everyone.T
        near = 1 / np.sqrt(1 + 1e-9 - cosine)
        far = 1 / np.sqrt(1 + 1e-9 + cosine)
        force = (coupling * (near * near * near - far * far * far)) @ everyone / 2
        force -= moving * np.sum(force * moving, axis=1, keepdims=True)
        return float(np.sum(counted * (near + far))), (force / length).ravel()

    steps = int(np.clip(_PAIR_BUDGET / coupling.size, 10, 200))
    with serial_blas():
        found = minimize(
            energy,
            start.ravel(),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": steps, "ftol": 1e-12, "gtol": 1e-9},
        )
    return unit_vectors(found.x.reshape(n, 3))


@cache
def even_directions(n: int) -> np.ndarray:
    """`n` axes (n, 3) spread by electrostatic repulsion. Read-only."""
    directions = spiral_directions(n)
    if 1 < n <= _MOST_REPELLED:
        directions = _repel(directions, np.empty((0, 3)), np.ones((n, n)))
    directions.setflags(write=False)
    return directions


def even_shells(
    counts: Sequence[int],
    rng: np.random.Generator,
    fixed: np.ndarray | None = None,
    fixed_shell: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Axes for each shell, even within it and, second to that, across shells.

    They also avoid the axes `fixed` (m, 3), of which `fixed_shell` (m,) gives
    the index into `counts`, or -1 for another shell.
    """
    if not len(counts):
        return []
    if fixed is None or fixed_shell is None:
        fixed, fixed_shell = np.empty((0, 3)), np.empty(0, dtype=int)
    rotations = random_rotations(len(counts), rng)
    start = np.vstack(
        [even_directions(n) @ turn for n, turn in zip(counts, rotations, strict=True)]
    )
    if len(start) + len(fixed) > _MOST_REPELLED:
        return np.split(start, np.cumsum(counts)[:-1])
    shell = np.repeat(np.arange(len(counts)), counts)
    same = shell[:, None] == np.concatenate([shell, fixed_shell])
    # These powers make the stiffness of a set the same at any size.
    coupling = same / same.sum(axis=1, keepdims=True) ** 1.5
    coupling += _ACROSS_SHELLS / same.shape[1] ** 1.5
    return np.split(_repel(start, fixed, coupling), np.cumsum(counts)[:-1])


@cache
def quadrature(n: int = 600, order: int = 24) -> tuple[np.ndarray, np.ndarray]:
    """Axes (n, 3) and weights (n,) for the mean of an even function on the sphere.

    The weights are the smallest that integrate every spherical harmonic up to
    `order` exactly (Poot et al. 2010, eq. 26).
    """
    from dipy.core.geometry import cart2sphere
    from dipy.reconst.shm import real_sh_descoteaux

    points = spiral_directions(n)
    _, polar, azimuth = cart2sphere(*points.T)
    harmonics = real_sh_descoteaux(order, polar, azimuth, legacy=False)[0]
    means = np.zeros(harmonics.shape[1])
    means[0] = harmonics[0, 0]
    with serial_blas():
        return points, harmonics @ np.linalg.solve(harmonics.T @ harmonics, means)


def random_rotations(n: int, rng: np.random.Generator) -> np.ndarray:
    """Uniformly distributed rotation matrices (n, 3, 3)."""
    first = unit_vectors(rng.standard_normal((n, 3)))
    second = unit_vectors(np.cross(first, rng.standard_normal((n, 3))))
    return np.stack([first, second, np.cross(first, second)], axis=-1)


def group_axes(directions: np.ndarray, degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Group unit vectors that lie within `degrees` of an axis, in either sign.

    Returns the mean axes (G, 3), in order of appearance, and each vector's group.
    """
    from scipy.spatial import KDTree

    # No group reaches further than twice `degrees` from its first vector.
    chords = KDTree(np.vstack([directions, -directions])).query(directions, 2)[0]
    alone = chords[:, 1] > 2 * np.radians(degrees) + 1e-5
    labels = np.full(len(directions), -1)
    limit = np.cos(np.radians(degrees)) - 1e-12
    axes: list[np.ndarray] = []
    for first in range(len(directions)):
        if labels[first] >= 0:
            continue
        axis = directions[first]
        if alone[first]:
            labels[first] = len(axes)
            axes.append(axis)
            continue
        for _ in range(2):  # the second round is centred on the group's mean
            cosine = directions @ axis
            members = (labels < 0) & (np.abs(cosine) >= limit)
            members[first] = True
            axis = unit_vectors(np.sign(cosine[members]) @ directions[members])
        labels[members] = len(axes)
        axes.append(axis)
    return np.reshape(axes, (-1, 3)), labels
