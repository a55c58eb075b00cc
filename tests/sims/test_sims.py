from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dipy_design import sims
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions, spiral_directions
from dipy_design.design import TissuePrior
from dipy_design.design.tissue._prior import samples_of
from dipy_design.signals import _voigt as voigt
from dipy_design.signals._registry import signal_model
from dipy_design.sims._tissue import builtin_tissue, tissue_name


@pytest.mark.parametrize(
    ("noise", "law"),
    [("rician", stats.rice(1.5, scale=2)), ("gaussian", stats.norm(3, 2))],
)
def test_noise_has_its_distribution(noise, law):
    noisy = sims.add_noise(np.full(20000, 3), 2, noise=noise, rng=0)
    assert stats.kstest(noisy, law.cdf).pvalue > 0.01
    assert_array_equal(noisy, sims.add_noise(np.full(20000, 3), 2, noise=noise, rng=0))


@pytest.mark.parametrize("options", [{"sigma": 0}, {"sigma": 1, "noise": "pink"}])
def test_bad_noise_is_refused(options):
    with pytest.raises(ValueError, match="sigma must be|unknown noise"):
        sims.add_noise([1.0], **options)


def test_the_stripe_phantom_follows_its_maps():
    gtab, signal, adc, akc = sims.stripe_phantom()
    curve, slope, start = np.polyfit(gtab.bvals, np.log(signal).reshape(-1, 6).T, 2)
    assert_allclose(np.exp(start), 200)
    assert_allclose(-slope, adc.ravel())
    assert_allclose(6 * curve / slope**2, akc.ravel())
    assert len(np.unique(adc)) == 9


def test_the_biexponential_phantom_has_a_gaussian_middle_and_a_still_edge():
    gtab, signal = sims.biexponential_phantom()
    decay = np.exp(-0.5e-3 * gtab.bvals)
    assert signal.shape == (90, 105, 1, 6)
    assert_allclose(signal[0, 52, 0], 200 * decay)
    assert_allclose(signal[0, 0, 0], 100 * (1 + decay))


def test_built_in_tissue_is_a_distribution_of_positive_tensors():
    tissue = builtin_tissue("brain", 200, np.random.default_rng(0))[0]
    assert np.linalg.eigvalsh(voigt.unpack(tissue.covariance)).min() > 0
    dyads = voigt.square(voigt.square(even_directions(30)))
    assert (tissue.covariance @ dyads.T).min() > 0


@pytest.mark.parametrize(
    ("tissue", "adc", "mk", "fa"),
    [
        ("white_matter", (0.62, 0.79), (0.8, 1.38), (0.4, 0.8)),
        ("grey_matter", (0.75, 0.89), (0.6, 0.8), (0.05, 0.2)),
    ],
)
def test_built_in_tissue_has_published_values(tissue, adc, mk, fa):
    """The ADC at b = 1000 of Helenius et al. 2002, and the MK of Lätt et al. 2013."""
    prior = TissuePrior.builtin("dki", tissue)
    shell = Scheme.of(1.0, even_directions(30)).to_gtab()
    assert adc[0] < -np.log(prior.signal(shell)).mean() < adc[1]
    assert mk[0] < prior.metric("mk").mean() < mk[1]
    assert fa[0] < prior.metric("fa").mean() < fa[1]


def test_true_signals_are_sums_over_the_compartments():
    parts = builtin_tissue("brain", 6, np.random.default_rng(0))[1]
    scheme = Scheme.of([0, 1, 3, 10, 2, 5], even_directions(6), [1, 1, 1, 1, 0, -0.5])
    axes = spiral_directions(20_000)
    watson = np.exp(parts.concentration[:, None, None] * (parts.bundles @ axes.T) ** 2)
    watson /= watson.sum(axis=2, keepdims=True)
    density = np.einsum("mk,mka->ma", parts.bundle_shares, watson)
    along = np.einsum("ai,nij,aj->an", axes, scheme.btens, axes)
    decay = (
        parts.along[..., None, None] * along + parts.across[..., None, None] * scheme.b
    )
    expected = np.einsum("mc,ma,mcan->mn", parts.shares, density, np.exp(-decay))
    assert_allclose(parts.signal(scheme), expected, atol=2e-4)


@pytest.mark.parametrize("model", ["dki", "qti", "dki_fwe"])
def test_true_metrics_are_the_cumulants_of_true_signals(model):
    prior = TissuePrior.builtin(model, n_samples=6, f_range=(0.3, 0.3))
    shapes = (1, -0.5) if model == "qti" else (1,)
    levels = product((0, 0.01, 0.02), shapes)
    scheme = Scheme.join(*(Scheme.of(b, even_directions(30), s) for b, s in levels))
    signal = samples_of(prior).true_signal(scheme)
    if model == "dki_fwe":
        signal = (signal - 0.3 * np.exp(-3 * scheme.b)) / 0.7
    cumulants = signal_model("qti" if model == "qti" else "dki")
    theta = np.linalg.lstsq(cumulants.rows(scheme), np.log(signal).T)[0].T
    for name in ("fa", "mk", *["ufa", "mk_i"] * (model == "qti")):
        assert_allclose(
            cumulants.metric(name, theta)[0], prior.true_metric(name), rtol=0.02
        )


def test_the_zero_kurtosis_set_has_the_fa_of_poots_table():
    prior = TissuePrior.builtin("dki", "zero_kurtosis", n_samples=8)
    table = [0.1507, 0.1639, 0.7514, 0.4528, 0.7286, 0.6711, 0.0936, 0.1050]
    assert_allclose(prior.metric("fa"), table, atol=1e-3)
    assert not prior.metric("mk").any()


def test_tissue_names():
    assert tissue_name("Gray matter") == tissue_name("GM") == "grey_matter"
    with pytest.raises(ValueError, match="unknown tissue 'kidney'; choose from brain"):
        tissue_name("kidney")
