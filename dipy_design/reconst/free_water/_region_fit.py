"""MAP and BSP for the voxels of one label, from the scan to the fit's maps."""

import warnings
from concurrent.futures import Executor
from typing import NamedTuple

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
#: A voxel takes 6 kB while it is fitted. A region of more voxels than this learns an
#: adaptive prior from a sample of cubes, and is then fitted slab by slab.
_MOST_AT_ONCE, _SAMPLE, _CUBE = 50_000, 20_000, 5
#: Under an adaptive prior, chains first run for this share of their sweeps, if there
#: are enough of them for the prior to be certain.
_FIRST_RUN, _MANY = 0.4, 1000
#: A chain has settled if its R-hat is below the first, and its acceptance above the
#: second. The others are run again at their full length.
_SETTLED_R_HAT, _SETTLED_ACCEPTANCE = 1.06, 0.4


class _Prior(NamedTuple):
    """As a group takes it. One that has just been learnt covers S0 too."""

    gaussian: Gaussian
    #: That of `Departures`; a single Gaussian that is given has none.
    scatter: np.ndarray | None

    @classmethod
    def of(cls, given: ShrinkagePrior) -> "_Prior":
        return cls(Gaussian(given.mean, given.covariance, first=1), given.scatter)

    def public(self, adaptive: bool) -> ShrinkagePrior:
        return as_public(self.gaussian, self.scatter if adaptive else None)


#: The R-hat (n,) of some chains, and the shift (n, 4) between their halves.
_Convergence = tuple[np.ndarray, np.ndarray]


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

    adaptive = given.scatter is not None if given else fit.model.shrinkage == "adaptive"
    chains: list[_Convergence] = []

    def estimate(chosen: np.ndarray, known: _Prior | None, *keys: int) -> _Prior:
        group = _Group(fit, voxels, members[chosen], phi[chosen], clear[chosen], pool)
        return group.estimate(known, [seed, label % 2**32, *keys], chains)

    def in_slabs(chosen: np.ndarray, known: _Prior, key: int) -> None:
        """A Gaussian's voxels stay together, so that a seed keeps its maps."""
        places = np.flatnonzero(chosen)
        count = -(-len(places) // _MOST_AT_ONCE) if adaptive else min(len(places), 1)
        for k, slab in enumerate(np.array_split(places, count) if count else ()):
            estimate(slab, known, key, *[k] * bool(k))

    if given is None:  # background would shape the prior, so it waits for it
        where = f"the part of label {label} with S0 above {_LEAST_SNR} sigma"
        check_size(int(clear.sum()), where)
        if adaptive and clear.sum() > _MOST_AT_ONCE:
            learnt = estimate(_sample(voxels, members, clear), None, 2)
            chains.clear()
            in_slabs(clear, learnt, 1)
        else:
            learnt = estimate(clear, None, 1)
        given, alive = learnt.public(adaptive), alive & ~clear
    else:
        in_slabs(alive, _Prior.of(given), 1)
        alive = np.zeros_like(alive)
    if chains and (
        fault := _unsettled(*map(np.concatenate, zip(*chains, strict=True)))
    ):
        warnings.warn(f"the chain of label {label} {fault}", stacklevel=3)
    fit.priors[label] = given
    in_slabs(alive, _Prior.of(given), 0)


def _sample(voxels: ScanVoxels, members: np.ndarray, clear: np.ndarray) -> np.ndarray:
    """Some of the `clear` members, in cubes, so that they keep their neighbours."""
    corners = np.ravel_multi_index(
        np.array(voxels.where(members)) // _CUBE, voxels.shape
    )
    cubes = np.random.default_rng(0).permutation(np.unique(corners[clear]))
    count = -(-len(cubes) * _SAMPLE // int(clear.sum()))
    return clear & np.isin(corners, cubes[:count])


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
        self._parts, self._patches = self._in_patches(members, phi)

    def _in_patches(
        self, members: np.ndarray, phi: np.ndarray
    ) -> tuple[list[slice], list[Patch]]:
        likelihood = self._fit.model._likelihood.of(self._voxels.scan)
        limits = SoftLimits.of(likelihood)
        # A small region still gives the threads about eight patches, of whole blocks.
        parts = chunks(len(members), min(max(len(members) // 64 * 8 + 8, 128), _CHUNK))

        def patch(part: slice) -> Patch:
            samples = self._voxels.samples(members[part])
            sigma = self._voxels.get(self._fit.sigma, members[part])[:, None]
            values = samples.values.astype(float)
            return Patch(likelihood, limits, values, samples.weights, sigma, phi[part])

        return parts, list(self._pool.map(patch, parts))

    def estimate(
        self, known: _Prior | None, seed: list[int], chains: list[_Convergence]
    ) -> _Prior:
        """Fill in the fit, and add to `chains` how these have converged."""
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
            prior = known.gaussian
            region.adopt(prior, known.scatter if self._clear.any() else None)
            widest = departures.widest_scatter(prior)
            scatter = widest if known.scatter is None else known.scatter
        self._flag(departures.contradict(region.offsets, scatter), Status.AGAINST_PRIOR)

        if model.fit_method == "BSP":
            shorten = adaptive and len(self._members) >= _MANY
            prior, found = self._sample(region, prior, known is not None, shorten, seed)
            phi, f = found.phi, found.means[:, 0]
            chains.append((found.r_hat, found.shift))
            self._store_chains(found)
        else:
            phi, gain = region.modes()
            f = expit(phi[:, WATER]) if model.free_water else np.zeros(len(phi))
            self._flag(gain > _GAIN, Status.NOT_CONVERGED)
        self._store(phi, f, prior.for_kernel() if adaptive else None)
        return _Prior(prior, scatter)

    def _sample(
        self,
        region: hierarchical.Region,
        prior: Gaussian,
        fixed: bool,
        shorten: bool,
        seed: list[int],
    ) -> tuple[Gaussian, hierarchical.ChainSummary]:
        """The prior's posterior mean, and what each voxel's chain has found."""
        full = self._fit.model.n_burn, self._fit.model.n_samples
        n_burn, n_samples = (
            min(n, max(round(_FIRST_RUN * n), 20)) if shorten else n for n in full
        )
        prior = region.sample(prior, fixed, n_burn, n_samples, seed)
        found = hierarchical.summarise(self._patches, n_samples)
        again = (found.r_hat > _SETTLED_R_HAT) | (
            found.acceptance < _SETTLED_ACCEPTANCE
        )
        if n_samples < full[1] and again.any():
            modes = region.modes()[0][again]
            rest = region.part(again, self._in_patches(self._members[again], modes)[1])
            rest.find_modes(prior)
            rest.sample(prior, True, *full, [*seed, 1, 1])
            longer = hierarchical.summarise(rest.patches, full[1])
            for values, better in zip(found, longer, strict=True):
                values[again] = better
        return prior, found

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


def _unsettled(r_hat: np.ndarray, shift: np.ndarray) -> str | None:
    """What is wrong with chains that have not settled."""
    count, unsettled = len(r_hat), np.count_nonzero(r_hat > _R_HAT)
    drift = np.abs(np.clip(shift, -3, 3).mean(axis=0)).max()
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
