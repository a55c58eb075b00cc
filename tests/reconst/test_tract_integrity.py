"""The largest kurtosis, and the maps of DIPY's dki_micro that follow from it."""

import numpy as np
import pytest
from dipy.reconst import dki, dki_micro
from dipy.sims.voxel import multi_tensor_dki
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core._sphere import spiral_directions
from dipy_design.reconst import AisDkiModel
from dipy_design.reconst._kurtosis_fit import KurtosisFit
from tests.scans import shells, simulated

MAPS = ("awf", "tortuosity", "axonal_diffusivity", "hindered_ad", "hindered_rd")


def fit_of(params):
    return KurtosisFit(AisDkiModel(shells()), np.asarray(params))


def dipys_maps(params, gtol):
    awf = dki_micro.axonal_water_fraction(params, gtol=gtol)
    tensors = dki_micro.diffusion_components(params, awf=awf)
    everything = np.column_stack([params, awf, *tensors])
    return dki_micro.KurtosisMicrostructuralFit(None, everything)


@pytest.mark.parametrize("method", ["UAIS", "CAIS"])
def test_the_maps_are_dipys(method):
    gtab, data, _ = simulated("dki", 10, snr=40)
    fit = AisDkiModel(gtab, method).fit(data)
    theirs = dipys_maps(fit.model_params, 1e-7)
    for name in MAPS:
        assert_allclose(getattr(fit, name), getattr(theirs, name), 1e-6, err_msg=name)
    assert_array_equal(fit[7].awf, fit.awf[7])
    assert_allclose(fit[7].tortuosity, fit.tortuosity[7], rtol=1e-12)


def test_no_direction_of_a_random_tensor_has_more_kurtosis():
    """These have up to six maxima, some of them sharp."""
    rng, count = np.random.default_rng(0), 200
    evals = np.sort(rng.uniform(0.2e-3, 2e-3, (count, 3)))[:, ::-1]
    evals[::2] = 1e-3
    evecs = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0].reshape(count, 9)
    fit = fit_of(np.hstack([evals, evecs, rng.normal(size=(count, 15))]))
    axes = spiral_directions(20000)
    sampled = [
        dki.directional_kurtosis(d, md, w, axes).max()
        for d, md, w in zip(fit.lower_triangular(), fit.md, fit.kt, strict=True)
    ]
    assert np.all(fit.kmax() >= np.array(sampled) - 1e-9)
    assert_allclose(fit.kmax(), sampled, rtol=5e-3, atol=5e-3)


def test_two_known_compartments_are_recovered():
    evals = [[1.1e-3, 0, 0], [2.2e-3, 0.8e-3, 0.8e-3]]
    signal = multi_tensor_dki(
        shells(), evals, angles=[(40, 20)] * 2, fractions=[45, 55], snr=None
    )[0]
    fit = AisDkiModel(shells(), "UAIS").fit(signal)
    found = [getattr(fit, name) for name in MAPS]
    assert_allclose(found, [0.45, 2.75, 1.1e-3, 2.2e-3, 0.8e-3], rtol=1e-5)


def test_empty_and_gaussian_voxels():
    params = np.zeros((2, 27))
    params[1, :12] = 2e-3, 1e-3, 1e-3, *np.eye(3).ravel()
    found = np.array([getattr(fit_of(params), name) for name in MAPS])
    assert_allclose(found.T, [[0] * 5, [0, 2, 0, 2e-3, 1e-3]], atol=1e-12)
