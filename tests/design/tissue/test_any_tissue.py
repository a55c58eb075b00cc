"""Priors have the medians of what they stand for."""

import pickle

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from numpy.testing import assert_allclose

from dipy_design import design, sims
from dipy_design.design import Scanner, TissuePrior
from dipy_design.reconst import AisDkiModel
from dipy_design.sims._presets import PRESETS
from tests.scans import part_of, real, shells

MAIN = "md", "fa", "mk"


def medians(metric):
    return [np.median(metric(name)) for name in MAIN]


@pytest.mark.parametrize("name", ["prisma_two_shell", "brain_block", "brain_slice"])
@pytest.mark.parametrize("snr", [None, 12])
def test_a_pilots_prior_has_its_medians(data_dir, name, snr):
    scan = real(data_dir / name)
    data = scan.data[scan.mask]
    if snr:
        s0 = np.median(data[:, scan.gtab.bvals < 50])
        data = sims.add_noise(np.abs(data), s0 / snr, rng=0)
    fit = AisDkiModel(scan.gtab).fit(data)
    maps = np.array([fit.md, fit.fa, fit.mk()])
    for mask in fit.fa > 0.4, fit.fa > 0.55, (fit.fa < 0.25) & (fit.md < 1.2e-3):
        prior = TissuePrior.from_fit(fit, mask)
        assert_allclose(medians(prior.metric), np.median(maps[:, mask], 1), rtol=0.07)


@pytest.mark.parametrize("model", ["dki", "dki_fwe", "qti"])
@pytest.mark.parametrize("tissue", ["brain", "white_matter", "grey_matter", *PRESETS])
def test_built_in_priors_have_their_true_medians(model, tissue):
    prior = TissuePrior.builtin(model, tissue, n_samples=200)
    own, true = medians(prior.metric), medians(prior.true_metric)
    assert_allclose(own, true, rtol=0.07)
    changes = [prior.repair_changes[name] for name in MAIN]
    assert_allclose(changes, np.divide(own, true) - 1, atol=2e-3)


def test_a_large_repair_is_warned_of():
    with pytest.warns(UserWarning, match="changed its median MK by -"):
        prior = TissuePrior.builtin("dki", "liver", n_samples=50, b_max=3000)
    assert prior.repair_changes["mk"] < -0.2


@pytest.mark.parametrize(
    "values",
    [(1.3e-3, 0.3, 0.55), (0.6e-3, 0.5, 1.6), (2.2e-3, 0.1, 0.6), (2e-4, 0.85, 1.5)],
)
def test_values_are_what_dipy_finds_in_the_compartments(values):
    prior = TissuePrior.from_values("dki", **dict(zip(MAIN, values, strict=True)))
    assert_allclose(medians(prior.metric), values, rtol=0.05)
    gtab = part_of(shells(), scale=5e-5 / values[0])  # so low that DKI is nearly exact
    fit = DiffusionKurtosisModel(gtab).fit(prior.true_signal(gtab))
    assert_allclose(np.median([fit.md, fit.fa, fit.mk()], axis=1), values, rtol=0.05)


@pytest.mark.parametrize("spread", [0, 0.05, 0.25])
def test_the_spread_can_be_set(spread):
    prior = TissuePrior.from_values(md=1e-3, fa=0.3, mk=0.7, spread=spread)
    for name in MAIN:
        assert np.log(prior.true_metric(name)).std() == pytest.approx(spread, abs=0.01)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"md": 1.3}, "md must be from 2e-05 to 0.003 mm²/s"),
        ({"md": 1e-3, "fa": 1.2}, "fa must be from 0 to 0.9"),
        ({"md": 2.5e-3, "fa": 0.8}, "fa must be from 0 to 0.17 at this md"),
        ({"md": 2.5e-3, "mk": 1}, "to 0.6 at this md"),
        ({"md": 1e-3, "mk": -0.2}, "mk must be from 0.01 to 3"),
        ({"md": 1e-3, "mk": np.nan}, "mk must be from"),
        ({"md": "high"}, "md must be a number"),
        ({"md": 1e-3, "spread": 12}, "spread must be from 0 to 0.5"),
    ],
)
def test_impossible_values_are_refused_with_the_range(values, message):
    with pytest.raises(ValueError, match=message):
        TissuePrior.from_values(**values)


def test_a_preset_brings_its_b_max_and_its_t2():
    prior = pickle.loads(
        pickle.dumps(TissuePrior.builtin("dki", "liver", n_samples=20))
    )
    assert design.optimize(prior, 40).gtab.bvals.max() == prior.b_max == 1500
    pairs, gtab = [(1000, 50), (2500, 67)], shells()
    for scanner, t2 in (Scanner(pairs), 34), (Scanner(pairs, t2=float("73")), 73):
        found = design.assess(gtab, prior, 20, scanner=scanner).snr
        assert found == pytest.approx(20 * np.exp(-17 / t2))


def test_mkt_is_dipys_and_can_be_designed_for():
    prior = TissuePrior.builtin("dki", n_samples=30)
    fit = DiffusionKurtosisModel(shells()).fit(prior.signal(shells()))
    assert_allclose(prior.metric("mkt"), fit.mkt(), rtol=1e-5)
    own, other = (design.optimize(prior, 80, metrics=[x]) for x in ("mkt", "md"))
    assert own.std["mkt"] < other.std["mkt"]
