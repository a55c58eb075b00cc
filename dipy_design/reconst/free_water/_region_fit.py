"""MAP and BSP for the voxels of one label, from the scan to the fit's maps."""

import warnings
from concurrent.futures import Executor

import numpy as np
from scipy.special import expit, logit

from dipy_design._ext.posterior import Patch
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._sphere import even_directions
from dipy_design.core._status import Status
from dipy_design.core._threads import chunks
from dipy_design.reconst.free_water._departures import Departures
from dipy_design.reconst.free_water._fit import DkiFweFit, store
from dipy_design.reconst.free_water._prior import (
    ShrinkagePrior,
    SoftLimits,
    as_public,
    first_guess,
)
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Constraints
from dipy_design.signals._dki import N_CONSTRAINT_AXES, V
from dipy_design.signals._dki_fwe import WATER
from dipy_design.solvers import _hierarchical as hierarchical
from dipy_design.solvers._gaussian import Gaussian, PackedPrior
from dipy_design.solvers._projection import Projection

#: The metrics whose moments a chain keeps.
METRICS = ("f", "fa", "md", "mk")
_CHUNK = 1024
#: A prior is learnt from at least this many voxels, of at least this S0 / sigma.
_LEAST_VOXELS, _LEAST_SNR = 100, 4
#: Limits on a voxel's R-hat, on the share of voxels above it, and on the shift of
#: a region between the halves of its chain, in posterior standard deviations.
_R_HAT, _UNSETTLED_SHARE, _DRIFT = 1.1, 0.05, 0.4
#: MAP has not converged if one more step would gain this much in log-posterior.
_GAIN = 0.1


def fit_region(
    fit: DkiFweFit,
    voxels: ScanVoxels,
    members: np.ndarray,
    label: int,
    given: ShrinkagePrior | None,
    seed: int,
    pool: Executor,
) -> None:
    """Fill in `fit` for the `members` of one label, under a `given` prior if any."""
    phi = _starts(fit, voxels, members, pool)
    alive = voxels.get(fit.status, members) != Status.FAILED
    clear = alive & (phi[:, 0] > np.log(_LEAST_SNR))

    def estimate(
        chosen: np.ndarray, known: ShrinkagePrior | None, watched: bool
    ) -> ShrinkagePrior:
        group = _Group(fit, voxels, members[chosen], phi[chosen], clear[chosen], pool)
        prior, fault = group.estimate(known, [seed, label % 2**32, watched])
        if fault and watched:
            warnings.warn(f"the chain of label {label} {fault}", stacklevel=4)
        return prior

    if given is None:  # background would shape the prior, so it waits for it
        check_size(
            int(clear.sum()),
            f"the part of label {label} with S0 above {_LEAST_SNR} sigma",
        )
        fit.priors[label] = estimate(clear, None, True)
        alive = alive & ~clear
    else:
        fit.priors[label] = given
    if alive.any():
        estimate(alive, fit.priors[label], given is not None)


def _starts(
    fit: DkiFweFit, voxels: ScanVoxels, members: np.ndarray, pool: Executor
) -> np.ndarray:
    """Isotropic parameters (n, 23) to start from. This sets the voxels' status."""

    def start(part: slice) -> np.ndarray:
        own, model = members[part], fit.model
        sigma = voxels.get(fit.sigma, own)
        theta, f, status = model._likelihood.start(voxels.samples(own), sigma)
        voxels.put(fit.status, own, status)
        return np.column_stack([theta, logit(f) if model.free_water else f])

    return np.vstack(list(pool.map(start, chunks(len(members), _CHUNK))))


class _Group:
    """The `members` that are fitted together, from the starts `phi` (n, 23).

    Only those that stand `clear` (n,) of the noise can depart from the prior.
    """

    def __init__(
        self,
        fit: DkiFweFit,
        voxels: ScanVoxels,
        members: np.ndarray,
        phi: np.ndarray,
        clear: np.ndarray,
        pool: Executor,
    ) -> None:
        self._fit, self._voxels, self._members = fit, voxels, members
        self._phi, self._clear, self._pool = phi, clear, pool
        likelihood = fit.model._likelihood.of(voxels.scan)
        limits = SoftLimits.of(likelihood)
        # A small region still gives the threads about eight patches, of whole blocks.
        size = min(max(len(members) // 64 * 8 + 8, 128), _CHUNK)
        self._parts = chunks(len(members), size)

        def patch(part: slice) -> Patch:
            samples = voxels.samples(members[part])
            sigma = voxels.get(fit.sigma, members[part])[:, None]
            values = samples.values.astype(float)
            return Patch(likelihood, limits, values, samples.weights, sigma, phi[part])

        self._patches = list(pool.map(patch, self._parts))

    def estimate(
        self, known: ShrinkagePrior | None, seed: list[int]
    ) -> tuple[ShrinkagePrior, str | None]:
        """Fill in the fit; return the prior, and what is wrong with the chain."""
        model, voxels = self._fit.model, self._voxels
        adaptive = known.scatter is not None if known else model.shrinkage == "adaptive"
        departures = Departures(
            voxels.index[self._members], voxels.shape, self._clear, model.free_water
        )
        region = hierarchical.Region(self._patches, self._pool, departures, adaptive)
        if known is None:
            n_params = model._likelihood.n_params
            prior = region.learn(first_guess(self._phi, n_params))
            scatter = departures.scatter(region.offsets, prior)
        else:
            prior = Gaussian(known.mean, known.covariance, first=1)
            region.adopt(prior, known.scatter if self._clear.any() else None)
            widest = departures.widest_scatter(prior)
            scatter = widest if known.scatter is None else known.scatter
        self._flag(departures.contradict(region.offsets, scatter), Status.AGAINST_PRIOR)

        fault = None
        if model.fit_method == "BSP":
            fixed = known is not None
            prior = region.sample(prior, fixed, model.n_burn, model.n_samples, seed)
            found = hierarchical.summarise(self._patches, model.n_samples)
            phi, f, fault = found.phi, found.means[:, 0], _unsettled(found)
            self._store_chains(found)
        else:
            phi, gain = region.modes()
            f = expit(phi[:, WATER]) if model.free_water else np.zeros(len(phi))
            self._flag(gain > _GAIN, Status.NOT_CONVERGED)
        self._store(phi, f, prior.for_kernel() if adaptive else None)
        return known or as_public(prior, scatter if adaptive else None), fault

    def _flag(self, where: np.ndarray, flag: Status) -> None:
        status, members = self._fit.status, self._members[where]
        self._voxels.put(
            status, members, self._voxels.get(status, members) | flag.value
        )

    def _store_chains(self, found: hierarchical.ChainSummary) -> None:
        fit, voxels, members = self._fit, self._voxels, self._members
        assert fit.std and fit.r_hat is not None and fit.acceptance is not None
        for name, std in zip(METRICS, found.std.T, strict=True):
            unit = fit.model._scheme.unit if name == "md" else 1
            voxels.put(fit.std[name], members, std * unit)
        voxels.put(fit.r_hat, members, found.r_hat)
        voxels.put(fit.acceptance, members, found.acceptance)
        self._flag(found.r_hat > _R_HAT, Status.NOT_CONVERGED)

    def _store(self, phi: np.ndarray, f: np.ndarray, prior: PackedPrior | None) -> None:
        """Write the estimates. With their `prior`, negative kurtosis is removed first.

        They move to the nearest with K(n) >= 0, in the posterior's metric. Across dense
        fibres D(n) is so small that a slightly negative V(n) makes MK negative. A limit
        at 0 in the prior itself would bias BSP in all other tissue.
        """
        rows = np.zeros((N_CONSTRAINT_AXES, WATER))
        rows[:, V] = tensors.profile_rows(even_directions(N_CONSTRAINT_AXES), 4)
        projection = Projection(Constraints(rows, np.zeros(len(rows))))

        def work(part: slice, patch: Patch) -> None:
            own, tissue = self._members[part], phi[part, :WATER].copy()
            status = self._voxels.get(self._fit.status, own)
            if prior is not None:
                projection.apply(patch.curvatures(prior), tissue, status)
            store(self._fit, self._voxels, own, tissue, f[part], status)

        list(self._pool.map(work, self._parts, self._patches))


def _unsettled(found: hierarchical.ChainSummary) -> str | None:
    """What is wrong with chains that have not settled."""
    count, unsettled = len(found.r_hat), np.count_nonzero(found.r_hat > _R_HAT)
    drift = np.abs(np.clip(found.shift, -3, 3).mean(axis=0)).max()
    if unsettled <= _UNSETTLED_SHARE * count and drift <= _DRIFT:
        return None
    return (
        f"has not settled: {unsettled} of {count} voxels have an R-hat above "
        f"{_R_HAT}, and its halves differ by {drift:.2f} posterior standard "
        "deviations; raise n_burn and n_samples"
    )


def check_size(count: int, where: str) -> None:
    if count < _LEAST_VOXELS:
        raise ValueError(
            f"{where} has {count} voxels, and learning a prior needs {_LEAST_VOXELS}; "
            "enlarge the region, give a prior learnt elsewhere, or use ML or NLS"
        )
