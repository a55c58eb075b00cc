"""Collier et al.'s estimators of DKI with free water elimination."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._status import Status
from dipy_design.core._threads import map_chunks, serial_blas, thread_pool
from dipy_design.core._validation import Seed, choice, generator, positive, whole
from dipy_design.core._voxels import Listed
from dipy_design.preprocess import estimate_noise
from dipy_design.preprocess._dark_repair import check_repairable
from dipy_design.preprocess.checks._noise_kind import contradiction
from dipy_design.reconst._base import Model
from dipy_design.reconst._maps import Map
from dipy_design.reconst._nonlinearity import NominalWater
from dipy_design.reconst.free_water._fit import DkiFweFit, free_water_maps, store
from dipy_design.reconst.free_water._fluid import other_water
from dipy_design.reconst.free_water._likelihood import (
    ConstrainedFit,
    Likelihood,
    WaterTest,
)
from dipy_design.reconst.free_water._prior import ShrinkagePrior
from dipy_design.reconst.free_water._region_fit import METRICS, check_size, fit_region
from dipy_design.signals._dki import Dki
from dipy_design.signals._dki_fwe import WATER, DkiFwe, check_diso

METHODS = ("NLS", "ML", "MAP", "BSP")
SHRINKAGES = ("adaptive", "gaussian")
_CHUNK = 1024
#: Data without noise are fitted as if they had this SNR.
_HIGHEST_SNR = 3e5
#: A shell tells water from tissue if it leaves this much of the water's signal.
_LOW_SHELL = 0.1
#: About this share of the noise is left, after denoising, in what the model can fit.
_LEFT = 0.5
F_MAX = 0.85


def check_f_max(f_max: float) -> float:
    if positive("f_max", f_max) > 1:
        raise ValueError(f"f_max is a fraction, at most 1, not {f_max:g}")
    return float(f_max)


class DkiFweModel(Model[DkiFweFit]):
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
        The noise level, in the data's unit. By default it is the map of the scan's
        noise model; without one, the median of that map. Of a scan that `prepare` has
        denoised, the fit takes half.
    noise : {"rician", "gaussian"}, optional
        Use Gaussian for bias-corrected data. NLS always does, and so does any fit of a
        Scan that is real-valued or has been denoised here. A Scan's `n_coils` makes
        the Rician likelihood that of a root sum of squares.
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
        Sweeps of BSP that are discarded and kept. The paper has 1500 and 15000. Under
        the adaptive prior, in 1,000 voxels or more, a chain that has settled after 40%
        of them stops there.
    rng : int or numpy.random.Generator, optional
        Seed of BSP.
    f_max : float, optional
        Voxels with a higher f are flagged MOSTLY_WATER. By default it is 0.85 for a
        Scan, and 1 for an array.
    outliers, repair_dark, num_threads : optional
        As in :class:`AisDkiModel`; plain DKI tells which voxels are dark.

    Raises
    ------
    ValueError
        If the table does not determine the model.
    """

    _goes_darker = True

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
        f_max: float | None = None,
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
        self.rng, self.f_max = rng, None if f_max is None else check_f_max(f_max)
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
        self._compares = "signal" if own_noise == "gaussian" else "magnitudes"

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A model that was stored without the option had the single Gaussian.
        super().__setstate__({"shrinkage": "gaussian", **state})

    def _check(self, scheme: Scheme) -> None:
        (DkiFwe() if self.free_water else Dki()).check_precision(scheme)

    def _maps(self, **settings: Any) -> dict[str, Map]:
        return free_water_maps(self.free_water, self.fit_method == "BSP", **settings)

    def fit(
        self,
        data: ArrayLike | Scan,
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
        data, mask, weights, num_threads
            As in :meth:`AisDkiModel.fit`. With Rician noise, negative samples count as
            0. Give an image, not a list of voxels, so that the adaptive prior knows
            which are neighbours. Voxels with S0 below 4 sigma do not shape the prior.
        labels : array_like (...) of int, optional
            For MAP and BSP, each label in the mask, 0 too, gets a prior of its
            own, which needs 100 voxels. Without a mask, label 0 is not fitted.
        prior : ShrinkagePrior or dict of them by label, optional
            For MAP and BSP, use this prior and do not learn one. It stays adaptive
            or Gaussian, as it was learnt.
        grad_dev : array_like (..., 9), optional
            As in :meth:`AisDkiModel.fit`. Of `std`, only MD's is corrected for it.

        Returns
        -------
        DkiFweFit
        """
        bayesian = self.fit_method in ("MAP", "BSP")
        threads = self._threads(num_threads)
        if not bayesian and (labels is not None or prior is not None):
            raise ValueError(f"{self.fit_method} has no prior; use MAP or BSP")
        mask = labels if mask is None and not isinstance(data, Scan) else mask
        scan = self._scan(data, mask, weights, grad_dev)
        if bayesian:  # before any work is done
            self._regions(ScanVoxels(scan, c_order=True), labels, prior)
        voxels = ScanVoxels(self._suited(scan, threads), c_order=True)
        faults = self._faults(voxels, threads) if scan.noise else []
        for fault in faults:
            warnings.warn(fault, stacklevel=2)
        with warnings.catch_warnings() if faults else nullcontext():
            if faults:  # they are why a chain does not settle
                warnings.filterwarnings("ignore", "the chain of label")
            fit = self._fit(voxels, threads, labels, prior)
        if fit.std and self.sigma is None and scan.noise and not scan.noise.known:
            fit.std = {name: voxels.zeros() for name in METRICS}
        f_max = self.f_max or (F_MAX if isinstance(data, Scan) else 1)
        fit.status[fit.f > f_max] |= Status.MOSTLY_WATER.value
        fit._finish(voxels, data, threads)
        return fit

    def _faults(self, voxels: ScanVoxels, threads: int) -> list[str]:
        """What a checked scan says against the model's `sigma` and `diso`."""
        scan, sigma = voxels.scan, self._raw_sigma(voxels, threads)
        found: list[str] = []
        if self.sigma is not None and scan.noise:
            found += map(str, contradiction(sigma[sigma > 0], scan.noise, scan.mask))
        water = self._diso and other_water(voxels, sigma, self._diso)
        return [*found, water] if water else found

    def _fit(
        self,
        voxels: ScanVoxels,
        threads: int,
        labels: ArrayLike | None = None,
        prior: ShrinkagePrior | Mapping[int, ShrinkagePrior] | None = None,
    ) -> DkiFweFit:
        scan, bayesian = voxels.scan, self.fit_method in ("MAP", "BSP")
        regions = self._regions(voxels, labels, prior) if bayesian else {}
        fit, sigma = DkiFweFit(self, voxels.shape), self._sigma(voxels, threads)
        fit.model_params = Listed(voxels, 27)
        fit._arguments = {"labels": labels, "prior": prior}
        if scan.grad_dev is not None and self._diso is not None:
            voxels = NominalWater(voxels, scan.grad_dev, self._diso)
            voxels.find(
                ConstrainedFit(self._likelihood.of(voxels.scan)), sigma, threads
            )
        voxels.put(fit.sigma, slice(None), sigma)
        if not bayesian:
            self._fit_voxelwise(fit, voxels, sigma, threads)
        if self.fit_method == "BSP":
            fit.std = {name: voxels.zeros() for name in METRICS}
            fit.r_hat, fit.acceptance = voxels.zeros(), voxels.zeros()
        seed = int(generator(self.rng).integers(2**62))
        with serial_blas(), thread_pool(threads) as pool:
            for label, (members, given) in regions.items():
                fit_region(fit, voxels, members, label, given, seed, pool)
        fit._remove_nonlinearity(voxels, threads)
        return fit

    def p_value(
        self,
        data: ArrayLike | Scan,
        mask: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        grad_dev: ArrayLike | None = None,
        num_threads: int | None = None,
    ) -> np.ndarray:
        """Test each voxel for free water, by the likelihood ratio against plain DKI.

        Both fits are maximum likelihood with free tensors, and f is at least 0. So
        without water the statistic is 0 or χ² with one degree of freedom, with
        equal chance. The test takes sigma to be right.

        Parameters
        ----------
        data, mask, weights, grad_dev, num_threads
            As in :meth:`fit`.

        Returns
        -------
        ndarray (...)
            The p-value of f = 0; 1 where the fit failed, and 0 outside the mask.
        """
        threads, diso = self._threads(num_threads), self.diso / S_PER_MM2
        scan = self._scan(data, mask, weights, grad_dev)
        DkiFwe().check(self._scheme)
        voxels = ScanVoxels(self._suited(scan, threads), c_order=True)
        sigma, values = self._sigma(voxels, threads), voxels.zeros()
        test, nominal = WaterTest(voxels.scan, diso, self.noise), None
        if scan.grad_dev is not None:
            nominal = NominalWater(voxels, scan.grad_dev, diso)
            nominal.find(test.fit, sigma, threads)

        def work(part: slice) -> None:
            other = None if nominal is None else nominal.samples(part)
            voxels.put(values, part, test(voxels.samples(part), sigma[part], other))

        map_chunks(work, len(voxels), _CHUNK, threads, "testing for water")
        return values

    def _sigma(self, voxels: ScanVoxels, threads: int) -> np.ndarray:
        """Each voxel's noise level, for the fit."""
        return self._raw_sigma(voxels, threads) * (_LEFT if voxels.scan.denoised else 1)

    def _raw_sigma(self, voxels: ScanVoxels, threads: int) -> np.ndarray:
        """Each voxel's noise level as acquired; 0 where a map has none."""
        if self.sigma is None:
            scan = voxels.scan
            noise = scan.noise or estimate_noise(scan, num_threads=threads).noise
            assert noise
            if not (sigma := voxels.get(noise.sigma, slice(None)).astype(float)).any():
                raise ValueError(
                    "sigma cannot be estimated: the table has too few volumes to "
                    "spare; give `sigma`"
                )
            if scan.noise is None:  # an array's voxels need not be neighbours
                sigma[:] = np.median(sigma)
            return sigma * max(1, noise.snr / _HIGHEST_SNR)
        if np.ndim(self.sigma) == 0:
            return np.full(len(voxels), self.sigma)
        values = _on_grid("the sigma map", self.sigma, voxels).astype(float)
        usable = np.isfinite(values) & (values > 0)
        if not usable.any():
            raise ValueError("the sigma map has no value above 0 inside the mask")
        return np.where(usable, values, 0)

    def _regions(
        self,
        voxels: ScanVoxels,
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
        self, fit: DkiFweFit, voxels: ScanVoxels, sigma: np.ndarray, threads: int
    ) -> None:
        solver = ConstrainedFit(self._likelihood.of(voxels.scan))

        def work(part: slice) -> None:
            theta, status = solver(voxels.samples(part), sigma[part])
            water = theta[:, WATER:].sum(axis=1)
            total = np.exp(theta[:, 0]) + water
            theta[:, 0] = np.log(total)
            store(fit, voxels, part, theta, water / total, status)

        map_chunks(work, len(voxels), _CHUNK, threads, self.fit_method)


def _on_grid(name: str, image: ArrayLike, voxels: ScanVoxels) -> np.ndarray:
    """The values of an image in the mask."""
    values = np.asarray(image)
    if values.shape not in (voxels.shape, (*voxels.shape, 1)):
        raise ValueError(
            f"{name} has shape {values.shape}, but the data {voxels.shape}"
        )
    return values.ravel()[voxels.index]
