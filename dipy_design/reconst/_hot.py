"""Diffusivity tensors of any even order."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from numpy.typing import ArrayLike

from dipy_design.core._samples import Samples
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions
from dipy_design.core._status import STATUS, flag_no_decay
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.core._validation import whole
from dipy_design.core._voxels import Listed
from dipy_design.reconst._base import Model
from dipy_design.reconst._error_bars import NoiseLog
from dipy_design.reconst._fit import LeastSquaresFit, Parameters, amplitude
from dipy_design.reconst._maps import S0_MAP, Map, attribute_maps, error_maps
from dipy_design.reconst._nonlinearity import N_REPEATS, Nonlinearity
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._hot import Hot, generalised_anisotropy, profile_mean
from dipy_design.solvers._least_squares import LeastSquares, Residuals, Solution
from dipy_design.solvers._projection import Projection

_N_PROFILE = 60
HOT_MAPS = {
    **attribute_maps("md", "ga"),
    **S0_MAP,
    "tensor": Map("hot_tensors", lambda fit: fit.coefficients),
    "profile": Map("profile", lambda fit: fit.adc(even_directions(_N_PROFILE)), False),
    **error_maps(Hot.metrics),
}


class HotFit(LeastSquaresFit):
    """A higher-order diffusivity tensor in each voxel.

    Attributes
    ----------
    coefficients : ndarray (..., n_elements)
        The tensor's distinct elements, in the order of ``model.exponents`` and in
        the reciprocal of the table's unit.
    S0_hat : ndarray (...)
        The fitted signal at b=0.
    status, n_outliers, grad_dev
        As in :class:`KurtosisFit`.
    """

    _voxelwise = ("coefficients", "S0_hat", "status")
    coefficients = Parameters()

    def __init__(
        self,
        model: HotModel,
        coefficients: np.ndarray | Listed,
        S0_hat: np.ndarray,
        status: np.ndarray,
    ) -> None:
        self.model, self.coefficients = model, coefficients
        self.S0_hat, self.status = S0_hat, status

    @property
    def md(self) -> np.ndarray:
        """Mean diffusivity (...): the mean of the profile over the sphere."""
        return profile_mean(self.coefficients)

    @property
    def ga(self) -> np.ndarray:
        """Generalised anisotropy (...), from 0 to 1 (Özarslan et al. 2005)."""
        values, positive = np.zeros(self.shape), self.md > 0
        values[positive] = generalised_anisotropy(self.coefficients[positive])
        return values

    def adc(self, sphere: Sphere | ArrayLike) -> np.ndarray:
        """The diffusivity profile.

        Parameters
        ----------
        sphere : Sphere or array_like (n, 3)
            Unit vectors.

        Returns
        -------
        ndarray (..., n)
        """
        directions = np.asarray(getattr(sphere, "vertices", sphere), dtype=float)
        return self.coefficients @ tensors.profile_rows(directions, self.model.order).T

    def predict(self, gtab: GradientTable, S0: ArrayLike = 1.0) -> np.ndarray:
        """The signal (..., N) for a table, as :meth:`KurtosisFit.predict` gives it."""
        signal = Hot(self.model.order).predict(self._theta(), gtab)
        return signal.reshape(*self.shape, signal.shape[1]) * np.asarray(S0)[..., None]

    def _figures(self, mask: np.ndarray, maps: Collection[str]) -> dict[str, Any]:
        elements = ["x" * x + "y" * y + "z" * z for x, y, z in self.model.exponents]
        profile = {"directions": even_directions(_N_PROFILE).tolist()}
        return {"elements": elements, **(profile if "profile" in maps else {})}

    def _theta(self) -> np.ndarray:
        flat = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return np.pad(flat / self.model._scheme.unit, ((0, 0), (1, 0)))


class HotModel(Model[HotFit]):
    """``log S = log S0 - b D(n)``, where D is a tensor of even order.

    Parameters
    ----------
    gtab : GradientTable
        Linear encoding, with two or more b-values (counting b=0) and at least as
        many directions as the tensor has elements: 6, 15, 28 or 45.
    order : {2, 4, 6, 8}, optional
        The order of the tensor; 2 is DTI.
    non_negative : bool, optional
        Hold D(n) at 0 or above on 300 even axes.
    n_reweights : int, optional
        Weighted fits after the unweighted one, each with the square of the last
        predicted signal as weights.
    outliers, num_threads : optional
        As in :class:`AisDkiModel`.

    Attributes
    ----------
    exponents : ndarray (n_elements, 3)
        How often x, y and z occur among each element's indices.

    Raises
    ------
    ValueError
        If the order is odd, or the table does not determine the tensor.
    """

    def __init__(
        self,
        gtab: GradientTable,
        order: int = 4,
        *,
        non_negative: bool = False,
        n_reweights: int = 2,
        outliers: str = "none",
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab, num_threads, outliers)
        signal = self._signal = Hot(order)
        self.order, self.non_negative = order, bool(non_negative)
        self._check(self._scheme)
        self.n_reweights = whole(
            "n_reweights", n_reweights, int(self.non_negative), 100
        )
        self._std_metrics, self._weighs_by_signal = list(Hot.metrics), n_reweights > 0
        self.exponents = tensors.exponents(order).copy()
        self._solver = LeastSquares.of(signal, self._scheme)
        self._projection = Projection(signal.constraints()) if non_negative else None

    def _check(self, scheme: Scheme) -> None:
        Hot(self.order).check_precision(scheme)

    def _maps(self, **settings: Any) -> dict[str, Map]:
        return HOT_MAPS

    def _fit(self, voxels: ScanVoxels, threads: int) -> HotFit:
        grad_dev = voxels.scan.grad_dev
        status, log = voxels.zeros(dtype=STATUS), NoiseLog(voxels)
        coefficients = Listed(voxels, len(self.exponents))
        fit = HotFit(self, coefficients, voxels.zeros(), status)

        def work(part: slice) -> None:
            samples = voxels.samples(part)
            noise = self._solver.empty_residuals(len(samples))
            nonlinearity = None
            if grad_dev is not None:
                nonlinearity = Nonlinearity.of(voxels.get(grad_dev, part))
            theta, flags = self._estimate(samples, noise, nonlinearity)
            log.put(part, samples, noise)
            flag_no_decay(flags, profile_mean(theta[:, 1:]), self._scheme.b_max)
            coefficients.values[part] = theta[:, 1:] * self._scheme.unit
            voxels.put(fit.S0_hat, part, amplitude(theta[:, 0], flags))
            voxels.put(status, part, flags)

        map_chunks(work, len(voxels), CHUNK, threads, "tensors")
        fit._noise = log.arrays
        return fit

    def _estimate(
        self, samples: Samples, noise: Residuals, nonlinearity: Nonlinearity | None
    ) -> Solution:
        signal, settings = Hot(self.order), (self.n_reweights, self._projection)
        if nonlinearity is None:
            return self._solver.fit(samples, *settings, noise)
        nominal = samples
        for _ in range(N_REPEATS * (self.order > 2)):
            theta, _ = self._solver.fit(nominal, *settings)
            nominal = nonlinearity.as_nominal(signal, samples, theta, self._scheme)
        theta, status = self._solver.fit(nominal, *settings, noise)
        return nonlinearity.true(signal, theta), status
