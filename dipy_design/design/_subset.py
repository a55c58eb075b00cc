"""The best few volumes of an existing protocol."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import Seed, generator, whole
from dipy_design.design._result import Design, scored
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study, in_s_per_mm2
from dipy_design.design.search._anneal import N_MOVES, Chain
from dipy_design.design.search._problem import Problem
from dipy_design.design.tissue._prior import TissuePrior


def shorten(
    gtab: GradientTable,
    prior: TissuePrior,
    n_volumes: int,
    snr: float = 20.0,
    *,
    metrics: Sequence[str] | None = None,
    criterion: str = "metrics",
    noise: str = "rician",
    rng: Seed = 0,
    scanner: Scanner | None = None,
) -> tuple[Design, np.ndarray]:
    """Choose the best `n_volumes` of a protocol. Its first b=0 always stays.

    Parameters
    ----------
    gtab : GradientTable
        The protocol, of N volumes.
    n_volumes : int
        How many volumes to keep, fewer than N.
    prior, snr, metrics, criterion, noise, rng, scanner
        As in :func:`optimize`.

    Returns
    -------
    design : Design
        The volumes in their old order. Its bound holds for all such subsets, at
        the echo time of this one.
    kept : ndarray (n_volumes,)
        Their rising indices in `gtab`.
    """
    study = Study.of(prior, snr, metrics, criterion, noise, scanner)
    return shortened(study, in_s_per_mm2(study.admit(gtab)), n_volumes, rng)


def shortened(
    study: Study, scheme: Scheme, n_volumes: int, rng: Seed
) -> tuple[Design, np.ndarray]:
    """`shorten` for a study."""
    model = study.model
    whole(f"the number of volumes to keep for {model.label}", n_volumes, model.n_params)
    if n_volumes >= len(scheme):
        raise ValueError(f"cannot shorten {len(scheme)} volumes to {n_volumes}")
    b0 = np.flatnonzero(~scheme.weighted)[:1]
    others = np.setdiff1d(np.arange(len(scheme)), b0)
    with serial_blas():
        problem = study.problem_like(scheme)
        problem.exact_value(scheme)
        problem = replace(problem, fixed=scheme[b0], n_free=n_volumes - len(b0))
        weights, bound = _relax(problem, scheme[others])
        chosen = _exchange(
            problem, scheme[others], np.argsort(-weights), generator(rng)
        )
        kept = np.union1d(b0, others[chosen])
        if (snr := study.snr_for(scheme[kept])) != study.snr_for(scheme):
            bound = _relax(replace(problem, goals=study.goals(snr)), scheme[others])[1]
        return scored(study, problem, scheme[kept], bound, "a subset"), kept


def _relax(problem: Problem, pool: Scheme) -> tuple[np.ndarray, float]:
    """Good weights between 0 and 1, and the bound that they prove.

    Each volume can be taken once, so the K largest sensitivities replace K times
    the largest.
    """
    volumes, k = problem.volumes(pool), problem.n_free
    weights, bound = np.full(len(pool), k / len(pool)), 0.0
    for _ in range(200):
        slope = problem.slope(volumes, weights)
        gain = slope.of(volumes)
        reach = slope.of_fixed + np.sort(gain)[-k:].sum()
        bound = max(bound, float(slope.value**2 / reach))
        weights = np.maximum(weights * np.maximum(gain, 0) ** 0.7, 1e-100)
        # Scale to a sum of k, with the largest weights capped at 1.
        falling = np.sort(weights)[::-1]
        scales = (k - np.arange(k)) / np.cumsum(falling[::-1])[::-1][:k]
        weights = np.minimum(weights * scales[np.argmax(scales * falling[:k] <= 1)], 1)
    return weights, bound


def _exchange(
    problem: Problem, pool: Scheme, ranking: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Anneal by swapping chosen volumes for the others."""
    inside, outside = np.split(ranking.copy(), [problem.n_free])
    chain = Chain(problem, pool[inside], problem.base)
    best, lowest = inside.copy(), chain.kernel.value
    n_swaps = min(len(inside), len(outside))
    for temperature in chain.temperatures(len(inside), N_MOVES // 2):
        leaving = rng.permutation(len(inside))[:n_swaps]
        entering = rng.permutation(len(outside))[:n_swaps]
        limits = temperature * rng.standard_exponential(n_swaps)
        made = chain.sweep(leaving, pool[outside[entering]], limits)
        leaving, entering = leaving[made], entering[made]
        inside[leaving], outside[entering] = outside[entering], inside[leaving]
        if chain.kernel.value < lowest:
            best, lowest = inside.copy(), chain.kernel.value
    return best
