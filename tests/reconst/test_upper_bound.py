"""CAIS's upper bound on K, on signals of compartments, which need not meet it."""

import numpy as np
import pytest
from dipy.sims.voxel import multi_tensor_dki
from numpy.testing import assert_allclose

from dipy_design.core._sphere import even_directions
from dipy_design.reconst import AisDkiModel, DirectionalAisModel
from dipy_design.sims import add_noise
from tests.scans import part_of, shells


def white_matter(b_max):
    """Sticks in a hindered medium, at SNR 25; their true radial kurtosis is 4.5."""
    gtab = shells((1000, b_max), (30, 60), 6)
    along = (gtab.bvecs @ [0.6, 0, 0.8]) ** 2
    sticks = np.exp(-gtab.bvals * 2e-3 * along)
    hindered = np.exp(-gtab.bvals * (0.6e-3 + 1.4e-3 * along))
    return gtab, add_noise(np.tile(60 * sticks + 40 * hindered, (400, 1)), 4, rng=0)


def test_the_bound_costs_more_as_b_max_rises():
    costs, shares = [], []
    for b_max in (2000, 4000):
        gtab, data = white_matter(b_max)
        held, free = (AisDkiModel(gtab, upper_bound=u).fit(data) for u in (True, False))
        costs.append(1 - held.mk().mean() / free.mk().mean())
        shares.append(held.on_bound["k_max"].mean())
        assert "k_max" not in free.on_bound
        # DKI's own truncation costs more than the bound.
        assert 0.65 * 4.5 < held.rk().mean() < 0.8 * 4.5
    assert 0 < costs[0] < 0.015 and 0.04 < costs[1] < 0.08
    assert shares[0] < 0.5 and shares[1] > 0.95


@pytest.mark.parametrize("model", [AisDkiModel, DirectionalAisModel])
def test_without_the_bound_high_kurtosis_is_recovered(model):
    axes = shells((1000,), (30,), 1)
    gtab = part_of(axes, np.r_[0, 1:31, 1:31, 1:31])
    gtab = type(gtab)(
        gtab.gradients * np.repeat([1, 1, 2, 3], [1, 30, 30, 30])[:, None]
    )
    decay = 1e-3 * gtab.bvals
    data = 100 * np.exp(-decay + 1.3 * decay**2 / 6)[None]
    assert_allclose(model(gtab, upper_bound=False).fit(data).mk(), 1.3, atol=2e-3)
    held = model(gtab).fit(data)
    assert abs(held.mk() - 1.3) > 0.02
    assert held.on_bound["k_max"] and not held.on_bound["k_min"]


def test_the_marks_agree_with_dipys_apparent_kurtosis():
    gtab, sphere = shells(), even_directions(100)
    evals = np.array([[1e-3, 0.1e-3, 0.1e-3], [2.2e-3, 0.9e-3, 0.9e-3]])
    clean = multi_tensor_dki(gtab, evals, S0=100, angles=[(30, 0)] * 2, snr=None)[0]
    data = add_noise(np.tile(clean, (300, 1)), 4, rng=0)
    fit, points = AisDkiModel(gtab).fit(data), type("Axes", (), {"vertices": sphere})
    share = fit.akc(points) * fit.adc(points) * gtab.bvals.max() / 3
    for name, gap in (("k_min", share.min(axis=1)), ("k_max", 1 - share.max(axis=1))):
        marked = fit.on_bound[name]
        assert marked.any() and gap[marked].max() < 1e-3 and gap[~marked].min() > 1e-5
    assert AisDkiModel(gtab, "UAIS").fit(data).on_bound is None
