"""The result of a DKI fit with free water elimination."""

import copy
from collections.abc import Collection, Mapping
from operator import methodcaller
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._status import Status
from dipy_design.core._threads import map_chunks
from dipy_design.core._validation import positive
from dipy_design.core._voxels import Voxels
from dipy_design.reconst._base import Model
from dipy_design.reconst._fit import amplitude, ratio
from dipy_design.reconst._kurtosis_fit import KurtosisFit, tissue_of
from dipy_design.reconst._kurtosis_maps import KURTOSIS_MAPS
from dipy_design.reconst._maps import S0_MAP, Map, attribute_maps, error_maps
from dipy_design.reconst._nonlinearity import Nonlinearity
from dipy_design.reconst.free_water._prior import ShrinkagePrior
from dipy_design.signals._dki import Dki, dipy_params
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.signals._fisher import Information

_SINGULAR = 1e16


class DkiFweFit(KurtosisFit):
    """The tissue's DKI fit, and the free water beside it.

    Tissue metrics mean little where f is above about 0.85.

    Attributes
    ----------
    f : ndarray (...)
        The free water's fraction of the signal at b=0.
    S0_hat : ndarray (...)
        The signal at b=0, tissue and water together.
    sigma : ndarray (...)
        The noise level that the fit used.
    std : dict of ndarray (...), or None
        From BSP: the posterior standard deviations of "f", "fa", "md" and "mk".
    r_hat : ndarray (...) or None
        From BSP: the split R-hat of the worst of those four. Above 1.1, the
        voxel is flagged as not converged.
    acceptance : ndarray (...) or None
        From BSP: the share of proposals that were accepted.
    priors : dict of ShrinkagePrior
        From MAP and BSP: the prior of each label; without labels, of label 1.
    """

    _voxelwise = (*KurtosisFit._voxelwise, "f", "sigma", "std", "r_hat", "acceptance")
    _shared = ("model", "priors")
    sigma: np.ndarray
    #: The `labels` and the `prior` that the fit was given. No pickle has them.
    _arguments: Mapping[str, Any] = {}

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        super().__init__(model, np.zeros((*shape, 27)), model_S0=np.zeros(shape))
        self.f, self.sigma = np.zeros(shape), np.zeros(shape)
        self.std: dict[str, np.ndarray] | None = None
        self.r_hat: np.ndarray | None = None
        self.acceptance: np.ndarray | None = None
        self.priors: dict[int, ShrinkagePrior] = {}

    def predict(self, gtab: GradientTable, S0: ArrayLike = 1.0) -> np.ndarray:
        """The signal (..., N) of tissue and water. See :meth:`KurtosisFit.predict`."""
        water = DkiFwe(self.model.diso / S_PER_MM2).water_signal(Scheme.from_gtab(gtab))
        s0 = np.asarray(S0)
        return (
            super().predict(gtab, s0 * (1 - self.f)) + (s0 * self.f)[..., None] * water
        )

    def _refit(self, scan: Scan, threads: int) -> "DkiFweFit":
        """MAP stands in for BSP, which is slower and has a scatter of its own."""
        model = copy.copy(self.model)
        model.fit_method = model.fit_method.replace("BSP", "MAP")
        return model._fit(ScanVoxels(scan, c_order=True), threads, **self._arguments)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state.pop("_arguments", None)
        return state

    def _fitted_signal(self) -> np.ndarray:
        signal = super()._fitted_signal()
        if self.grad_dev is None:
            return signal
        nonlinearity, f = Nonlinearity.of(self.grad_dev), self.f[:, None]
        water = nonlinearity.water_signal(
            self.model._scheme, self.model.diso / S_PER_MM2
        )
        return (1 - f) * signal + f * self.S0_hat[:, None] * water

    def _figures(self, mask: np.ndarray, maps: Collection[str]) -> dict[str, Any]:
        medians = {"sigma": self.sigma, "acceptance": self.acceptance}
        return {
            **{
                k: float(np.median(x[mask]))
                for k, x in medians.items()
                if x is not None
            },
            "priors": {label: prior.to_dict() for label, prior in self.priors.items()},
        }

    def _remove_nonlinearity(self, voxels: ScanVoxels, threads: int) -> None:
        evals = self._parameters.values[:, :3]
        apparent = evals.sum(axis=1)
        super()._remove_nonlinearity(voxels, threads)
        if self.std is not None and voxels.scan.grad_dev is not None:
            md_std = voxels.get(self.std["md"], slice(None))
            voxels.put(
                self.std["md"], slice(None), md_std * ratio(evals.sum(1), apparent)
            )

    def volume_fraction(
        self, te: float, *, t2_tissue: float = 69.0, t2_water: float = 1250.0
    ) -> np.ndarray:
        """The free water's fraction of the volume (Collier et al. 2018, eq. 16).

        Parameters
        ----------
        te : float
            Echo time in ms.
        t2_tissue, t2_water : float, optional
            Relaxation times in ms; by default those of white matter and CSF at 3 T.

        Returns
        -------
        ndarray (...)
        """
        if positive("te", te) < 1:
            raise ValueError(f"te is in ms, not {te:g}")
        rate = 1 / positive("t2_tissue", t2_tissue) - 1 / positive("t2_water", t2_water)
        return self.f / (self.f + (1 - self.f) * np.exp(te * rate))

    def condition_number(self) -> np.ndarray:
        """The condition number (...) of the Fisher matrix at the estimate.

        The parameters are the paper's: log S0, D in µm²/ms, W and f; without
        water, MD² W stands for W. A singular matrix gives 1e16.
        """
        model, values = self.model, np.zeros(self.shape)
        if not np.any(self.S0_hat > 0):
            return values
        voxels = Voxels(self.model_params, np.asarray(self.S0_hat > 0))
        water = model.free_water
        signal = DkiFwe(model.diso / S_PER_MM2) if water else Dki()

        def work(part: slice) -> None:
            theta = Dki().from_tissue(tissue_of(model, voxels.values(part)))
            theta[:, 0] = np.log(
                voxels.get(self.S0_hat, part) / voxels.get(self.sigma, part)
            )
            if water:
                f = np.clip(voxels.get(self.f, part), 1e-4, 1 - 1e-4)
                theta = np.column_stack([theta, theta[:, 0] + np.log(f)])
                theta[:, 0] += np.log1p(-f)
            fisher = Information(signal, theta, 1.0, model.noise).of(model._scheme)
            change = np.linalg.inv(signal.parameter_gradients(theta))
            spectrum = np.linalg.eigvalsh(change.transpose(0, 2, 1) @ fisher @ change)
            largest = spectrum[:, -1] + 1e-300
            voxels.put(
                values, part, largest / np.maximum(spectrum[:, 0], largest / _SINGULAR)
            )

        map_chunks(work, len(voxels), 512, model.num_threads, "condition numbers")
        return values


def free_water_maps(
    water: bool, sampled: bool, **times: float | None
) -> dict[str, Map]:
    """The maps of a fit with or without `water`; `times` are for its volume."""

    def of_tissue(one: Map) -> Map:
        def values(fit: DkiFweFit) -> np.ndarray:
            return (one.values(fit).T * (fit.status & Status.MOSTLY_WATER.value == 0)).T

        return one._replace(values=values)

    maps = {name: of_tissue(one) for name, one in KURTOSIS_MAPS.items()} | S0_MAP
    if water:
        maps |= attribute_maps("f")
        if times.get("te") is not None:
            fraction = methodcaller("volume_fraction", **times)
            maps["volume_fraction"] = Map("volume_fraction", fraction)
    if sampled:
        stds = error_maps(["f"] * water + ["fa", "md", "mk"], default=True)
        maps |= {k: x if k == "f_std" else of_tissue(x) for k, x in stds.items()}
        maps |= attribute_maps("r_hat")
    maps["condition"] = Map("condition", methodcaller("condition_number"))
    if water:
        p_value = Map(
            "p_value", lambda fit, scan: fit.model.p_value(scan), of_scan=True
        )
        maps["p_value"] = p_value
    return maps | attribute_maps("sigma", default=False)


def store(
    fit: DkiFweFit,
    voxels: Voxels,
    which: slice | np.ndarray,
    theta: np.ndarray,
    f: np.ndarray,
    status: np.ndarray,
) -> None:
    """Write voxels whose `theta` begins with the whole log(S0 / sigma)."""
    fit._parameters.values[which] = dipy_params(theta, status, fit.model._scheme)
    s0 = amplitude(theta[:, 0], status) * voxels.get(fit.sigma, which)
    voxels.put(fit.model_S0, which, s0)
    voxels.put(fit.f, which, np.where(status & Status.FAILED.value, 0, f))
    voxels.put(fit.status, which, status)
