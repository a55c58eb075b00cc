"""DIPY's DKI fit, with compiled kurtosis maps."""

from collections.abc import Collection
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.dki import DiffusionKurtosisFit
from numpy.typing import ArrayLike

from dipy_design._ext import dki_maps
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import b_unit
from dipy_design.core._status import STATUS, flag_high_kurtosis
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.core._voxels import Listed, as_mask
from dipy_design.preprocess._dark import flag_dark
from dipy_design.reconst._fit import LeastSquaresFit, Parameters, ratio
from dipy_design.reconst._nonlinearity import Nonlinearity
from dipy_design.reconst._tract_integrity import TractEigenvalues, compartments
from dipy_design.signals._dki import Dki, dipy_params
from dipy_design.signals._tissue import Tissue

_CHUNK = 16384


class KurtosisFit(LeastSquaresFit, DiffusionKurtosisFit):
    """A ``dipy.reconst.dki.DiffusionKurtosisFit`` with a status and fast maps.

    Parameters and maps are 0 outside the mask and where the fit failed.

    Attributes
    ----------
    model_params : ndarray (..., 27)
        Three eigenvalues in the reciprocal of the table's unit, the eigenvector
        matrix, and the kurtosis tensor, all in DIPY's order.
    S0_hat : ndarray (...)
        The fitted signal at b=0.
    status : ndarray (...) of uint16
        Flags of :class:`dipy_design.core.Status`.
    n_outliers : ndarray (...) of uint16, or None
        If single outliers were sought, or the model has `outliers`: the samples
        that were left out as such.
    grad_dev : ndarray (..., 9), or None
        The gradient nonlinearity, if it was given. `residuals` allows for it, and
        `predict` is for a scanner without it.
    b0_factors : ndarray (...), or None
        With `repair_dark`, the factor on each voxel's b=0 samples.
    on_bound : dict of ndarray (...) of bool, or None
        From CAIS and SCAIS: where a constraint is active. "k_min" is K = 0 along some
        axis, and "k_max" the upper bound.
    """

    _voxelwise: ClassVar[tuple[str, ...]] = ("model_params", "model_S0", "status")
    _optional = (*LeastSquaresFit._optional, "on_bound")
    on_bound: dict[str, np.ndarray] | None = None
    model_params = Parameters()

    def __init__(
        self,
        model: Any,
        model_params: np.ndarray | Listed,
        *,
        model_S0: np.ndarray | None = None,
        status: np.ndarray | None = None,
    ) -> None:
        DiffusionKurtosisFit.__init__(self, model, model_params, model_S0=model_S0)
        clean = np.zeros(model_params.shape[:-1], dtype=STATUS)
        self.status = clean if status is None else status

    def mk(
        self,
        min_kurtosis: float | None = -3 / 7,
        max_kurtosis: float | None = 10,
        analytical: bool = True,
        fast: bool = True,
    ) -> np.ndarray:
        """Mean kurtosis: the mean of K over the sphere.

        Parameters
        ----------
        min_kurtosis, max_kurtosis : float or None, optional
            The map is clipped to these limits, as in DIPY.
        analytical, fast : bool, optional
            If either is False, DIPY computes the map.

        Returns
        -------
        ndarray (...)
        """
        return self._clipped("mk", min_kurtosis, max_kurtosis, analytical, fast)

    def ak(
        self,
        min_kurtosis: float | None = -3 / 7,
        max_kurtosis: float | None = 10,
        analytical: bool = True,
        fast: bool = True,
    ) -> np.ndarray:
        """Axial kurtosis (...): K along the principal axis. See :meth:`mk`."""
        return self._clipped("ak", min_kurtosis, max_kurtosis, analytical, fast)

    def rk(
        self,
        min_kurtosis: float | None = -3 / 7,
        max_kurtosis: float | None = 10,
        analytical: bool = True,
        fast: bool = True,
    ) -> np.ndarray:
        """Radial kurtosis (...): the mean of K around that axis. See :meth:`mk`."""
        return self._clipped("rk", min_kurtosis, max_kurtosis, analytical, fast)

    def ka(self) -> np.ndarray:
        """Kurtosis anisotropy (...): the standard deviation of K over the sphere.

        This is the measure of Poot et al. 2010, not DIPY's `kfa`.
        """
        return self._kurtosis("ka")

    def kmax(
        self,
        sphere: Any = "repulsion100",
        gtol: float | None = 1e-5,
        mask: ArrayLike | None = None,
    ) -> np.ndarray:
        """The largest K over the sphere, and at least -3/7, as in DIPY.

        Parameters
        ----------
        sphere, gtol : optional
            If `gtol` is None, DIPY takes the largest K on `sphere`. Otherwise neither
            is needed to find the maximum.
        mask : array_like (...), optional
            The map is 0 outside it.

        Returns
        -------
        ndarray (...)
        """
        if gtol is None:
            return DiffusionKurtosisFit.kmax(self, sphere=sphere, gtol=gtol, mask=mask)
        values = self._clipped("kmax", -3 / 7, None)
        return values if mask is None else values * as_mask(mask, self.shape)

    @cached_property
    def awf(self) -> np.ndarray:
        """Axonal water fraction (...), ``kmax / (kmax + 3)``.

        This and the four maps of tract integrity that follow from it are those of
        DIPY's ``dki_micro``. They hold only where fibres are well aligned.
        """
        largest = self.kmax()
        return largest / (largest + 3)

    @property
    def axonal_diffusivity(self) -> np.ndarray:
        """The trace (...) of the tensor inside the axons, in the unit of MD."""
        return self._compartments.restricted.sum(axis=-1)

    @property
    def hindered_ad(self) -> np.ndarray:
        """Axial diffusivity (...) outside the axons, in the unit of MD."""
        return self._compartments.hindered[..., 0]

    @property
    def hindered_rd(self) -> np.ndarray:
        """Radial diffusivity (...) outside the axons, in the unit of MD."""
        return self._compartments.hindered[..., 1:].mean(axis=-1)

    @property
    def tortuosity(self) -> np.ndarray:
        """The ratio (...) of :attr:`hindered_ad` to :attr:`hindered_rd`."""
        return ratio(self.hindered_ad, self.hindered_rd)

    @cached_property
    def _compartments(self) -> TractEigenvalues:
        threads = getattr(self.model, "num_threads", None)
        return compartments(self.model_params, self.awf, threads)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_compartments", None)
        return state

    def predict(self, gtab: GradientTable, S0: ArrayLike = 1.0) -> np.ndarray:
        """The signal that the fit predicts.

        Parameters
        ----------
        gtab : GradientTable
            N volumes with linear encoding.
        S0 : float or array_like (...), optional
            The signal at b=0. As in DIPY it is 1 unless given; ``fit.S0_hat`` is
            the fitted one.

        Returns
        -------
        ndarray (..., N)
        """
        return predict_tissue(self.model, self.model_params, gtab, S0)

    def _figures(self, mask: np.ndarray, maps: Collection[str]) -> dict[str, Any]:
        return {"model": "tensor", **super()._figures(mask, maps)}

    def _finish(self, voxels: ScanVoxels, given: object, threads: int) -> None:
        """Flag the voxels whose MK is too high, or dark, too."""
        super()._finish(voxels, given, threads)
        mk, md = voxels.zeros(dtype="f4"), voxels.zeros(dtype="f4")

        def work(part: slice) -> None:
            some = KurtosisFit(self.model, self._parameters.values[part])
            voxels.put(mk, part, some.mk())
            voxels.put(md, part, some.evals @ np.full(3, 1 / 3))

        map_chunks(work, len(voxels), _CHUNK, threads)
        flag_high_kurtosis(self.status, mk)
        if len(self.shape) in (2, 3):  # a list of voxels has no neighbours
            step = voxels.scan.noise.oversampling if voxels.scan.noise else 1
            flag_dark(mk, md, self.status, voxels.scan.slice_axis, step)

    def _remove_nonlinearity(self, voxels: ScanVoxels, threads: int) -> None:
        """Turn the apparent tensors of a fit with the nominal table into true ones."""
        if (grad_dev := voxels.scan.grad_dev) is None:
            return

        def work(part: slice) -> None:
            tissue = tissue_of(self.model, self._parameters.values[part])
            nonlinearity = Nonlinearity.of(voxels.get(grad_dev, part))
            theta = nonlinearity.true(Dki(), Dki().from_tissue(tissue))
            flags = voxels.get(self.status, part)
            self._parameters.values[part] = dipy_params(
                theta, flags, self.model._scheme
            )
            voxels.put(self.status, part, flags)

        map_chunks(work, len(voxels), CHUNK, threads, "gradient nonlinearity")

    def _theta(self) -> np.ndarray:
        return Dki().from_tissue(tissue_of(self.model, self.model_params))

    def _clipped(
        self, name: str, low: float | None, high: float | None, *switches: bool
    ) -> np.ndarray:
        if not all(switches):
            dipys = getattr(DiffusionKurtosisFit, name)
            return dipys(
                self, min_kurtosis=low, max_kurtosis=high, analytical=switches[0]
            )
        values = self._kurtosis(name)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        return np.clip(values, low, high, out=values)

    def _kurtosis(self, name: str) -> np.ndarray:
        params = np.asarray(self.model_params, dtype=float).reshape(-1, 27)
        metric, values = dki_maps.Metric[name.upper()], np.empty(len(params))
        map_chunks(
            lambda part: dki_maps.kurtosis(params[part], metric, values[part]),
            len(params),
            _CHUNK,
            getattr(self.model, "num_threads", None),
        )
        return values.reshape(self.shape)


def tissue_of(model: Any, params: np.ndarray) -> Tissue:
    """The tissue, in µm²/ms, of DIPY's parameters (..., 27) from `model`."""
    unit = b_unit(model.gtab.bvals)
    return Tissue.from_dipy(np.reshape(params, (-1, 27))).scaled(1 / unit)


def predict_tissue(
    model: Any, params: np.ndarray, gtab: GradientTable, S0: ArrayLike
) -> np.ndarray:
    """The DKI signal (..., N) of DIPY's parameters (..., 27)."""
    signal = Dki().predict(Dki().from_tissue(tissue_of(model, params)), gtab)
    return (
        signal.reshape(np.shape(params)[:-1] + signal.shape[1:])
        * np.asarray(S0)[..., None]
    )
