"""The noise floor, noise maps, and scans that have been denoised already."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats

from dipy_design.core import _floor as floor
from dipy_design.core._samples import Samples
from dipy_design.core._scheme import Scheme
from dipy_design.design import TissuePrior
from dipy_design.preprocess import Scan, estimate_noise, prepare
from dipy_design.reconst import AisDkiModel, HotModel, IwllsQtiModel
from dipy_design.reconst.free_water._likelihood import Likelihood, isotropic
from tests.preprocess.noisy import anatomy, local_pca, magnitude
from tests.preprocess.phantoms import PROTOCOLS
from tests.scans import real, shells

GTAB = shells((1000, 2500), (30, 60), 6)
CLEAN = anatomy(GTAB)


# The least signal that the tables tell from the floor rises with the coils.
@pytest.mark.parametrize("n_coils, least", [(1, 1.5), (4, 1.5), (32, 1.5), (128, 2.1)])
def test_the_tables_against_monte_carlo(n_coils, least):
    signal, rng = np.array([least, 3, 8, 40, 300]), np.random.default_rng(0)
    drawn = np.sqrt(rng.noncentral_chisquare(2 * n_coils, signal**2, (400_000, 5)))
    mean = drawn.mean(axis=0)
    assert_allclose(floor.amplitude(mean, n_coils), signal, atol=0.03)
    assert_allclose(floor.variance(mean, n_coils), drawn.var(axis=0), rtol=0.01)
    geometric = np.exp(np.log(drawn).mean(axis=0))
    assert_allclose(floor.gain(mean, n_coils, True), geometric / signal, rtol=0.02)


@pytest.mark.parametrize("n_coils", [1, 8, 128])
def test_the_likelihood_of_many_coils_against_scipy(n_coils):
    likelihood = Likelihood(Scheme.from_gtab(GTAB), None, "rician")
    likelihood.n_coils, theta = n_coils, isotropic(np.array([0.6, 0.9, 1.2]), 0.5)
    theta[:, 0] = np.log([20, 25, 30])
    signal = likelihood.signal(theta)
    values = magnitude(signal[1], 1, n_coils=n_coils).astype(float)
    cost = likelihood.cost(Samples(np.tile(values, (3, 1))), np.ones(3), theta)
    exact = -stats.ncx2.logpdf(values**2, 2 * n_coils, signal**2).sum(axis=1)
    assert_allclose(cost - cost[1], exact - exact[1], rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("snr, n_coils", [(8, 1), (20, 8), (8, 0)])
def test_the_noise_level_near_the_floor(snr, n_coils):
    data = magnitude(CLEAN, 1 / snr, n_coils=n_coils)
    noise = prepare(Scan(data, GTAB), n_coils=n_coils or None).noise
    assert noise.n_coils == n_coils
    assert np.median(noise.sigma) == pytest.approx(1 / snr, rel=0.05)


@pytest.mark.parametrize("snr, n_coils", [(10, 1), (20, 4)])
@pytest.mark.parametrize("method, bias", [("CAIS", 0.1), ("UAIS", 0.07)])
def test_mean_kurtosis_does_not_move_with_the_snr(snr, n_coils, method, bias):
    clean = TissuePrior.builtin("dki", n_samples=2000).true_signal(GTAB)
    scan, model = (
        Scan(magnitude(clean, 1 / snr, n_coils=n_coils), GTAB),
        AisDkiModel(GTAB, method),
    )
    true = model.fit(clean).mkt().mean()
    assert model.fit(scan).mkt().mean() > true + bias
    corrected = prepare(scan, rician=True, n_coils=n_coils)
    assert model.fit(corrected).mkt().mean() == pytest.approx(true, abs=0.05)


@pytest.mark.parametrize(
    "gtab, make, name",
    [
        (PROTOCOLS["tensors"](), IwllsQtiModel, "mk"),
        (PROTOCOLS["tensors"](), partial(IwllsQtiModel, fit_method="NLS"), "mk"),
        (shells((2500,), (60,), 6), HotModel, "md"),
    ],
)
def test_the_other_models(gtab, make, name):
    clean, model = anatomy(gtab), make(gtab)
    scan = prepare(Scan(magnitude(clean, 1 / 25, n_coils=4), gtab), n_coils=4)
    true, before, after = (
        np.median(getattr(model.fit(x), name)) for x in (clean, scan._noisy.data, scan)
    )
    assert abs(after - true) < abs(before - true) / 3


def test_real_valued_data_are_left_alone():
    data = magnitude(CLEAN, 1 / 12, n_coils=0)
    with pytest.warns(UserWarning, match="real-valued"):
        assert_array_equal(prepare(Scan(data, GTAB), rician=True).data, data)
    shifted = ndimage.shift(magnitude(CLEAN, 1 / 8), (0.5, 0.5, 0, 0), mode="grid-wrap")
    assert shifted.min() < 0 and estimate_noise(Scan(shifted, GTAB)).noise.n_coils == 1


def test_only_a_floor_that_matters_is_warned_of():
    with pytest.warns(UserWarning, match="noise floor.*`rician=True`"):
        AisDkiModel(GTAB).fit(prepare(Scan(magnitude(CLEAN, 1 / 10), GTAB)))
    with warnings.catch_warnings(action="error"):
        AisDkiModel(GTAB).fit(prepare(Scan(magnitude(CLEAN, 1 / 50), GTAB)))


def test_a_noise_map():
    scan, given = Scan(magnitude(CLEAN, 0.05), GTAB), np.full(CLEAN.shape[:3], 0.055)
    given[:2], given[5, 5, 5] = 0, np.nan
    prepared = prepare(scan, noise_map=given)
    assert not prepared.findings and prepared.noise.snr == pytest.approx(18.2, abs=0.2)
    assert_allclose(AisDkiModel(GTAB).fit(prepared).sigma, 0.055, rtol=1e-4)
    for wrong in (0.025, 0.1):
        with pytest.warns(
            UserWarning, match=f"give a noise level of 0.0.*not the {wrong}"
        ):
            prepare(prepared, noise_map=wrong)
    for bad, cause in (
        (0 * given, "not above 0"),
        (given[1:], "shape"),
        (-1, "noise_map"),
    ):
        with pytest.raises(ValueError, match=cause):
            prepare(scan, noise_map=bad)


@pytest.mark.parametrize("blur", [0, 0.5, 1])
def test_raw_scans_do_not_seem_denoised(blur):
    for protocol in ("blocks", "short", "one_shell", "tensors"):
        gtab = PROTOCOLS[protocol]()
        data = magnitude(anatomy(gtab), 1 / 25, blur=blur)
        assert not estimate_noise(Scan(data, gtab)).noise.already_denoised


def test_real_scans_before_and_after_denoising(data_dir):
    for name in ("prisma_two_shell", "brain_slice", "water", "brain_block"):
        scan = real(data_dir / name)
        noise = estimate_noise(scan).noise
        assert not noise.already_denoised and noise.n_coils == 1
    after = Scan(
        local_pca(scan.data.astype(float), np.median(noise.sigma[scan.mask])),
        scan.gtab,
        scan.mask,
    )
    assert estimate_noise(after).noise.already_denoised


def test_a_floor_that_the_signal_contradicts_is_warned_of():
    with pytest.warns(UserWarning, match="far below the noise floor"):
        prepare(Scan(magnitude(CLEAN, 1 / 15), GTAB), n_coils=4)
    for snr, n_coils in (6, 1), (12, 1), (15, 4), (20, 32):
        with warnings.catch_warnings(action="error"):
            data = magnitude(CLEAN, 1 / snr, n_coils=n_coils)
            prepare(Scan(data, GTAB), rician=True, n_coils=n_coils)


def test_real_values_that_were_clipped_have_no_floor():
    data = np.maximum(magnitude(CLEAN, 1 / 15, n_coils=0), 0)
    assert estimate_noise(Scan(data, GTAB)).noise.n_coils == 0
