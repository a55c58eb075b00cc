"""Fisher information and the annealer's moves, in plain NumPy."""

import numpy as np
from scipy.special import i0e, i1e

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def rician_information(snr):
    """The variance of the score at each A / sigma, by quadrature."""
    a = np.asarray(snr, dtype=float)[..., None]
    low = np.maximum(a - 10, 0)
    half = (a + 10 - low) / 2
    y = low + half * (_NODES + 1)
    density = y * np.exp(-((y - a) ** 2) / 2) * i0e(a * y)
    score = y * i1e(a * y) / i0e(a * y) - a
    return (half * density * score**2) @ _WEIGHTS


def lowest_amplitudes(model, theta, scheme):
    """Each compartment's lowest signal (M, N, C) on the way from b = 0 to each b."""
    start, middle, end = (
        model.exponents(theta, scheme.at_b(share * scheme.b)) for share in (0, 0.5, 1)
    )
    square, linear = 2 * (start + end) - 4 * middle, 4 * middle - 3 * start - end
    turn = np.minimum(-linear / (2 * np.maximum(square, 1e-9)), 1)
    lowest = np.where(square > 1e-9, start + linear * turn + square * turn**2, end)
    return np.exp(lowest).transpose(1, 2, 0)


def weighted_jacobian(model, theta, scheme, snr, noise, falling=False):
    """Rows (M, N, P) whose outer products sum to the Fisher matrix."""
    jacobian, signal = snr * model.jacobian(theta, scheme), model.signal(theta, scheme)
    if falling:
        amplitudes = lowest_amplitudes(model, theta, scheme)
        jacobian = snr * amplitudes[:, :, model.owner] * model.rows(scheme)
        signal = amplitudes.sum(axis=-1)
    if noise == "gaussian":
        return jacobian
    information = rician_information(snr * signal)
    return jacobian * np.sqrt(information)[..., None]


def fisher_matrices(model, theta, scheme, snr, noise):
    """Fisher matrices (M, P, P)."""
    rows = weighted_jacobian(model, theta, scheme, snr, noise)
    return rows.transpose(0, 2, 1) @ rows


def criterion(matrices, gradients):
    """The mean summed CRLB for `gradients` (M, K, P); with K = 0, the determinant's."""
    if not gradients.size:
        return np.exp(-np.linalg.slogdet(matrices)[1].mean() / matrices.shape[-1])
    solved = gradients @ np.linalg.inv(matrices)
    return np.sum(solved * gradients) / len(matrices)


def moved(matrices, leaving, entering):
    """Fisher matrices after one volume's rows (M, P) give way to another's."""
    return (
        matrices
        - leaving[:, :, None] * leaving[:, None]
        + entering[:, :, None] * entering[:, None]
    )
