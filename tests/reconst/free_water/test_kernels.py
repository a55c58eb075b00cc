"""The likelihood, its maximum and the sampler, against NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import invwishart, kstest

from dipy_design._ext import free_water
from dipy_design._ext.posterior import Patch, first_draws
from dipy_design.core._panels import packed_index
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.design.tissue._prior import samples_of
from dipy_design.reconst.free_water._departures import Departures
from dipy_design.reconst.free_water._likelihood import ConstrainedFit, Likelihood
from dipy_design.reconst.free_water._prior import SoftLimits, first_guess
from dipy_design.signals._dki import Dki
from dipy_design.solvers import _hierarchical as hierarchical
from dipy_design.solvers._gaussian import Gaussian, draw_prior
from tests.reference import free_water as plain
from tests.scans import shells, simulated

SMALL = shells((350, 1100, 2000), (8, 15, 15), 2)


@pytest.fixture(scope="module")
def likelihood():
    return Likelihood(Scheme.from_gtab(SMALL), 3.0, "rician")


@pytest.mark.parametrize("snr", [0.5, 5, 50, 5000])
def test_rician_cost(likelihood, snr):
    _, data, prior = simulated("dki_fwe", 9, snr=snr, gtab=SMALL)
    theta, sigma = samples_of(prior).theta.copy(), np.full(9, 100 / snr)
    theta[:, 0], theta[:, 22] = theta[:, 0] + np.log(snr), snr * np.exp(theta[:, 22])
    expected = plain.rician_cost(data / sigma[0], likelihood.signal(theta))
    assert_allclose(likelihood.cost(Samples(data), sigma, theta), expected, atol=2e-5)


def test_a_step_follows_the_gradient_and_is_damped(likelihood):
    data, sigma = simulated("dki_fwe", 5, snr=20, gtab=SMALL)[1], np.full(5, 5.0)
    theta = likelihood.own_start(Samples(data), sigma)[0]

    def step(damping):
        normal, steps = np.empty((5, 276)), np.empty((5, 23))
        outputs = np.empty((5, 1)), np.full((5, 1), damping), normal, steps
        free_water.evaluate(likelihood, data, None, sigma[:, None], theta, *outputs)
        return normal[:, packed_index(23)], steps

    def cost(x):
        return plain.rician_cost(data / 5, likelihood.signal(x))

    gradient = [(cost(theta + h) - cost(theta - h)) / 2e-5 for h in 1e-5 * np.eye(23)]
    (information, _), (damped, steps) = step(0.0), step(0.5)
    score = np.einsum("nij,nj->in", damped, steps)
    assert_allclose(score, -np.array(gradient), rtol=1e-3, atol=1e-3)
    floor = np.diag([1] * 22 + [0])
    assert_allclose(damped, information + 0.5 * (information * np.eye(23) + floor))


def test_a_general_solver_cannot_improve_constrained_ml(likelihood):
    data = simulated("dki_fwe", 6, snr=20, gtab=SMALL)[1]
    solver = ConstrainedFit(likelihood)
    theta, status = solver(Samples(data), np.full(6, 5.0))
    rows = solver._projection._rows * solver._projection._lengths[:, None]
    limits = {
        "type": "ineq",
        "fun": lambda x: rows @ x - solver._bounds,
        "jac": lambda x: rows,
    }
    assert not status.any()
    for y, start in zip(data / 5, theta, strict=True):

        def cost(x, y=y):
            return plain.rician_cost(y, likelihood.signal(x[None])[0])

        with serial_blas():
            found = minimize(cost, start, method="SLSQP", constraints=limits)
        assert limits["fun"](start).min() >= 0 and cost(start) - found.fun < 1e-3


def test_gibbs_step_draws_from_its_posterior():
    rng, count, weight, p = np.random.default_rng(0), 30, 24.0, 3
    sample = Gaussian(
        np.arange(3.0), np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.5]])
    )
    means, covariances, _ = zip(
        *(draw_prior(sample, count, weight, np.eye(3), rng) for _ in range(6000)),
        strict=True,
    )
    expected = invwishart(
        count + p + 1, count * sample.covariance + (p + 2) * np.eye(3)
    )
    assert_allclose(np.mean(covariances, axis=0), expected.mean(), atol=0.02)
    assert_allclose(np.var(covariances, axis=0), expected.var(), rtol=0.15)
    assert_allclose(np.cov(np.transpose(means)), expected.mean() / weight, atol=0.004)


@pytest.fixture(scope="module")
def learnt(likelihood):
    """Signals in units of sigma; a region of any of them; the prior of them all."""
    data, sigma = simulated("dki_fwe", 200, snr=20, gtab=SMALL)[1] / 5, np.ones(200)
    theta, f, _ = likelihood.start(Samples(data), sigma)
    phi = np.column_stack([theta, np.log(f / (1 - f))])
    limits = SoftLimits.of(likelihood)

    def region(rows, adaptive=False):
        n = len(rows)
        patch = Patch(
            likelihood, limits, data[rows], None, sigma[rows, None], phi[rows]
        )
        departures = Departures(np.arange(n), (n,), np.ones(n, bool), True)
        return hierarchical.Region([patch], pool, departures, adaptive)

    with ThreadPoolExecutor(1) as pool, serial_blas():
        yield data, region, region(np.arange(200)).learn(first_guess(phi, 23))


def some_widening(prior, count):
    """Directions and weights that widen every other voxel's prior."""
    odd = np.arange(count)[:, None] % 2
    rng = np.random.default_rng(1)
    directions = rng.multivariate_normal(np.zeros(23), prior.covariance, count)
    return 0.5 * odd * directions, 1 - 0.4 * odd


def test_a_widened_prior_is_the_gaussian_that_it_stands_for(learnt):
    _, region, prior = learnt
    u, w = (part[1] for part in some_widening(prior, 2))
    whole = prior._replace(covariance=prior.covariance / w + np.outer(u, u))
    ours, explicit = (region(np.arange(9)).patches[0] for _ in range(2))
    ours.widen(np.tile(u, (9, 1)), np.full((9, 1), w))
    offsets = np.empty((2, 2, 9, 23))
    sums = ours.find_modes(prior.for_kernel(), 30, *offsets[0])
    moments = explicit.find_modes(whole.for_kernel(), 30, *offsets[1])
    assert_allclose(offsets[0, 0], offsets[1, 0], atol=1e-7)
    assert_allclose(
        ours.curvatures(prior.for_kernel()),
        explicit.curvatures(whole.for_kernel()),
        rtol=1e-6,
    )
    explicit.find_modes(prior.for_kernel(), 0, *offsets[1])
    assert_allclose(offsets[0, 1], offsets[1, 0], atol=1e-7)

    # The Gaussian part e of x = e + s u, by regression on x.
    slope = prior.covariance / w @ np.linalg.inv(whole.covariance)
    left = prior.covariance / w - slope @ prior.covariance / w
    second = slope @ moments[23:][packed_index(23)] @ slope.T + 9 * left
    assert_allclose(sums[:23], w * slope @ moments[:23], atol=1e-7)
    assert_allclose(sums[23:][packed_index(23)], w * second, atol=1e-7)

    # A sweep draws e given x. Without a step, x is the mode in every copy of a voxel.
    copies = region(np.zeros(4000, int)).patches[0]
    copies.widen(np.tile(u, (4000, 1)), np.full((4000, 1), w))
    copies.find_modes(prior.for_kernel(), 30)
    copies.start_chains(seeds(4000))
    sums = copies.sweep(prior.for_kernel(), 0) / (4000 * w)
    mean, spread = slope @ (copies.modes()[0][0] - prior.mean), np.sqrt(np.diag(left))
    assert (np.abs(sums[:23] - mean) < 4 * spread / np.sqrt(4000)).all()
    covariance = sums[23:][packed_index(23)] - np.outer(sums[:23], sums[:23])
    assert_allclose(covariance, left, rtol=0.1)


def seeds(count):
    return np.random.default_rng(0).integers(2**64, size=(count, 3), dtype=np.uint64)


def test_random_numbers():
    seed = seeds(1)[0]
    found = first_draws(seed, 20_000)
    assert_allclose(found, plain.draws(seed, 20_000), rtol=0, atol=1e-11)
    assert kstest(found[:40_000], "norm").pvalue > 0.01
    assert kstest(found[40_000:], "expon").pvalue > 0.01


def test_a_chain_does_not_depend_on_the_voxels_beside_it(learnt):
    _, region, prior = learnt

    def chains(rows):
        patch = region(rows).patches[0]
        with pytest.raises(ValueError, match="start the chains first"):
            patch.sweep(prior.for_kernel(), 1)
        patch.find_modes(prior.for_kernel(), 30)
        patch.start_chains(seeds(20)[rows])
        for half in (None, 0, 1):
            patch.sweep(prior.for_kernel(), 5, half)
        return patch.records()[0]

    assert_allclose(chains(np.arange(3, 8)), chains(np.arange(20))[3:8], atol=1e-6)


def test_a_general_solver_cannot_improve_the_mode(likelihood, learnt):
    (data, region, prior), limits = learnt, SoftLimits.of(likelihood)
    ours, precision = region(np.arange(4)), np.linalg.inv(prior.covariance)
    ours.find_modes(prior)
    for y, start in zip(data, ours.modes()[0], strict=False):

        def cost(x, y=y):
            rows, water = likelihood.matrix.rows, likelihood.water
            own, offset = plain.energy(x[None], y, rows, water, limits), x - prior.mean
            return own[0] + offset @ precision @ offset / 2

        assert cost(start) - minimize(cost, start).fun < 0.01


def test_the_moments_of_em_are_near_those_of_a_chain(learnt):
    _, region, prior = learnt
    copies = region(np.zeros(3000, int))
    expected = copies.find_modes(prior)
    copies.patches[0].start_chains(seeds(3000))
    drawn = copies._moments(
        prior, lambda k: copies.patches[k].sweep(prior.for_kernel(), 60)
    )
    std = np.sqrt(np.diag(drawn.covariance))
    assert np.abs((expected.mean - drawn.mean) / std).max() < 0.25
    difference = (expected.covariance - drawn.covariance) / np.outer(std, std)
    assert np.abs(difference).max() < 0.25


def test_a_chain_records_the_metrics_of_its_state(learnt):
    _, region, prior = learnt
    patch = region(np.arange(50)).patches[0]
    patch.find_modes(prior.for_kernel(), 30)
    patch.start_chains(seeds(50))
    patch.sweep(prior.for_kernel(), 3)
    patch.sweep(prior.for_kernel(), 1, 1)
    phi, moments, accepted = patch.records()
    tissue = [Dki().metric(name, phi[:, :22])[0] for name in ("fa", "md", "mk")]
    expected = np.column_stack([expit(phi[:, 22]), *tissue])
    expected[:, 3] = expected[:, 3].clip(-3 / 7, 10)
    assert 0 < accepted.mean() < 1 and not moments[:, 0].any()
    assert_allclose(moments[:, 1, 0], expected, atol=1e-3)
    assert_allclose(moments[:, 1, 1], moments[:, 1, 0] ** 2)


def test_a_crank_nicolson_step_can_be_undone(learnt):
    """z becomes k z + h n. So the numbers n, then -k n, end where 0 and 0 do."""
    _, region, prior = learnt
    keep, ends = np.sqrt(1 - 0.9**2), []  # a chain starts with h = 0.9
    for normal in (np.zeros((9, 22)), np.random.default_rng(0).normal(size=(9, 22))):
        patch, numbers = region(np.arange(9)).patches[0], np.zeros((9, 31))
        patch.find_modes(prior.for_kernel(), 30)
        patch.start_chains(seeds(9))
        numbers[:, 26:] = 1e9  # every step is accepted
        for factor in (1, -keep):
            numbers[:, :22] = factor * normal
            ends.append(patch.sweep(prior.for_kernel(), 1, 0, numbers))
    assert np.abs(ends[2] - ends[0]).max() > 0.1
    assert_allclose(ends[3], ends[1], atol=1e-8)
    with pytest.raises(ValueError, match="random numbers have the wrong shape"):
        patch.sweep(prior.for_kernel(), 2, 0, numbers)


def test_sampler_agrees_with_plain_metropolis(likelihood, learnt):
    """Some posteriors have long tails, so our chains are pooled over copies.

    They are so many that several sweeps share a factorisation.
    """
    count, n_steps, n_samples, copies = 8, 60_000, 600, 128
    (data, region, prior), limits = learnt, SoftLimits.of(likelihood)
    rows, (u, w) = np.tile(np.arange(count), copies), some_widening(prior, count)
    covariances = prior.covariance / w[:, None] + u[:, None] * u[..., None]

    def energy(x):
        return plain.energy(
            x, data[:count], likelihood.matrix.rows, likelihood.water, limits
        )

    ours = region(rows, adaptive=True)
    ours.patches[0].widen(u[rows], w[rows])
    ours.find_modes(prior)
    start, rng = ours.patches[0].modes()[0][:count], np.random.default_rng(0)
    ours.sample(prior, True, 200, n_samples, [0])
    chain = plain.metropolis(start, energy, prior.mean, covariances, 0, n_steps, rng)
    summary = hierarchical.summarise(ours.patches, n_samples)
    walk = np.stack(
        [expit(chain[..., 22]), chain[..., [1, 3, 6]].mean(axis=-1)], axis=-1
    )
    means, std = (
        x[:, [0, 2]].reshape(copies, count, 2) for x in (summary.means, summary.std)
    )
    shift = (means.mean(axis=0) - walk.mean(axis=0)) / walk.std(axis=0)
    ratio = np.sqrt(np.mean(std**2, axis=0) + means.var(axis=0)) / walk.std(axis=0)
    assert np.abs(shift).max() < 0.2
    assert_allclose(ratio, 1, atol=0.15)
