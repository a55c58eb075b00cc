"""How the fit of a diffusivity tensor depends on the tissue's orientation."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from dipy_design.core._scheme import b_unit
from dipy_design.core._sphere import even_directions, quadrature, unit_vectors
from dipy_design.core._threads import chunks, progress_bar, serial_blas
from dipy_design.core._validation import Seed, generator, positive, whole
from dipy_design.design.search._k_optimal import check_direction_count, checked_order
from dipy_design.signals._tensors import exponents, profile_rows, rotate
from dipy_design.sims import add_noise

#: Axial and radial diffusivity of a fibre, in µm²/ms.
_AXIAL, _RADIAL = 1.7, 0.2
#: Alipoor's figure 1: each fibre's azimuth and elevation in degrees, and weight.
_MIXTURES = {
    "one fibre at 0°": [(0, 0, 1)],
    "one fibre at 60°": [(60, 0, 1)],
    "one fibre at 90°": [(90, 0, 1)],
    "90° crossing, 1:1": [(0, 0, 1), (90, 0, 1)],
    "90° crossing, 2:1": [(0, 0, 2), (90, 0, 1)],
    "90° crossing, 4:1": [(0, 0, 4), (90, 0, 1)],
    "75° crossing, 1:1": [(0, 0, 1), (75, 0, 1)],
    "75° crossing, 2:1": [(0, 0, 2), (75, 0, 1)],
    "60° crossing, 1:1": [(0, 0, 1), (60, 0, 1)],
    "three fibres at 90°": [(0, 0, 1), (90, 0, 1), (0, 90, 1)],
}
_STEPS_PER_ANGLE = 7
#: Even directions on which every set's prediction is judged.
_PROBES = 60
#: Noisy samples held at once.
_BLOCK = 2**16


@dataclass(frozen=True, eq=False)
class SignalDeviation:
    """Mean absolute differences of the fitted signal, as fractions of S0.

    Attributes
    ----------
    deviation : ndarray, shape (n_tensors, 343)
        From the noisy signal (Alipoor's eq. 17). This is a residual: it is 0
        for a fit that follows the noise exactly.
    error : ndarray, shape (n_tensors, 343)
        From the true signal, along the measured directions.
    sphere_error : ndarray, shape (n_tensors, 343)
        From the true signal, along 60 evenly spread directions. Only this one
        judges all sets on the same directions.
    names : tuple of str
        A label for each tensor.
    tensors : ndarray, shape (n_tensors, n_elements)
        The tensors before rotation, in the reciprocal of the unit of `b`.
    rotations : ndarray, shape (343, 3, 3)
        The rotations applied to each tensor.
    """

    deviation: np.ndarray
    error: np.ndarray
    sphere_error: np.ndarray
    names: tuple[str, ...]
    tensors: np.ndarray
    rotations: np.ndarray


def signal_deviation(
    directions: ArrayLike,
    *,
    order: int = 4,
    b: float = 1500,
    snr: float = 12.5,
    n_trials: int = 50,
    tensors: ArrayLike | None = None,
    rng: Seed = 0,
) -> SignalDeviation:
    """Test a set of directions on noisy signals of tensors in 343 orientations.

    Each rotated tensor's signal gets Rician noise and is fitted by linear least
    squares on its logarithm, with S0 known (algorithm 1 of [1]_).

    Parameters
    ----------
    directions : array_like, shape (N, 3)
        Gradient directions, without b=0 volumes. Their lengths are ignored.
    order : {2, 4, 6}, optional
        Order of the diffusivity tensor.
    b : float, optional
        The b-value in s/mm². One in ms/µm² or s/m² is recognised by its size.
    snr : float, optional
        S0 over the standard deviation of the noise in each channel.
    n_trials : int, optional
        Noisy signals for each tensor and rotation. The paper takes 200.
    tensors : array_like, shape (n_tensors, n_elements), optional
        Distinct elements, as `HotModel` orders them, in the reciprocal of the
        unit of `b`. By default, ten mixtures of one to three fibres.
    rng : int or numpy.random.Generator, optional
        Seed of the noise.

    Returns
    -------
    SignalDeviation
        ``deviation``, ``error`` and ``sphere_error``, each (n_tensors, 343).

    Raises
    ------
    ValueError
        If the directions do not determine a tensor of this order.

    References
    ----------
    .. [1] Alipoor M, Gu IYH, Mehnert A, Maier SE, Starck G. K-optimal gradient
       encoding scheme for fourth-order tensor-based diffusion profile imaging.
       BioMed Research International 2015, 760230.
    """
    order = checked_order(order)
    b, sigma = positive("b", b), 1 / positive("snr", snr)
    n_trials, random = whole("n_trials", n_trials, 1), generator(rng)
    with serial_blas():
        rows = _design_matrix(directions, order)
        if tensors is None:
            names = tuple(_MIXTURES)
            tensors = _fibre_tensors(order, b * b_unit(b)) * b_unit(b)
        else:
            tensors = _checked_tensors(tensors, order, b)
            names = tuple(f"tensor {k + 1}" for k in range(len(tensors)))
        rotations = _euler_rotations()
        figures = np.empty((3, len(tensors), len(rotations)))
        with progress_bar(len(tensors), "Signal deviation") as bar:
            for k, tensor in enumerate(b * tensors):
                turned = rotate(np.tile(tensor, (len(rotations), 1)), rotations, order)
                figures[:, k] = _simulate(turned, rows, order, sigma, n_trials, random)
                bar.update()
    deviation, error, sphere_error = figures
    return SignalDeviation(deviation, error, sphere_error, names, tensors, rotations)


def _design_matrix(directions: ArrayLike, order: int) -> np.ndarray:
    vectors = np.asarray(directions, dtype=float)
    if vectors.ndim != 2 or vectors.shape[1] != 3:
        raise ValueError(f"directions must have shape (N, 3), not {vectors.shape}")
    if not (np.isfinite(vectors).all() and vectors.any(axis=1).all()):
        raise ValueError("a direction is zero or not finite; leave out the b=0 volumes")
    check_direction_count(len(vectors), order)
    rows = profile_rows(unit_vectors(vectors), order)
    rank = np.linalg.matrix_rank(rows)
    if rank < rows.shape[1]:
        raise ValueError(
            f"the directions determine only {rank} of the tensor's {rows.shape[1]} "
            "elements; add distinct directions, spread over the sphere"
        )
    return rows


def _checked_tensors(tensors: ArrayLike, order: int, b: float) -> np.ndarray:
    elements = np.array(tensors, dtype=float, ndmin=2)
    size = len(exponents(order))
    if elements.shape[1:] != (size,) or not np.isfinite(elements).all():
        raise ValueError(
            f"tensors of order {order} must be finite, with shape (n_tensors, {size})"
        )
    if b * np.abs(elements).max(initial=0) > 100:
        raise ValueError(
            f"the tensors leave no signal at b = {b:g}; give them in the reciprocal "
            "of the unit of b (mm²/s for s/mm²)"
        )
    return elements


def _fibre_tensors(order: int, b: float) -> np.ndarray:
    """Tensors (10, n_elements) nearest each mixture's profile at `b`, in µm²/ms."""
    from scipy.special import logsumexp

    points, weights = quadrature()
    profiles = []
    for fibres in _MIXTURES.values():
        azimuth, elevation = np.radians(np.transpose(fibres)[:2])
        share = np.transpose(fibres)[2]
        level = np.cos(elevation)
        axes = [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]
        diffusivity = _RADIAL + (_AXIAL - _RADIAL) * (points @ axes) ** 2
        profiles.append(-logsumexp(-b * diffusivity, 1, share / share.sum()) / b)
    rows = profile_rows(points, order)
    weighted = rows.T * weights
    return np.linalg.solve(weighted @ rows, weighted @ np.transpose(profiles)).T


def _euler_rotations() -> np.ndarray:
    """Rx Ry Rz (343, 3, 3), with each angle in equal steps around the circle."""
    from scipy.spatial.transform import Rotation

    angles = np.linspace(0, 2 * np.pi, _STEPS_PER_ANGLE, endpoint=False)
    return Rotation.from_euler("XYZ", list(product(angles, repeat=3))).as_matrix()


def _simulate(
    tensors: np.ndarray,
    rows: np.ndarray,
    order: int,
    sigma: float,
    n_trials: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Deviation, error and sphere error (3, M) of `tensors` (M, n_elements) times b."""
    probes = profile_rows(even_directions(_PROBES), order)
    inverse = np.linalg.pinv(rows)
    true, true_on_probes = np.exp(-tensors @ rows.T), np.exp(-tensors @ probes.T)
    totals = np.zeros((3, len(tensors)))
    for part in chunks(len(tensors) * n_trials, max(1, _BLOCK // len(rows))):
        which = np.arange(part.start, part.stop) // n_trials
        noisy = add_noise(true[which], sigma, rng=rng)
        fitted = np.log(noisy) @ inverse.T
        signal = np.exp(fitted @ rows.T)
        with np.errstate(over="ignore"):  # a nearly singular set extrapolates wildly
            off_probes = np.exp(fitted @ probes.T) - true_on_probes[which]
        differences = (signal - noisy, signal - true[which], off_probes)
        for total, difference in zip(totals, differences, strict=True):
            total += np.bincount(which, np.abs(difference).mean(axis=1), len(total))
    return totals / n_trials
