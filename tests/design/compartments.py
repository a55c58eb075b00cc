"""Tissue that owes nothing to the built-in one: plain sums of tensors."""

import numpy as np
from dipy.reconst.qti import QtiFit, from_3x3_to_6x1, from_6x6_to_21x1

_N_AXES = 24


def voxels(count, seed):
    """Shares (count, K) and tensors (count, K, 3, 3) in mm²/s.

    Sticks and the space around them lie on axes that range from coherent to isotropic,
    beside a slow isotropic compartment.
    """
    rng = np.random.default_rng(seed)

    def uniform(low, high):
        return rng.uniform(low, high, (count, 1))

    order = uniform(0, 1)
    axes = rng.standard_normal((count, _N_AXES, 3))
    axes += 6 * order[..., None] ** 2 * _unit(rng.standard_normal((count, 1, 3)))
    dyads = _unit(axes)[..., :, None] * _unit(axes)[..., None, :]
    stick, axial, radial = (
        1e-3 * uniform(*limits)[..., None, None]
        for limits in ((1.7, 2.5), (1.2, 2.0), (0.5, 1.0))
    )
    tensors = np.concatenate(
        [
            stick * dyads,
            (axial - radial) * dyads + radial * np.eye(3),
            np.broadcast_to(0.2e-3 * np.eye(3), (count, 1, 3, 3)),
        ],
        axis=1,
    )
    slow, sticks = uniform(0, 0.15), uniform(0.15, 0.4) + 0.3 * order
    shares = [
        np.repeat(f * (1 - slow) / _N_AXES, _N_AXES, 1) for f in (sticks, 1 - sticks)
    ]
    return np.hstack([*shares, slow]), tensors


def signal(shares, tensors, gtab):
    """The signal (count, N), with S0 = 1."""
    btens = gtab.btens
    if btens is None:
        btens = gtab.bvals[:, None, None] * gtab.bvecs[:, :, None] * gtab.bvecs[:, None]
    decay = tensors.reshape(*shares.shape, 9) @ btens.reshape(-1, 9).T
    return np.einsum("vk,vkn->vn", shares, np.exp(-decay))


def true_mk(shares, tensors, axes):
    """The mean over `axes` (n, 3) of three times the variance of D over its mean²."""
    along = np.einsum("vkij,ni,nj->vkn", tensors, axes, axes, optimize=True)
    mean, square = (np.einsum("vk,vkn->vn", shares, along**k) for k in (1, 2))
    return 3 * np.mean(square / mean**2 - 1, axis=1)


def qti_fit(shares, tensors):
    """The exact moments, as DIPY's QTI fit."""
    vectors = from_3x3_to_6x1(tensors)[..., 0]
    mean = np.einsum("vk,vki->vi", shares, vectors)
    deviations = vectors - mean[:, None]
    covariance = np.einsum("vk,vki,vkj->vij", shares, deviations, deviations)
    covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
    parts = np.zeros((len(mean), 1)), mean, from_6x6_to_21x1(covariance)[..., 0]
    return QtiFit(np.hstack(parts))


def _unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
