"""DIPY's QTI fit, with Morez's metrics, and without NaN."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.qti import QtiFit
from numpy.typing import ArrayLike

from dipy_design.core._scheme import Scheme
from dipy_design.core._status import Status
from dipy_design.core._voxels import Listed
from dipy_design.reconst._base import Model
from dipy_design.reconst._fit import LeastSquaresFit, Parameters, ratio
from dipy_design.reconst._maps import S0_MAP, Map, attribute_maps, error_maps
from dipy_design.signals._base import undetermined
from dipy_design.signals._qti import RATIOS, ROOTS, Invariants, Qti

QTI_MAPS = {
    **attribute_maps("md", "fa", "ufa", "mk", "mk_i", "mk_a", "op", "k_mu", "c_md"),
    **S0_MAP,
    "params": Map("qti_params", lambda fit: fit.params),
    **error_maps(Qti.metrics),
}
_Terms = Callable[[Invariants], tuple[np.ndarray, np.ndarray | float]]


def metric_of(name: str) -> str:
    """The metric that a table must determine for one of `QTI_MAPS`."""
    metric = {"k_mu": "mk_a", "c_md": "mk_i"}.get(name, name.removesuffix("_std"))
    return metric if metric in Qti.metrics else "md"


def _metric(
    needs: str, doc: str, terms: _Terms | None = None, normalised: bool = True
) -> property:
    """A map that is refused unless the table determines the metric `needs`."""

    def get(fit: IwllsQtiFit) -> np.ndarray:
        if needs not in fit.model.determined:
            raise undetermined([needs], fit.model._scheme)
        above, below = (terms or RATIOS[needs])(Invariants.of(fit.params))
        if normalised:
            above = np.where(fit.status & Status.NOT_POSITIVE.value, 0, above)
        if terms or needs not in ROOTS:
            return ratio(above, below)
        return np.sqrt(ratio(np.maximum(above, 0), np.maximum(below, 0)))

    return property(get, doc=doc)


class IwllsQtiFit(LeastSquaresFit, QtiFit):
    """A ``dipy.reconst.qti.QtiFit`` with a status and three more metrics.

    Each metric is a map (...) that is 0 outside the mask and where the fit
    failed; the ratios are also 0 where the signal does not decay. Where noise
    makes the square of µFA or OP negative, they are 0. A
    metric that the table does not determine raises a ValueError.

    Attributes
    ----------
    params : ndarray (..., 28)
        log S0, the mean tensor and its covariance, in DIPY's order and in the
        reciprocal of the table's unit. What the table leaves undetermined of the
        covariance is 0, or the least that the constraints allow.
    status, n_outliers, grad_dev
        As in :class:`KurtosisFit`.
    """

    _voxelwise = ("params", "status")
    params = Parameters()

    def __init__(
        self, model: Model, params: np.ndarray | Listed, status: np.ndarray
    ) -> None:
        self.model, self.params, self.status = model, params, status

    md = _metric("md", "Mean diffusivity.", normalised=False)
    fa = _metric("fa", "Fractional anisotropy of the mean tensor.")
    ufa = _metric("ufa", "Microscopic fractional anisotropy, µFA.")
    mk = _metric("mk", "Mean kurtosis, ``mk_i + mk_a``.")
    mk_i = k_bulk = _metric("mk_i", "Isotropic kurtosis: Morez's MKi, DIPY's k_bulk.")
    mk_a = k_shear = _metric(
        "mk_a", "Anisotropic kurtosis: Morez's MKa, DIPY's k_shear."
    )
    op = _metric("op", "Orientational order parameter.")
    k_mu = _metric(
        "mk_a",
        "Microscopic kurtosis, which some tools call MKa.",
        lambda t: (1.2 * t.shear, t.md**2),
    )
    v_md = _metric(
        "mk_i", "Variance of the tensors' size.", lambda t: (t.c_bulk, 1.0), False
    )
    v_shear = _metric("mk_a", "Shear variance.", lambda t: (t.c_shear, 1.0), False)
    v_iso = _metric(
        "ufa", "``v_md + v_shear``.", lambda t: (t.c_bulk + t.c_shear, 1.0), False
    )
    c_md = _metric("mk_i", "Normalised size variance.", lambda t: (t.c_bulk, t.bulk))
    c_m = _metric("fa", "The square of FA.", RATIOS["fa"])
    c_mu = _metric("ufa", "The square of µFA, which can be negative.", RATIOS["ufa"])
    c_c = _metric(
        "ufa",
        "Orientation coherence, ``c_m / c_mu``.",
        lambda t: (t.d_shear * (t.bulk + t.shear), t.shear * (t.md**2 + t.d_shear)),
    )

    @property
    def S0_hat(self) -> np.ndarray:
        """The fitted signal (...) at b=0."""
        fitted = self.params.any(axis=-1) & (self.status & Status.FAILED.value == 0)
        return np.exp(self.params[..., 0]) * fitted

    def predict(self, gtab: GradientTable, S0: ArrayLike | None = None) -> np.ndarray:
        """The signal that the fit predicts.

        Parameters
        ----------
        gtab : GradientTable
            N volumes; without b-tensors they are linear.
        S0 : float or array_like (...), optional
            The signal at b=0. As in DIPY's QTI it is the fitted one unless given.

        Returns
        -------
        ndarray (..., N)
        """
        null = Qti().null_space(self.model._scheme)
        if null.size:
            rows = Qti().rows(Scheme.from_gtab(gtab).nominal)
            unknown = np.linalg.norm(rows @ null, axis=1) > 0.01 * np.linalg.norm(
                rows, axis=1
            )
            if unknown.any():
                raise ValueError(
                    f"the fitted table has rank {self.model.rank} of 28, and does not "
                    f"determine the signal of volume {unknown.argmax()}; predict only "
                    "the b-tensor shapes that were fitted"
                )
        signal = Qti().predict(self._theta(), gtab)
        signal = signal.reshape(self.shape + gtab.bvals.shape)
        return signal * np.asarray(self.S0_hat if S0 is None else S0)[..., None]

    def _figures(self, mask: np.ndarray, maps: Collection[str]) -> dict[str, Any]:
        rank, determined = self.model.rank, self.model.determined
        if rank < 28 and "params" in maps:
            warnings.warn(
                f"the table has rank {rank} of 28: it determines "
                f"{', '.join(determined)}, but not every element of C in qti_params",
                stacklevel=4,
            )
        return {"rank": rank, "determined": determined}

    def _theta(self) -> np.ndarray:
        theta = self.params.reshape(-1, 28) / self.model._scheme.unit ** Qti().degrees
        theta[:, 0] = 0
        return theta
