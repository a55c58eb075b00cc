"""The free-water posterior, and a random-walk sampler of it, in plain NumPy."""

import numpy as np
from scipy.special import expit, i0e


def rician_cost(measured, signal):
    """Minus the log-likelihood, in units of sigma and up to a constant."""
    return np.sum(
        (measured - signal) ** 2 / 2 - np.log(i0e(measured * signal)), axis=-1
    )


def energy(phi, measured, rows, water, limits):
    """Minus the log-posterior (n,) of `phi` (n, 23), but for the Gaussian prior."""
    f = expit(phi[:, 22:])
    signal = (1 - f) * np.exp(phi[:, :22] @ rows.T) + f * np.exp(phi[:, :1]) * water
    values = np.linalg.eigvalsh(phi[:, [[1, 2, 4], [2, 3, 5], [4, 5, 6]]])
    outside = [
        (values - np.clip(values, limits.lowest, limits.highest)) / limits.width,
        np.minimum(phi[:, 7:22] @ limits.kurtosis.rows.T, 0),
        np.minimum(phi[:, :1] - limits.log_snr, 0) / limits.log_snr_width,
    ]
    return rician_cost(measured, signal) + np.sum(np.hstack(outside) ** 2, axis=1) / 2


def metropolis(phi, own_energy, mean, covariance, first, n_steps, rng):
    """Chains (n_kept, n, 23) under a prior of ``phi[:, first:]``.

    The `covariance` is (P, P), or (n, P, P) if each voxel has its own.

    The first third of the steps learns each chain's proposal, and is dropped.
    """
    phi, (n, p), kept = phi.copy(), phi.shape, []
    root = np.tile(0.01 * np.eye(p), (n, 1, 1))
    now, precision = own_energy(phi), np.linalg.inv(covariance)

    def prior_energy(x):
        offset = x[:, first:] - mean
        return np.sum((offset[:, None] @ precision)[:, 0] * offset, axis=1) / 2

    for step in range(1, n_steps + 1):
        trial = phi + (root @ rng.standard_normal((n, p, 1)))[..., 0]
        then = own_energy(trial)
        change = then - now + prior_energy(trial) - prior_energy(phi)
        moved = change < rng.standard_exponential(n)
        phi[moved], now[moved] = trial[moved], then[moved]
        if step % 10 == 0:
            kept.append(phi.copy())
        if step % 500 == 0 and step <= n_steps // 3:
            recent = np.array(kept[len(kept) // 4 :])
            recent -= recent.mean(axis=0)
            spread = np.einsum("sni,snj->nij", recent, recent) / len(recent)
            root = 0.45 * np.linalg.cholesky(spread + 1e-5 * np.eye(p))
    return np.array(kept[len(kept) // 3 :])


def draws(seed, n):
    """2 n normal numbers, then n exponential ones, from NumPy's own SFC64."""
    generator = np.random.SFC64()
    state = np.append(seed, np.uint64(0))
    generator.state = {**generator.state, "state": {"state": state}}
    radial, angular, last = 1 - (generator.random_raw((3, n)) >> 12) / 2**52
    normal = np.sqrt(-2 * np.log(radial)) * np.exp(2j * np.pi * (angular - 0.5))
    return np.concatenate([normal.real, normal.imag, -np.log(last)])
