"""Collier et al.'s estimators of DKI with free water elimination."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._status import warn_of_failures
from dipy_design.core._threads import map_chunks, serial_blas, thread_pool
from dipy_design.core._validation import Seed, choice, generator, positive, whole
from dipy_design.core._voxels import Voxels
from dipy_design.preprocess._dark_repair import check_repairable, with_b0_repaired
from dipy_design.reconst._base import Model
from dipy_design.reconst._nonlinearity import NominalWater, as_grad_dev
from dipy_design.reconst.free_water._fit import DkiFweFit, store
from dipy_design.reconst.free_water._likelihood import (
    ConstrainedFit,
    Likelihood,
    WaterTest,
    residual_sigma,
)
from dipy_design.reconst.free_water._prior import ShrinkagePrior
from dipy_design.reconst.free_water._region_fit import METRICS, check_size, fit_region
from dipy_design.signals._dki import Dki
from dipy_design.signals._dki_fwe import WATER, DkiFwe, check_diso

METHODS = ("NLS", "ML", "MAP", "BSP")
SHRINKAGES = ("adaptive", "gaussian")
_CHUNK = 1024
_SIGMA_VOXELS = 1000
#: A shell tells water from tissue if it leaves this much of the water's signal.
_LOW_SHELL = 0.1


class DkiFweModel(Model):
    """DKI with free water elimination (Collier et al. 2018).

    ``S = S0 ((1 - f) exp(-b D(n) + b² MD² W(n) / 6) + f exp(-b diso))``

    Parameters
    ----------
    gtab : GradientTable
        Linear encoding, with at least four b-values (counting b=0), one of them
        between about 200 and 750 s/mm².
    fit_method : {"BSP", "MAP", "ML", "NLS"}, optional
        NLS and ML fit each voxel alone, under the constraints of CAIS, with the
        tissue's diffusivity at most 5/6 of `diso`. MAP and BSP give a region's
        voxels a prior that is learnt from them: MAP returns the posterior
        mode, and BSP the posterior mean and its uncertainty, by MCMC.
    sigma : float or array_like (...), optional
        The noise level, in the data's unit. By default one value is estimated from
        the residuals of a least-squares fit. In denoised data that is what noise
        is left, and the Rician floor is higher than it implies.
    noise : {"rician", "gaussian"}, optional
        Use Gaussian for real-valued or bias-corrected data. NLS always does.
    diso : float, optional
        The diffusivity of free water in mm²/s, whatever the table's unit.
    free_water : bool, optional
        False fits plain DKI with the same estimators.
    shrinkage : {"adaptive", "gaussian"}, optional
        The prior that MAP and BSP learn. "gaussian" is the paper's single Gaussian,
        which pulls lesions toward normal tissue. "adaptive" widens it for voxels
        that depart from it, alone or with their neighbours in the image, and keeps
        the estimates' kurtosis at or above 0.
    n_burn, n_samples : int, optional
        Sweeps of BSP that are discarded and kept. The paper has 1500 and 15000.
    rng : int or numpy.random.Generator, optional
        Seed of BSP.
    outliers : {"none", "slices", "voxels"}, optional
        As in :class:`AisDkiModel`.
    repair_dark : bool, optional
        As in :class:`AisDkiModel`; plain DKI tells which voxels are dark.
    num_threads : int, optional
        By default, all cores.

    Raises
    ------
    ValueError
        If the table does not determine the model.
    """

    def __init__(
        self,
        gtab: GradientTable,
        fit_method: str = "BSP",
        sigma: ArrayLike | None = None,
        *,
        noise: str = "rician",
        diso: float = 3e-3,
        free_water: bool = True,
        shrinkage: str = "adaptive",
        n_burn: int = 100,
        n_samples: int = 400,
        rng: Seed = 0,
        outliers: str = "none",
        repair_dark: bool = False,
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab, num_threads, outliers)
        self._signal, self.repair_dark = Dki(), bool(repair_dark)
        self.fit_method = choice("fit_method", fit_method, METHODS)
        self.noise = choice("noise model", noise, NOISE_MODELS)
        if sigma is not None and np.ndim(sigma) == 0:
            sigma = positive("sigma", np.asarray(sigma).item())
        self.sigma, self.free_water = sigma, bool(free_water)
        self.diso = check_diso(diso)
        self.shrinkage = choice("shrinkage", shrinkage, SHRINKAGES)
        self.n_burn = whole("n_burn", n_burn)
        self.n_samples = whole("n_samples", n_samples, 4)
        generator(rng)
        self.rng = rng
        scheme, self._diso = self._scheme, diso / S_PER_MM2 if free_water else None
        self._check(scheme)
        if self.repair_dark:
            check_repairable(scheme)
        if (
            self._diso
            and np.exp(-scheme.b[scheme.weighted].min() * self._diso) < _LOW_SHELL
        ):
            warnings.warn(
                f"the table has no shell below b = {-np.log(_LOW_SHELL) / diso:.0f} "
                "s/mm², where free water still shows, so f will be poorly determined",
                stacklevel=2,
            )
        own_noise = "gaussian" if self.fit_method == "NLS" else self.noise
        self._likelihood = Likelihood(scheme, self._diso, own_noise)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model that was stored without the option had the single Gaussian.
        super().__setstate__({"shrinkage": "gaussian", **state})

    def _check(self, scheme: Scheme) -> None:
        (DkiFwe() if self.free_water else Dki()).check_precision(scheme)

    def _repaired(self, voxels: Voxels, slice_axis: int, threads: int) -> Voxels:
        return with_b0_repaired(voxels, self._scheme, False, slice_axis, threads)

    def _mended(self, voxels: Voxels, threads: int) -> Voxels:
        voxels = self._without_outliers(voxels, threads)
        return self._repaired(voxels, 2, threads) if self.repair_dark else voxels

    def fit(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        prior: ShrinkagePrior | Mapping[int, ShrinkagePrior] | None = None,
        grad_dev: ArrayLike | None = None,
        num_threads: int | None = None,
    ) -> DkiFweFit:
        """Fit the voxels.

        Parameters
        ----------
        data : array_like (..., N)
            The signal. Samples that are not finite are left out; with Rician
            noise, negative ones count as 0. Give the image and a mask, not a list of
            voxels, so that the adaptive prior knows which are neighbours.
        mask : array_like (...), optional
            Voxels to fit. Those with S0 below 4 sigma do not shape the prior.
        weights : array_like (..., N) or (N,), optional
            How often each sample counts; 0 leaves it out. They multiply its
            log-likelihood. An axis of length 1 stands for all its voxels.
        labels : array_like (...) of int, optional
            For MAP and BSP, each label in the mask, 0 too, gets a prior of its
            own, which needs 100 voxels. Without a mask, label 0 is not fitted.
        prior : ShrinkagePrior or dict of them by label, optional
            For MAP and BSP, use this prior and do not learn one. It stays adaptive
            or Gaussian, as it was learnt.
        grad_dev : array_like (..., 9), optional
            Gradient nonlinearity: each voxel's matrix L, column by column, as in HCP's
            file. There the table's vector g acts as ``(I + L) g``. Of `std`, only
            that of MD is corrected for it.
        num_threads : int, optional
            By default, the model's.

        Returns
        -------
        DkiFweFit
        """
        bayesian = self.fit_method in ("MAP", "BSP")
        threads = self._threads(num_threads)
        if not bayesian and (labels is not None or prior is not None):
            raise ValueError(f"{self.fit_method} has no prior; use MAP or BSP")
        mask = labels if mask is None else mask
        voxels = self._voxels(data, mask, weights, c_order=True)
        grad_dev = as_grad_dev(grad_dev, voxels.mask)
        regions = self._regions(voxels, labels, prior) if bayesian else {}
        voxels, fit = self._mended(voxels, threads), DkiFweFit(self, voxels.shape)
        with serial_blas():
            sigma = self._sigma(voxels)
            voxels.put(fit.sigma, slice(None), sigma)
            if grad_dev is not None and self._diso is not None:
                voxels = NominalWater(voxels, grad_dev, self._scheme, self._diso)
                voxels.find(ConstrainedFit(self._likelihood), sigma, threads)
            if not bayesian:
                self._fit_voxelwise(fit, voxels, sigma, threads)
            if self.fit_method == "BSP":
                fit.std = {name: voxels.zeros() for name in METRICS}
                fit.r_hat, fit.acceptance = voxels.zeros(), voxels.zeros()
            seed = int(generator(self.rng).integers(2**62))
            with thread_pool(threads) as pool:
                for label, (members, given) in regions.items():
                    fit_region(fit, voxels, members, label, given, seed, pool)
        if grad_dev is not None:
            fit._correct(grad_dev, voxels, threads)
        fit._note(voxels.data)
        warn_of_failures(fit.status, len(voxels))
        fit._flag_dark()
        return fit

    def p_value(
        self,
        data: ArrayLike,
        mask: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        num_threads: int | None = None,
    ) -> np.ndarray:
        """Test each voxel for free water, by the likelihood ratio against plain DKI.

        Both fits are maximum likelihood with free tensors, and f is at least 0. So
        without water the statistic is 0 or χ² with one degree of freedom, with
        equal chance. The test takes sigma to be right.

        Parameters
        ----------
        data, mask, weights, num_threads
            As in :meth:`fit`.

        Returns
        -------
        ndarray (...)
            The p-value of f = 0; 1 where the fit failed, and 0 outside the mask.
        """
        voxels = self._voxels(data, mask, weights, c_order=True)
        DkiFwe().check(self._scheme)
        voxels = self._mended(voxels, self._threads(num_threads))
        test = WaterTest(self._scheme, self.diso / S_PER_MM2, self.noise)
        values = voxels.zeros()
        with serial_blas():
            sigma = self._sigma(voxels)
            map_chunks(
                lambda part: voxels.put(
                    values, part, test(voxels.samples(part), sigma[part])
                ),
                len(voxels),
                _CHUNK,
                self._threads(num_threads),
                "testing for water",
            )
        return values

    def _sigma(self, voxels: Voxels) -> np.ndarray:
        """Each voxel's noise level; 0 where a map has none."""
        if self.sigma is None:
            some = np.unique(np.linspace(0, len(voxels) - 1, _SIGMA_VOXELS).astype(int))
            sigma = residual_sigma(voxels.samples(some), self._scheme, self._diso)
            return np.full(len(voxels), sigma)
        if np.ndim(self.sigma) == 0:
            return np.full(len(voxels), self.sigma)
        values = _on_grid("the sigma map", self.sigma, voxels).astype(float)
        usable = np.isfinite(values) & (values > 0)
        if not usable.any():
            raise ValueError("the sigma map has no value above 0 inside the mask")
        return np.where(usable, values, 0)

    def _regions(
        self,
        voxels: Voxels,
        labels: ArrayLike | None,
        prior: ShrinkagePrior | Mapping[int, ShrinkagePrior] | None,
    ) -> dict[int, tuple[np.ndarray, ShrinkagePrior | None]]:
        """For each label, its voxels and the prior that it was given."""
        names = (
            np.ones(len(voxels))
            if labels is None
            else _on_grid("labels", labels, voxels)
        )
        if not np.all(np.isfinite(names) & (names == np.round(names.astype(float)))):
            raise ValueError("labels must be whole numbers")
        regions = {}
        for label in map(int, np.unique(names)):
            members = np.flatnonzero(names == label)
            given = prior.get(label) if isinstance(prior, Mapping) else prior
            if given is None:
                check_size(
                    len(members), "the mask" if labels is None else f"label {label}"
                )
            elif len(given.mean) != self._likelihood.n_params - 1:
                raise ValueError("the prior and the model differ in having free water")
            regions[label] = members, given
        return regions

    def _fit_voxelwise(
        self, fit: DkiFweFit, voxels: Voxels, sigma: np.ndarray, threads: int
    ) -> None:
        solver = ConstrainedFit(self._likelihood)

        def work(part: slice) -> None:
            theta, status = solver(voxels.samples(part), sigma[part])
            water = theta[:, WATER:].sum(axis=1)
            total = np.exp(theta[:, 0]) + water
            theta[:, 0] = np.log(total)
            store(fit, voxels, part, theta, water / total, status)

        map_chunks(work, len(voxels), _CHUNK, threads, self.fit_method)


def _on_grid(name: str, image: ArrayLike, voxels: Voxels) -> np.ndarray:
    """The values of an image in the mask."""
    values = np.asarray(image)
    if values.shape not in (voxels.shape, (*voxels.shape, 1)):
        raise ValueError(
            f"{name} has shape {values.shape}, but the data {voxels.shape}"
        )
    return values.ravel()[voxels.index]
