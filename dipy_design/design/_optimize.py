"""The design of a protocol, from the user's request to the scored result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.core._validation import Seed, generator
from dipy_design.design._result import Design, described, scored
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study
from dipy_design.design.search._bound import lower_bound
from dipy_design.design.search._request import Request
from dipy_design.design.search._search import Found, on_its_own, search
from dipy_design.design.tissue._prior import TissuePrior


def optimize(
    prior: TissuePrior,
    n_volumes: int | None = None,
    b_max: float | None = None,
    snr: float = 20.0,
    metrics: Sequence[str] | None = None,
    *,
    criterion: str = "metrics",
    n_shells: int | None = None,
    shell_sizes: Sequence[int] | None = None,
    free: bool = False,
    b_min: float = 0.0,
    shapes: Sequence[float | str] | None = None,
    full_rank: bool = True,
    min_b0: int | None = None,
    fixed: GradientTable | None = None,
    noise: str = "rician",
    rng: Seed = 0,
    minutes: float | None = None,
    scanner: Scanner | None = None,
    also: Sequence[TissuePrior] = (),
    n_directions: int | None = None,
) -> Design:
    """Find the protocol that makes the chosen metrics most precise.

    It minimises the mean Cramér-Rao lower bound (CRLB) over the tissue samples
    (Poot et al. 2010), and estimates what the best protocol could reach.

    Parameters
    ----------
    prior : TissuePrior
        The tissue, which also sets the signal model.
    n_volumes : int, optional
        Length of the protocol, with its b=0 and fixed volumes; at most 2000. By
        default 60 for DTI and higher-order tensors, 120 for DKI and QTI, 186 for
        DKI-FWE, and 36 for the mean signal.
    b_max : float, optional
        Highest b in s/mm², rounded down to a multiple of 50. A CRLB takes the model
        to be exact, so it cannot choose this; :func:`choose_b_max` can. By default
        1200 for DTI, 1500 for higher-order tensors, 2500 for DKI, and 2000 for QTI,
        DKI-FWE and the mean signal. Tissue other than adult brain has its own.
    snr : float, optional
        S0 / sigma in one b=0 volume; at the first pair, if `scanner` has echo times.
    metrics : sequence of str, optional
        One metric's CRLB is minimised as it is; several are summed, each divided
        by its square. By default md and fa for DTI; mk for DKI; md, ufa, mk_i and
        mk_a for QTI; f, md and mk for DKI-FWE; md and ga for higher orders; msk for
        the mean signal.
    criterion : {"metrics", "trace", "determinant"}, optional
        The last two use the CRLB of all the model's parameters.
    n_shells : int, optional
        The most shells to use, counting b=0 and each shape. By default, as many
        as improve the criterion by 0.4% each. With `free` it only sets where
        annealing starts, and a warning says so.
    shell_sizes : sequence of int, optional
        Fix the number of volumes in each shell, by rising b and beginning with
        the lowest, and optimise only the b-values. Shells may coincide.
    free : bool, optional
        Give each volume its own b and direction, by simulated annealing.
    b_min : float, optional
        Lowest b in s/mm². Outside the brain, 200 keeps perfusion out.
    shapes : sequence of float or str, optional
        For QTI, the b_delta (or "LTE", "PTE", "STE") that the scanner has. By
        default those three.
    full_rank : bool, optional
        For QTI, determine the whole covariance tensor if `shapes` can, even
        where the metrics do not need it.
    min_b0 : int, optional
        The fewest b=0 volumes. By default 1, or 0 with `b_min` or `shell_sizes`.
    fixed : GradientTable, optional
        Volumes to keep. They come first in the result, unchanged.
    noise : {"rician", "gaussian"}, optional
        The noise distribution.
    rng : int or numpy.random.Generator, optional
        Seed.
    minutes : float, optional
        The time for the volumes, in place of `n_volumes`. It needs the scanner's `tr`.
    scanner : Scanner, optional
        Its echo times, repetition time and scatter of b=0.
    also : sequence of TissuePrior, optional
        Tissue of other models that the protocol must serve, each for its default
        metrics. The criterion is then the mean of the models' criteria, each over
        its own best. Beside a model with kurtosis, DTI and higher-order tensors use
        only the volumes up to their default `b_max`. QTI can only be `prior`.
    n_directions : int, optional
        For the mean signal ("msdki"), each shell is whole averages of so many
        directions; by default 3, along x, y and z.

    Returns
    -------
    Design
        With the table as `gtab`, and its `efficiency`.

    Raises
    ------
    ValueError
        If no such protocol determines the model and the metrics.
    """
    study = Study.of(prior, snr, metrics, criterion, noise, scanner, also)
    request = Request(
        n_volumes=n_volumes,
        minutes=minutes,
        b_min=b_min,
        b_max=b_max,
        n_shells=n_shells,
        shell_sizes=shell_sizes,
        free=free,
        shapes=shapes,
        full_rank=full_rank,
        min_b0=min_b0,
        fixed=fixed,
        n_directions=n_directions,
    )
    return optimized(study, request, rng)


def optimized(study: Study, request: Request, rng: Seed) -> Design:
    """`optimize` for a study."""
    random = generator(rng)
    with serial_blas():
        return finished(search(study, request, random), random)


def finished(found: Found, rng: np.random.Generator) -> Design:
    """Score what a search found."""
    study, problem, scheme = found.study, found.problem, found.scheme
    bound = lower_bound(problem, found.placed, rng)
    result = scored(study, problem, scheme, bound, found.description)
    if not study.also:
        return result
    models = {}
    for k, goal in enumerate(problem.goals):
        own = lower_bound(on_its_own(problem, goal), goal.part(found.placed), rng)
        part = described(study, scheme, own, "its part of a shared protocol", k)
        if other := result.conventional:
            ordinary = Scheme.from_gtab(other.gtab)
            beside = described(study, ordinary, own, other.description, k)
            part = replace(part, conventional=beside)
        models[goal.model.name] = part
    return replace(result, models=models)
