"""Tissue from any fit object, ours or DIPY's, recognised by its attributes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_design.core._scheme import Scheme, b_unit
from dipy_design.core._sphere import even_directions
from dipy_design.core._status import Status
from dipy_design.core._voxels import as_mask
from dipy_design.signals import _qti as qti
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import SignalModel
from dipy_design.signals._custom import Custom
from dipy_design.signals._hot import profile_mean
from dipy_design.signals._msdki import MSK_RANGE, Msdki
from dipy_design.signals._tissue import Tissue


class FitReader:
    """The usable voxels of a fit: inside the mask, finite, and with MD above 0."""

    def __init__(self, fit: Any, mask: ArrayLike | None) -> None:
        self.model, params = _parameters(fit)
        self.shape = params.shape[:-1]
        self._params = params.reshape(-1, params.shape[-1])
        self._f = np.ravel(fit.f) if self.model == "dki_fwe" else None
        self.order = tensors.order_of(params.shape[-1]) if self.model == "hot" else 4
        self.diso = getattr(fit.model, "diso", 3e-3) if self._f is not None else 3e-3

        if self.model == "qti":
            md = self._params[:, qti.D][:, :3].mean(axis=1)
        elif self.model == "msdki":
            md = self._params[:, 0]
        elif self.model == "hot":
            md = profile_mean(self._params)
        else:
            md = self._params[:, :3].mean(axis=1)
        usable = as_mask(mask, self.shape).ravel() & np.isfinite(
            self._params.sum(axis=1)
        )
        if hasattr(fit, "status"):
            usable &= np.ravel(fit.status) & Status.FAILED.value == 0
        #: Flat position of each usable voxel.
        self.index = np.flatnonzero(usable & (md > 0))
        if not len(self.index):
            raise ValueError("the mask holds no voxel that was fitted")
        gtab = getattr(getattr(fit, "model", None), "gtab", None)
        # DIPY's QtiFit has no table; b * MD is near 1, so MD tells the unit too.
        self._unit = b_unit(
            1 / np.median(md[self.index]) if gtab is None else gtab.bvals
        )
        #: The table that was fitted, if the fit has it.
        self.scheme = None if gtab is None else Scheme.from_gtab(gtab)
        self.b_fitted = np.inf if self.scheme is None else self.scheme.b_max
        #: MD of each usable voxel, in µm²/ms.
        self.md = md[self.index] / self._unit

    def __len__(self) -> int:
        return len(self.index)

    def undetermined(self) -> list[str]:
        """The metrics of a QTI fit that its table did not determine."""
        if self.model != "qti":
            return []
        signal, scheme = qti.Qti(), self.scheme
        if scheme is None:
            # DIPY's pseudo-inverse leaves about 0 in what linear encoding cannot see.
            scheme = Scheme.of(np.repeat([0, 1, 2], 30), [even_directions(30)] * 3)
            covariance = self._params[self.index[:1000], qti.C]
            unseen = covariance @ signal.null_space(scheme)[qti.C]
            if np.linalg.norm(unseen) >= 0.02 * np.linalg.norm(covariance):
                return []
        determined = signal.determined_metrics(scheme)
        return [name for name in signal.metrics if name not in determined]

    def tissue(self, which: np.ndarray | slice) -> Tissue:
        """Some of the usable voxels."""
        index = self.index[which]
        params = np.asarray(self._params[index], dtype=float)
        if self.model == "qti":
            tissue = Tissue.from_moments(params[:, qti.D], params[:, qti.C])
        elif self.model == "msdki":
            tissue = Tissue.isotropic(*params.T)
        elif self.model == "hot":
            tissue = Tissue(tensors.change_order(params, 2), profile=params)
        else:
            tissue = Tissue.from_dipy(params)
        if self._f is not None:
            tissue = replace(tissue, f=self._f[index])
        return tissue.scaled(1 / self._unit)


def read_metrics(
    fit: Any, n: int, model: SignalModel, names: Sequence[str]
) -> np.ndarray:
    """The metrics (n_names, n) of a fit of n voxels in s/mm², as its maps hold them."""
    found = np.zeros((len(names), n))
    for row, name in zip(found, names, strict=True):
        values = getattr(fit, name, None)
        if values is None and isinstance(model, Custom):
            raise ValueError(f"the estimator's fit has no attribute {name!r}")
        if values is None:  # DIPY's fits lack some, as a tensor of order 2 lacks FA
            reader = FitReader(fit, None)
            theta = model.from_tissue(reader.tissue(slice(None)))
            row[reader.index] = model.values(name, theta)
        else:
            row[:] = values() if callable(values) else values
        if isinstance(model, Msdki) and name == "msk":
            np.clip(row, *MSK_RANGE, out=row)
    return np.nan_to_num(found, posinf=0, neginf=0)


def _parameters(fit: Any) -> tuple[str, np.ndarray]:
    """The name of a fit's signal model, and its parameters (..., n)."""
    # DIPY's MultiVoxelFit is an array of fits. No attribute is read, as some are slow.
    fits = np.ravel(getattr(fit, "fit_array", ()))
    names = dir(next((one for one in fits if one is not None), fit))
    if "coefficients" in names:
        return "hot", np.asarray(fit.coefficients)
    if "k_shear" in names:
        return "qti", np.asarray(fit.params)
    if "msk" in names:
        return "msdki", np.asarray(fit.model_params)
    if "kt" in names:
        has_water = "f" in names and getattr(fit.model, "free_water", True)
        return "dki_fwe" if has_water else "dki", np.asarray(fit.model_params)[..., :27]
    if "evecs" in names:
        return "dti", np.asarray(fit.model_params)[..., :12]
    raise ValueError(
        f"cannot take tissue from a {type(fit).__name__}: "
        "give a DTI, DKI, mean-signal, QTI, DKI-FWE or higher-order tensor fit"
    )
