"""The likelihood, its maximum and the sampler, against NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import invwishart

from dipy_design._ext.posterior import Patch
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import serial_blas
from dipy_design.reconst import _shrinkage as shrinkage
from dipy_design.reconst._likelihood import ConstrainedFit, Likelihood
from dipy_design.reconst._prior import Gaussian, draw_prior
from tests.reference import free_water as plain
from tests.scans import shells, simulated

SMALL = shells((350, 1100, 2000), (8, 15, 15), 2)


@pytest.fixture(scope="module")
def likelihood():
    return Likelihood(Scheme.from_gtab(SMALL), 3.0, "rician")


@pytest.mark.parametrize("snr", [0.5, 5, 50, 5000])
def test_rician_cost(likelihood, snr):
    _, data, prior = simulated("dki_fwe", 9, snr=snr, gtab=SMALL)
    theta, sigma = prior._theta.copy(), np.full(9, 100 / snr)
    theta[:, 0], theta[:, 22] = theta[:, 0] + np.log(snr), snr * np.exp(theta[:, 22])
    expected = plain.rician_cost(data / sigma[0], likelihood.signal(theta))
    assert_allclose(likelihood.cost(Samples(data), sigma, theta), expected, atol=2e-5)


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
    rng, count, p = np.random.default_rng(0), 30, 3
    sample = Gaussian(
        np.arange(3.0), np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 0.5]])
    )
    means, covariances, _ = zip(
        *(draw_prior(sample, count, np.eye(3), rng) for _ in range(6000)), strict=True
    )
    expected = invwishart(
        count + p + 1, count * sample.covariance + (p + 2) * np.eye(3)
    )
    assert_allclose(np.mean(covariances, axis=0), expected.mean(), atol=0.02)
    assert_allclose(np.var(covariances, axis=0), expected.var(), rtol=0.15)
    assert_allclose(np.cov(np.transpose(means)), expected.mean() / count, atol=0.004)


def test_sampler_agrees_with_plain_metropolis(likelihood):
    count, n_steps, n_samples = 8, 60_000, 6000
    data, sigma = simulated("dki_fwe", 200, snr=20, gtab=SMALL)[1], np.full(200, 5.0)
    theta, f, _ = likelihood.start(Samples(data), sigma)
    phi = np.column_stack([theta, np.log(f / (1 - f))])
    walls = shrinkage.Walls.of(likelihood)

    def region(n):
        return shrinkage.Region(
            [Patch(likelihood, walls, data[:n], None, sigma[:n, None], phi[:n])], pool
        )

    def energy(x):
        return plain.energy(
            x, data[:count] / 5, likelihood.matrix.rows, likelihood.water, walls
        )

    with ThreadPoolExecutor(1) as pool, serial_blas():
        prior, ours = region(200).learn(shrinkage.first_guess(phi, 23)), region(count)
        ours.climb(prior)
        start, rng = ours.patches[0].modes()[0], np.random.default_rng(0)
        ours.sample(prior, True, 200, n_samples, [0])
        chain = plain.metropolis(start, energy, *prior, n_steps, rng)
    summary = shrinkage.summarise(ours.patches[0], n_samples)
    walk = np.stack(
        [expit(chain[..., 22]), chain[..., [1, 3, 6]].mean(axis=-1)], axis=-1
    )
    shift = (summary.means[:, [0, 2]] - walk.mean(axis=0)) / walk.std(axis=0)
    ratio = summary.std[:, [0, 2]] / walk.std(axis=0)
    assert np.abs(shift).max() < 0.2
    assert_allclose(ratio, 1, atol=0.15)
