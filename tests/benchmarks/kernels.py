"""Each kernel's share of one core's peak.

Operations are counted from the algorithm: 2 for a multiply-add, and _EXP and _LOG
for those functions' polynomials. Padding, selection and division count nothing.
"""

from functools import partial

import numpy as np

from dipy_design import design
from dipy_design._ext import ais, dki_maps, free_water, interior, lanes, posterior, wls
from dipy_design.core._samples import Samples
from dipy_design.design.search._anneal import Chain
from dipy_design.reconst import (
    AisDkiModel,
    DirectionalAisModel,
    DkiFweModel,
    IwllsQtiModel,
)
from dipy_design.reconst.free_water._prior import SoftLimits, first_guess
from dipy_design.sims import add_noise, stripe_phantom
from tests.design.common import problem_for, random_moves

from .timing import tiled, timed, voxels_of

_EXP, _LOG, _COUNT = 32, 28, 2048


def _least_squares(model, voxels):
    (n, p), u = (
        model._solver._regressors.matrix.rows.shape,
        len(model._solver._regressors.matrix.products.left),
    )
    step = n * (2 * (2 * p + u) + _EXP + 4) + p**3 / 3 + 3 * p**2
    return partial(model._solver.fit, Samples(voxels), 2), _COUNT * (
        n * (_LOG + 2 * p) + 2 * step
    )


def _unconstrained(model, voxels):
    solver = model._solver
    (theta, status), normal = solver._empty(_COUNT), solver._normal(_COUNT)
    solver._run(Samples(voxels), theta, status, wls.Start.UNWEIGHTED, 1, normal)
    return normal, theta


def _active_set(model, voxels):
    (normal, theta), projection = _unconstrained(model, voxels), model._projection
    bounds, p = np.zeros((1, len(projection._rows))), theta.shape[1]

    def work():
        hints, pending = projection.no_hints(_COUNT), np.ones(_COUNT, np.uint8)
        return hints, projection._projector.project(
            normal, bounds, theta.copy(), hints, pending
        )

    hints, (scans, additions) = work()
    active = (hints >= 0).sum(axis=1)
    flops = (
        2 * scans * np.count_nonzero(projection._rows)
        + np.count_nonzero(active) * 2 * p**3 / 3
    )
    return work, flops + additions * (2 * p**2 + 2 * p * active.mean())


def _interior_point(model, voxels):
    (normal, theta), projection = _unconstrained(model, voxels), model._projection

    def work():
        problem = projection._matrix, projection._cones, normal, np.empty((_COUNT, 0))
        return interior.project(*problem, theta.copy(), np.empty(_COUNT, np.uint8))

    # The Newton matrix and its factor, two directions, five products, ten line tests.
    return work, work() * (9 * 252 + 28**3 / 3 + 6 * 28**2 + 5 * 1080 + 10 * 2 * 100)


def _sweep(gtab, voxels):
    likelihood = DkiFweModel(gtab)._likelihood
    sigma = np.full(_COUNT, voxels[:, 0].mean(dtype=float) / 40)
    theta, f, _ = likelihood.start(Samples(voxels), sigma)
    phi = np.column_stack([theta, np.log(f / (1 - f))])
    limits = SoftLimits.of(likelihood)
    patch = posterior.Patch(
        likelihood, limits, voxels.astype(float), None, sigma[:, None], phi
    )
    prior, rng = first_guess(phi, 23).for_kernel(), np.random.default_rng(0)
    patch.find_modes(prior, 20)
    patch.start_chains(rng.integers(2**64, size=(_COUNT, 3), dtype=np.uint64))
    # Five steps share a factorisation. Each draws 13 pairs and 5 exponentials.
    step = len(gtab.bvals) * (2 * 22 + _EXP + 45) + 3 * 22**2 + 2 * 36 * 15
    flops = 5 * (step + 18 * _LOG + 13 * 25) + 22**3 / 3 + 7 * 22**2
    return partial(patch.sweep, prior, 5), _COUNT * flops


def _likelihood(gtab, voxels):
    likelihood, sigma = (
        DkiFweModel(gtab)._likelihood,
        np.full((_COUNT, 1), voxels[:, 0].mean(dtype=float) / 40),
    )
    theta = likelihood.own_start(Samples(voxels), sigma[:, 0])[0]
    outputs = [np.full((_COUNT, width), 1e-2) for width in (1, 1, 276, 23)]
    products = len(likelihood.matrix.products.left)
    flops = (
        len(gtab.bvals) * (2 * (3 * 22 + products) + _EXP + 95) + 23**3 / 3 + 2 * 23**2
    )
    return partial(
        free_water.evaluate, likelihood, voxels, None, sigma, theta, *outputs
    ), _COUNT * flops


def _alternation():
    gtab, signal, *_ = stripe_phantom()
    model = DirectionalAisModel(gtab)
    state = model._start(
        model._lines[0], Samples(add_noise(signal, 6, rng=0).reshape(-1, 6)[:_COUNT])
    )[0]
    # With a negative tolerance, every voxel takes all 100 steps.
    return partial(
        ais.iterate,
        state,
        model._limits._replace(tolerance=-1.0),
        100,
        np.empty(_COUNT),
    ), _COUNT * 100 * 10


def _annealer():
    problem, scheme = problem_for(
        design.named_scheme("T"), design.TissuePrior.builtin(), 12
    )
    chain = Chain(problem, scheme, problem.fixed_matrices)
    rng = np.random.default_rng(0)
    limits = np.where(np.arange(160) % 10 < 3, np.inf, -np.inf)
    flops = (
        2 * 22 + _EXP + 90 + 4 * 253 + 14 * 22 + 0.3 * (4 * 22**2 + 4 * 253 + 16 * 22)
    )
    return partial(
        chain.sweep, np.arange(160), random_moves(scheme, rng), limits
    ), 160 * 400 * flops


def peak(_):
    gtab, voxels = voxels_of("brain_block")
    btens, others = voxels_of("liquid_crystal")
    voxels, others = (tiled(v[(v > 0).all(axis=1)], _COUNT) for v in (voxels, others))
    params = AisDkiModel(gtab).fit(voxels).model_params
    mean_kurtosis = partial(
        dki_maps.kurtosis, params, dki_maps.Metric.MK, np.empty(_COUNT)
    )
    kernels = {
        "Least squares, DKI": _least_squares(AisDkiModel(gtab), voxels),
        "Least squares, QTI": _least_squares(IwllsQtiModel(btens), others),
        "Active set, CIWLLS3": _active_set(IwllsQtiModel(btens), others),
        "Interior point, CIWLLS1": _interior_point(
            IwllsQtiModel(btens, "CIWLLS1"), others
        ),
        "Mean kurtosis": (mean_kurtosis, _COUNT * (290 + 23 * 36)),
        "Directional AIS": _alternation(),
        "Free-water likelihood": _likelihood(gtab, voxels),
        "Markov chain": _sweep(gtab, voxels),
        "Annealer": _annealer(),
        "Multiply-adds alone": (
            partial(lanes.multiply_add, 10**6),
            lanes.multiply_add(10**6)[0],
        ),
    }
    # Taking turns, every kernel meets the machine's quiet moments.
    rounds = [
        [flops / timed(work, repeats=2)[1] for work, flops in kernels.values()]
        for _ in range(100)
    ]
    rates = np.max(rounds, axis=0)
    for name, rate in zip(kernels, rates, strict=True):
        yield f"| {name} | {rate / 1e9:.1f} | {rate / rates[-1]:.0%} |"


SECTIONS = {peak: "Kernel | Gflop/s | Share of peak"}
