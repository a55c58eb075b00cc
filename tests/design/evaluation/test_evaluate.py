import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from dipy.reconst.qti import QtiModel
from numpy.testing import assert_allclose

from dipy_design import design, sims
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import random_rotations
from dipy_design.design import TissuePrior
from dipy_design.design.tissue._prior import samples_of
from tests.design.common import (
    MODELS,
    in_unit,
    shelled,
    small_prior,
    table_for,
    volumes,
)

SNR = 1000

DIFFUSIVITIES = "md", "ad", "rd"


def simulate(model, n_samples, n_repeats):
    gtab = table_for(model)
    b_max = gtab.bvals.max()  # up to which the signal is the model's own
    prior = TissuePrior.builtin(model, "white_matter", n_samples=n_samples, b_max=b_max)
    signal = np.repeat(prior.signal(gtab), n_repeats, axis=0)
    predicted = design.evaluate(gtab, prior, SNR)
    return prior, gtab, sims.add_noise(signal, 1 / SNR, rng=0), predicted


@pytest.mark.parametrize("model", MODELS)
def test_least_squares_fits_scatter_as_predicted(model):
    prior, gtab, noisy, predicted = simulate(model, 2, 600)
    signal, scheme = samples_of(prior).model, Scheme.from_gtab(gtab)
    truth = samples_of(prior).theta
    theta = np.repeat(truth, 600, axis=0)
    solvers = np.linalg.pinv(signal.jacobian(truth, scheme))
    for _ in range(5):  # Gauss-Newton with the Jacobian at the truth
        residuals = (noisy - signal.signal(theta, scheme)).reshape(2, 600, -1)
        theta += (residuals @ solvers.transpose(0, 2, 1)).reshape(theta.shape)
    assert set(predicted) == set(signal.metrics)
    for name, std in predicted.items():
        found = signal.metric(name, theta)[0] * (1e-3 if name in DIFFUSIVITIES else 1)
        scatter = np.sqrt(found.reshape(2, -1).var(axis=1, ddof=1).mean())
        assert scatter == pytest.approx(std, rel=0.1), name
        assert_allclose(
            found.reshape(2, -1).mean(1), prior.metric(name, gtab), atol=std
        )


@pytest.mark.parametrize(
    ("model", "fitter", "attributes"),
    [
        ("dti", TensorModel, {"md": "md", "fa": "fa"}),
        ("dki", DiffusionKurtosisModel, {"md": "md", "mk": "mk", "rk": "rk"}),
        ("qti", QtiModel, {"md": "md", "ufa": "ufa", "mk_i": "k_bulk"}),
    ],
)
def test_dipys_weighted_fits_scatter_as_predicted(model, fitter, attributes):
    _, gtab, noisy, predicted = simulate(model, 1, 600)
    fit = fitter(gtab).fit(1000 * noisy)
    for name, attribute in attributes.items():
        found = getattr(fit, attribute)
        scatter = np.std(found() if callable(found) else found)
        assert scatter == pytest.approx(predicted[name], rel=0.1), name


@pytest.mark.parametrize("model", MODELS)
def test_order_polarity_and_unit_change_nothing(model):
    gtab, prior, rng = table_for(model), small_prior(model), np.random.default_rng(0)
    expected = design.evaluate(gtab, prior)
    scheme = Scheme.from_gtab(gtab)[rng.permutation(len(gtab.bvals))]
    signs = rng.choice([-1, 1], (len(scheme), 1))
    shuffled = Scheme.of(scheme.b, signs * scheme.directions, scheme.b_delta).to_gtab()
    assert design.evaluate(shuffled, prior) == pytest.approx(expected)
    for name, std in design.evaluate(in_unit(gtab, 1.0), prior).items():
        assert std == pytest.approx(
            expected[name] * (1e3 if name in DIFFUSIVITIES else 1)
        )


@pytest.mark.parametrize("model", MODELS)
def test_turning_table_and_tissue_together_changes_nothing(model):
    scheme, prior = Scheme.from_gtab(table_for(model)), small_prior(model)
    turn = random_rotations(1, np.random.default_rng(0))
    theta = samples_of(prior).model.rotate(
        samples_of(prior).theta, np.repeat(turn, len(prior), axis=0)
    )
    tissue = TissuePrior(samples_of(prior).model, theta, np.inf, "turned")
    table = Scheme.of(scheme.b, scheme.directions @ turn[0].T, scheme.b_delta)
    still = TissuePrior(
        samples_of(prior).model, samples_of(prior).theta, np.inf, "as it was"
    )
    expected = design.evaluate(scheme.to_gtab(), still)
    assert design.evaluate(table.to_gtab(), tissue) == pytest.approx(expected, rel=1e-5)


def test_snr_trades_with_repeats_and_rician_noise_costs_more():
    gtab, prior = table_for("dki"), small_prior("dki")
    gaussian = design.evaluate(gtab, prior, 10, noise="gaussian")
    repeated = volumes(gtab, np.tile(np.arange(160), 4))
    assert design.evaluate(repeated, prior, 5, noise="gaussian") == pytest.approx(
        gaussian
    )
    assert all(std > gaussian[m] for m, std in design.evaluate(gtab, prior, 10).items())


def test_a_rank_deficient_qti_table_gives_what_it_determines():
    linear = design.evaluate(shelled({0: 2, 1000: 30, 2000: 30}), small_prior("qti"))
    assert set(linear) == {"md", "fa", "mk"}


def test_a_metric_without_a_gradient_is_left_out_or_refused():
    prior = TissuePrior.builtin("dki", "zero_kurtosis", n_samples=8)
    assert "ka" not in design.evaluate(table_for("dki"), prior)
    with pytest.raises(ValueError, match="ka has no gradient"):
        design.evaluate(table_for("dki"), prior, metrics=["mk", "ka"])


@pytest.mark.parametrize("function", [design.evaluate, design.assess])
def test_a_jittered_single_shell_is_refused_for_dki(function):
    gtab = shelled({0: 2, 990: 20, 1000: 21, 1010: 22})
    with pytest.raises(ValueError, match="does not determine DKI: .* add a shell"):
        function(gtab, small_prior("dki"))


def test_maps_hold_each_voxels_bound_and_zero_elsewhere():
    gtab, prior = table_for("dti"), TissuePrior.builtin("dti", "gm", n_samples=600)
    fit = TensorModel(gtab).fit(prior.signal(gtab).reshape(20, 30, -1))
    mask = np.arange(600).reshape(20, 30) % 50 > 0
    maps, threaded = (
        design.precision_maps(gtab, fit, 15, mask=mask, num_threads=n) for n in (1, 2)
    )
    for name, crlb in design.evaluate(gtab, prior, 15).crlb.items():
        assert_allclose(maps[name], np.sqrt(crlb).reshape(20, 30) * mask, rtol=1e-6)
        assert_allclose(threaded[name], maps[name], rtol=0)
