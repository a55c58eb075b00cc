"""Tissue as Gaussian compartments, whose signal is known at any b-tensor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import quadrature
from dipy_design.core._threads import chunks
from dipy_design.signals import _voigt as voigt
from dipy_design.signals._tissue import Tissue

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Compartments:
    """M samples of C compartments, spread over two Watson-distributed bundles.

    A compartment on the axis n has the tensor ``along n n' + across I``.

    Attributes
    ----------
    shares : ndarray (M, C)
        Signal fractions, which sum to 1.
    along, across : ndarray (M, C)
        In µm²/ms.
    bundles : ndarray (M, 2, 3)
        The bundles' mean axes.
    bundle_shares : ndarray (M, 2)
        Their fractions, which sum to 1.
    concentration : ndarray (M,)
        Watson's kappa.
    """

    shares: np.ndarray
    along: np.ndarray
    across: np.ndarray
    bundles: np.ndarray
    bundle_shares: np.ndarray
    concentration: np.ndarray

    def rotated(self, rotations: np.ndarray) -> Compartments:
        """Each sample turned by its rotation (M, 3, 3)."""
        return replace(self, bundles=self.bundles @ rotations.transpose(0, 2, 1))

    def moments(self) -> Tissue:
        """The mean and covariance of each sample's tensors."""
        density = self._density(slice(None))
        dyads, identity = voigt.square(quadrature()[0]), voigt.pack(np.eye(3))
        second, fourth = density @ dyads, density @ voigt.square(dyads)
        isotropic = voigt.square(identity)
        mixed = voigt.square(second + identity) - voigt.square(second) - isotropic

        def total(values: np.ndarray) -> np.ndarray:
            return np.sum(self.shares * values, axis=1, keepdims=True)

        mean = total(self.along) * second + total(self.across) * identity
        mean_square = (
            total(self.along**2) * fourth
            + total(self.along * self.across) * mixed
            + total(self.across**2) * isotropic
        )
        return Tissue.from_moments(mean, mean_square - voigt.square(mean))

    def signal(self, scheme: Scheme) -> np.ndarray:
        """The sum (M, N) of ``exp(-B:D)`` over all compartments and axes.

        The mean of ``exp(-along n'Bn)`` over the axes is smooth in `along`. So it is
        taken at a few Chebyshev nodes, where it is one matrix product for all
        samples, and interpolated, with an error below 1e-8.
        """
        from scipy.interpolate import BarycentricInterpolator

        along_axes = voigt.square(quadrature()[0]) @ voigt.pack(scheme.btens).T
        top = self.along.max()
        n_nodes = 10 + int(4 * np.sqrt(top * scheme.b_max / 2))
        nodes = top * (1 + np.polynomial.chebyshev.chebpts2(n_nodes)) / 2
        lagrange = BarycentricInterpolator(nodes, np.eye(n_nodes))
        signal = np.zeros((len(self.shares), len(scheme)))
        for part in chunks(len(signal), _CHUNK):
            density, weights = self._density(part), lagrange(self.along[part])
            radial = self.shares[part, :, None] * np.exp(
                -self.across[part, :, None] * scheme.b
            )
            for k, node in enumerate(nodes):
                axial = density @ np.exp(-node * along_axes)
                signal[part] += axial * np.einsum("mc,mcn->mn", weights[..., k], radial)
        return np.maximum(signal, 0)

    def _density(self, part: slice) -> np.ndarray:
        """The share (m, n_axes) of each of the quadrature's axes."""
        points, weights = quadrature()
        cosines = self.bundles[part] @ points.T
        watson = weights * np.exp(self.concentration[part, None, None] * cosines**2)
        watson /= watson.sum(axis=-1, keepdims=True)
        return np.einsum("mk,mkn->mn", self.bundle_shares[part], watson)
