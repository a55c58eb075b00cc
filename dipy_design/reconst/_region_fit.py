"""MAP and BSP for the voxels of one label, from the scan to the fit's maps."""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from dipy_design._ext.posterior import Patch
from dipy_design.core._sphere import even_directions
from dipy_design.core._status import Status
from dipy_design.core._threads import chunks
from dipy_design.core._voxels import Voxels
from dipy_design.reconst import _shrinkage as shrinkage
from dipy_design.reconst._departures import Departures
from dipy_design.reconst._dki_fwe_fit import DkiFweFit, store
from dipy_design.reconst._prior import Gaussian, ShrinkagePrior
from dipy_design.reconst._projection import Projection
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import Constraints
from dipy_design.signals._dki import N_CONSTRAINT_AXES, V
from dipy_design.signals._dki_fwe import WATER

_CHUNK = 1024
#: A prior is learnt from at least this many voxels, of at least this S0 / sigma.
_LEAST_VOXELS, _LEAST_SNR = 100, 4
#: Limits on a voxel's R-hat, on the share of voxels above it, and on the shift of
#: a region between the halves of its chain, in posterior standard deviations.
_R_HAT, _UNSETTLED_SHARE, _DRIFT = 1.1, 0.05, 0.4

#: Changes a patch's estimates (n, 23) and their status in place.
_Finish = Callable[[Patch, np.ndarray, np.ndarray], None]


def fit_region(
    fit: DkiFweFit,
    voxels: Voxels,
    members: np.ndarray,
    label: int,
    given: ShrinkagePrior | None,
    seed: int,
    pool: Executor,
) -> None:
    """Fill in `fit` for the `members` of one label, under a `given` prior if any."""
    model = fit.model
    likelihood, walls = model._likelihood, shrinkage.Walls.of(model._likelihood)

    def start(own: np.ndarray) -> np.ndarray:
        sigma = voxels.get(fit.sigma, own)
        theta, f, status = likelihood.start(voxels.samples(own), sigma)
        voxels.put(fit.status, own, status)
        return np.column_stack([theta, np.log(f / (1 - f)) if model.free_water else f])

    def patch(rows: np.ndarray) -> Patch:
        samples = voxels.samples(members[rows])
        sigma = voxels.get(fit.sigma, members[rows])
        values, weights = samples.values.astype(float), samples.weights
        return Patch(likelihood, walls, values, weights, sigma[:, None], phi[rows])

    def estimate(
        chosen: np.ndarray, known: ShrinkagePrior | None, watched: bool
    ) -> ShrinkagePrior:
        rows, fixed = np.flatnonzero(chosen), known is not None
        size = int(np.clip(len(rows) // 64 * 8 + 8, 128, _CHUNK))
        parts = [rows[part] for part in chunks(len(rows), size)]
        departures = Departures(
            voxels.index[members[rows]], voxels.shape, clear[rows], model.free_water
        )
        adaptive = known.scatter is not None if known else model.shrinkage == "adaptive"
        region = shrinkage.Region(
            list(pool.map(patch, parts)), pool, departures, adaptive
        )
        if known is None:
            prior = region.learn(shrinkage.first_guess(phi[rows], likelihood.n_params))
            scatter = departures.scatter(region.offsets, prior)
        else:
            prior = Gaussian(known.mean, known.covariance, first=1)
            region.adopt(prior, known.scatter if clear[rows].any() else None)
            scatter = (
                departures.widest_scatter(prior)
                if known.scatter is None
                else known.scatter
            )
        against = members[rows[departures.contradict(region.offsets, scatter)]]
        status = voxels.get(fit.status, against)
        voxels.put(fit.status, against, status | Status.AGAINST_PRIOR.value)
        found = [
            (members[part], one)
            for part, one in zip(parts, region.patches, strict=True)
        ]
        if model.fit_method == "BSP":
            key = [seed, label % 2**32, watched]
            prior = region.sample(prior, fixed, model.n_burn, model.n_samples, key)
        finish = _kurtosis_floor(prior) if adaptive else None
        if model.fit_method == "MAP":
            _store_modes(fit, voxels, found, finish)
        elif (fault := _store_chains(fit, voxels, found, finish)) and watched:
            warnings.warn(f"the chain of label {label} {fault}", stacklevel=4)
        return known or prior.public(scatter if adaptive else None)

    phi = np.vstack(
        list(pool.map(start, (members[part] for part in chunks(len(members), _CHUNK))))
    )
    alive = voxels.get(fit.status, members) != Status.FAILED
    clear = alive & (phi[:, 0] > np.log(_LEAST_SNR))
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


def _kurtosis_floor(prior: Gaussian) -> _Finish:
    """What moves estimates to the nearest with K(n) >= 0, in the posterior's metric.

    Across dense fibres D(n) is so small that a slightly negative V(n) makes MK
    negative. A limit at 0 in the prior itself would bias BSP in all other tissue.
    """
    rows = np.zeros((N_CONSTRAINT_AXES, WATER))
    rows[:, V] = tensors.profile_rows(even_directions(N_CONSTRAINT_AXES), 4)
    projection = Projection(Constraints(rows, np.zeros(len(rows))))
    given = prior.for_kernel()

    def finish(patch: Patch, phi: np.ndarray, status: np.ndarray) -> None:
        tissue = phi[:, :WATER].copy()
        projection.apply(patch.curvatures(*given), tissue, status)
        phi[:, :WATER] = tissue

    return finish


def _store_modes(
    fit: DkiFweFit,
    voxels: Voxels,
    parts: list[tuple[np.ndarray, Patch]],
    finish: _Finish | None,
) -> None:
    for own, patch in parts:
        phi, promise = patch.modes()
        status = voxels.get(fit.status, own)
        status[promise > 0.1] |= Status.NOT_CONVERGED.value
        if finish:
            finish(patch, phi, status)
        f = fit.model.free_water / (1 + np.exp(-np.clip(phi[:, WATER], -700, 700)))
        store(fit, voxels, own, phi, f, status)


def _store_chains(
    fit: DkiFweFit,
    voxels: Voxels,
    parts: list[tuple[np.ndarray, Patch]],
    finish: _Finish | None,
) -> str | None:
    """Write the chains' results; say what is wrong if they have not settled."""
    assert fit.std is not None and fit.r_hat is not None and fit.acceptance is not None
    count, unsettled, shift = 0, 0, np.zeros(len(shrinkage.METRICS))
    for own, patch in parts:
        found = shrinkage.summarise(patch, fit.model.n_samples)
        status = voxels.get(fit.status, own)
        status[found.r_hat > _R_HAT] |= Status.NOT_CONVERGED.value
        if finish:
            finish(patch, found.phi, status)
        store(fit, voxels, own, found.phi, found.means[:, 0], status)
        for name, std in zip(shrinkage.METRICS, found.std.T, strict=True):
            voxels.put(
                fit.std[name],
                own,
                std * fit.model._scheme.unit if name == "md" else std,
            )
        voxels.put(fit.r_hat, own, found.r_hat)
        voxels.put(fit.acceptance, own, found.acceptance)
        count = count + len(own)
        unsettled = unsettled + int(np.sum(found.r_hat > _R_HAT))
        shift += np.clip(found.shift, -3, 3).sum(axis=0)
    drift = np.abs(shift).max() / count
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
