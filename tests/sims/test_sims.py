import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from dipy_design import sims
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions
from dipy_design.design import TissuePrior
from dipy_design.signals import _voigt as voigt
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


def test_the_zero_kurtosis_set_has_the_fa_of_poots_table():
    prior = TissuePrior.builtin("dki", "zero_kurtosis", n_samples=8)
    table = [0.1507, 0.1639, 0.7514, 0.4528, 0.7286, 0.6711, 0.0936, 0.1050]
    assert_allclose(prior.metric("fa"), table, atol=1e-3)
    assert not prior.metric("mk").any()


def test_tissue_names():
    assert tissue_name("Gray matter") == tissue_name("GM") == "grey_matter"
    with pytest.raises(ValueError, match="unknown tissue 'liver'; choose from brain"):
        tissue_name("liver")
