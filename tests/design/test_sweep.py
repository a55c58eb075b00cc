"""Simulated fits, and the choice of b_max that rests on them."""

from functools import partial

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from numpy.testing import assert_array_equal

from dipy_design import design, sims, viz
from dipy_design.core._sphere import even_directions
from dipy_design.design import Scanner, TissuePrior
from dipy_design.design.evaluation._simulate import _accuracy
from dipy_design.design.tissue._prior import samples_of
from dipy_design.reconst import AisDkiModel, HotModel

from . import compartments
from .common import in_unit, shelled

SCANNER = Scanner([(2000, 92), (4000, 110)], t2=73, tr=3600)


@pytest.fixture(scope="module")
def prior():
    return TissuePrior.builtin(n_samples=100)


@pytest.fixture(scope="module")
def choice(prior):
    return design.choose_b_max(
        prior, AisDkiModel, (1500, 4000), minutes=3.15, scanner=SCANNER
    )


def test_a_straight_line_costs_no_calibrated_error_and_noise_does():
    rng = np.random.default_rng(0)
    truth = rng.normal(1, 0.3, 5000)
    noisy = 0.5 * (truth + 0.4 * rng.standard_normal((8, 5000))) + 0.2
    # Precisions add: 1 / 0.3² + 1 / 0.4² = 1 / 0.24².
    assert _accuracy(noisy, truth) == pytest.approx((-0.3, 0.2, 0.24), rel=0.02)
    squeezed = np.tile(0.1 * truth, (2, 1))
    assert _accuracy(squeezed, truth).calibrated_error < 1e-12
    assert np.isnan(_accuracy(noisy, np.ones(5000)).calibrated_error)


def test_an_unbiased_fit_scatters_as_the_crlb_says_with_te_and_b0_scatter():
    gtab, prior = (
        shelled({0: 2, 1000: 30}),
        TissuePrior.builtin("dti", "wm", n_samples=40),
    )
    exact = TissuePrior(
        samples_of(prior).model, samples_of(prior).theta, np.inf, "without compartments"
    )
    scanner = Scanner([(2000, 60), (1000, 50)], t2=20, b0_scatter=1.5)
    crlb = design.evaluate(gtab, exact, 100, scanner=scanner)
    ours, dipys = (
        design.simulate(table, exact, fit, 100, scanner=scanner, n_trials=50)
        for table, fit in [
            (in_unit(gtab, 1.0), partial(HotModel, order=2)),
            (gtab, TensorModel),
        ]
    )
    for name, std in crlb.items():
        assert ours[name].std == pytest.approx(std, rel=0.06)
        assert ours[name].std == pytest.approx(dipys[name].std, rel=0.01)
        assert abs(ours[name].bias) < 0.15 * std


@pytest.mark.parametrize("noise", ["rician", "gaussian"])
def test_twin_scans_give_what_independent_ones_give(prior, noise):
    gtab, truth = shelled({0: 3, 1000: 20, 2500: 25}), prior.true_metric("mk")
    data = sims.add_noise(
        np.tile(prior.true_signal(gtab), (80, 1, 1)), 0.05, noise=noise, rng=1
    )
    expected = _accuracy(
        AisDkiModel(gtab).fit(data.reshape(8000, -1)).mk().reshape(80, -1), truth
    )
    found = design.simulate(
        gtab, prior, AisDkiModel, metrics=["mk"], noise=noise, n_trials=80
    )
    assert found["mk"] == pytest.approx(expected, abs=0.005)


def test_the_models_bias_grows_with_b(prior):
    fit = partial(AisDkiModel, fit_method="UAIS")
    tables = (shelled({0: 1, b / 2: 30, b: 30}) for b in (200, 1500, 3000))
    low, middle, high = (
        design.simulate(gtab, prior, fit, 1e8, n_trials=2)["mk"].bias for gtab in tables
    )
    assert high < middle < low < 0 and abs(low) < 0.03 and high < -0.1


def test_the_choice_is_the_lowest_b_that_is_hardly_worse(choice, prior):
    errors = {one.b_max: one.error for one in choice.candidates}
    assert list(errors) == [1500, 2000, 2500, 3000, 3500, 4000]
    good = [b for b, error in errors.items() if error <= 1.01 * min(errors.values())]
    assert choice.b_max == good[0] == choice.design.gtab.bvals.max()
    assert (
        1500 < choice.b_max < 4000
    )  # noise costs at one end, bias and TE at the other
    again = design.optimize(prior, b_max=choice.b_max, minutes=3.15, scanner=SCANNER)
    assert_array_equal(again.gtab.gradients, choice.design.gtab.gradients)


def test_half_of_uk_biobanks_time_has_a_fifth_less_error_than_it_has_with_wls(choice):
    unseen = TissuePrior.builtin(n_samples=300, rng=1)
    ours, theirs = (
        design.simulate(gtab, unseen, fit, metrics=["mk"], scanner=SCANNER, n_trials=4)
        for gtab, fit in [
            (choice.design.gtab, AisDkiModel),
            (design.named_scheme("UK_Biobank"), DiffusionKurtosisModel),
        ]
    )
    assert len(choice.design.gtab.bvals) == 52
    assert ours["mk"].calibrated_error <= 0.82 * theirs["mk"].calibrated_error


def test_it_is_still_the_better_on_tissue_of_another_kind(choice):
    voxels = compartments.voxels(4000, 1)
    truth = compartments.true_mk(*voxels, even_directions(60))

    def error(gtab, model):
        snr = 20 * np.exp((92 - SCANNER.echo_time(gtab)) / 73)
        data = 100 * sims.add_noise(compartments.signal(*voxels, gtab), 1 / snr, rng=0)
        mk = model(gtab).fit(data).mk(min_kurtosis=0, max_kurtosis=3)
        return np.std(truth - np.polyval(np.polyfit(mk, truth, 1), mk))

    theirs = error(design.named_scheme("UK_Biobank"), DiffusionKurtosisModel)
    assert error(choice.design.gtab, AisDkiModel) < 0.9 * theirs


def test_a_short_t2_lowers_the_choice(choice, prior):
    scanner = Scanner(SCANNER.echo_times, t2=15)
    found = design.choose_b_max(
        prior,
        AisDkiModel,
        (1.5, 4),
        n_volumes=150,
        n_trials=12,
        scanner=scanner,
    )
    assert found.b_max == 1500 < choice.b_max


def test_the_figure_has_each_metrics_errors(choice):
    axes = viz.plot_b_max_choice(choice).axes
    assert [ax.get_title() for ax in axes[:2]] == [
        "MK, which decides",
        "MD (10⁻³ mm²/s)",
    ]
    calibrated, std, *_ = (line.get_ydata() for line in axes[1].lines)
    expected = np.array([one.accuracy["md"] for one in choice.candidates]) * 1e3
    np.testing.assert_allclose([std, calibrated], expected.T[1:])


def test_blind_spots_get_a_warning():
    tissue = TissuePrior.builtin("dti", "zero_kurtosis", n_samples=8)
    with pytest.warns(UserWarning) as caught:
        design.choose_b_max(tissue, partial(HotModel, order=2), (900, 950), n_trials=2)
    first, second = (str(one.message) for one in caught)
    assert "without echo_times" in first and "model's bias" in second


@pytest.mark.parametrize(
    ("tissue", "b_range", "options", "message"),
    [
        ("brain", (3000, 2000), {}, "must rise"),
        ("brain", (3000,), {}, "two values"),
        ("brain", (1500, 6000), {}, "lies outside"),
        ("brain", (500, 3000), {}, "lies outside"),
        ("brain", (1500, 3000), {"b_max": 2000}, "not both"),
        ("zero_kurtosis", (1500, 3000), {}, "the same in all"),
    ],
)
def test_impossible_ranges(tissue, b_range, options, message):
    prior = TissuePrior.builtin("dki", tissue, n_samples=8)
    with pytest.raises(ValueError, match=message):
        design.choose_b_max(prior, AisDkiModel, b_range, scanner=SCANNER, **options)
