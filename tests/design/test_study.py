"""All protocols are scored on the same tissue, and for one model or several."""

import numpy as np
import pytest
from dipy.reconst.qti import QtiModel
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design, reconst
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import random_rotations
from dipy_design.design import TissuePrior, _result
from dipy_design.design.tissue._prior import samples_of

from .common import MODELS, default_design, shelled, small_prior, table_for, volumes


@pytest.mark.parametrize("model", MODELS)
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@given(
    b=st.floats(0, 8),
    seed=st.integers(0, 2**16),
    shape=st.floats(-0.5, 1),
    snr=st.floats(5, 100),
)
def test_adding_a_volume_never_worsens_a_crlb(model, b, seed, shape, snr):
    gtab, prior = table_for(model), small_prior(model)
    axis = random_rotations(1, np.random.default_rng(seed))[0, 0]
    added = Scheme.of(b, axis, shape if model == "qti" else 1)
    longer = Scheme.join(Scheme.from_gtab(gtab), added).to_gtab()
    before, after = (design.evaluate(g, prior, snr).crlb for g in (gtab, longer))
    for name, crlb in before.items():
        assert np.all(after[name] <= crlb * (1 + 1e-9)), name


def test_a_volume_at_high_b_changes_neither_the_truth_nor_the_other_signals():
    prior, counts = small_prior("dki"), {0: 4, 1000: 20, 2500: 20}
    gtab, longer = shelled(counts), shelled(counts | {5000: 1})
    assert_array_equal(prior.metric("mk", longer), prior.metric("mk", gtab))
    for signal in (prior.signal, prior.true_signal):
        assert_allclose(signal(longer)[:, :-1], signal(gtab), atol=1e-8)
    with pytest.raises(ValueError, match="read-only"):
        samples_of(prior).theta[0] = 0


def test_a_pilot_says_when_it_is_extrapolated():
    gtab = shelled({0: 4, 1000: 20, 2000: 20})
    fit = reconst.AisDkiModel(gtab).fit(small_prior("dki").signal(gtab))
    prior = TissuePrior.from_fit(fit, n_samples=8)
    assert (prior.b_served, small_prior("dki").b_served) == (2200, np.inf)
    for call in (design.evaluate, design.score, lambda g, p: design.optimize(p, 100)):
        with pytest.warns(UserWarning, match="above 2200 is extrapolated"):
            call(table_for("dki"), prior)


@pytest.mark.filterwarnings("ignore:The combination of the b-tensor")
def test_a_linear_pilot_gives_no_qti_prior():
    gtab = Scheme.from_gtab(shelled({0: 2, 1000: 30, 2000: 30})).to_gtab(btens=True)
    signal = 100 * small_prior("qti").signal(gtab)
    for model in (QtiModel(gtab), reconst.IwllsQtiModel(gtab, metrics=["md"])):
        fit = model.fit(signal)
        with pytest.raises(ValueError, match="did not determine ufa, mk_i, mk_a"):
            TissuePrior.from_fit(fit)
        found = TissuePrior.from_fit(fit, model="dki", n_samples=20).metric("md")
        assert found.mean() == pytest.approx(
            small_prior("qti").metric("md").mean(), 0.02
        )


def test_an_efficiency_above_one_is_shown(monkeypatch):
    result = default_design("dti")
    monkeypatch.setattr(_result, "lower_bound", lambda *_: 1.02 * result.value)
    with pytest.warns(UserWarning, match="efficiency is 1.0200, above 1"):
        found = design.assess(result.gtab, small_prior("dti"))
    assert found.efficiency == pytest.approx(1.02)


def test_a_shared_protocol_serves_each_model():
    dki, dti, wet = priors = [small_prior(m) for m in ("dki", "dti", "dki_fwe")]
    shared = design.optimize(dki, 120, also=[dti, wet])
    assert list(shared.models) == ["dki", "dti", "dki_fwe"]
    assert 0.9 < shared.efficiency < 1 < shared.gain
    low = volumes(shared.gtab, shared.gtab.bvals <= 1200)
    assert_array_equal(shared.models["dti"].gtab.bvals, low.bvals)
    for prior, part in zip(priors, shared.models.values(), strict=True):
        assert part.value == pytest.approx(design.score(part.gtab, prior))
        assert 0.5 < part.efficiency < 0.95
    assert shared.models["dki"].bound == pytest.approx(
        default_design("dki").bound, 0.02
    )
    assert shared.models["dti"].bound == pytest.approx(
        default_design("dti").bound / 2, 0.02
    )

    def summed(gtab):
        tables = gtab, volumes(gtab, gtab.bvals <= 1200), gtab
        parts = zip(tables, priors, shared.models.values(), strict=True)
        return sum(design.score(g, prior) / part.bound for g, prior, part in parts)

    for low, middle in [(300, 1200), (500, 1000)]:
        other = shelled({0: 12, low: 36, middle: 36, 2500: 36})
        assert summed(shared.gtab) < summed(other)


def test_dki_takes_the_linear_volumes_of_a_qti_protocol():
    qti, dki = (TissuePrior.builtin(model, n_samples=8) for model in ("qti", "dki"))
    shared = design.optimize(qti, shapes=["LTE", "STE"], also=[dki])
    linear = sum(n for _, shape, n in shared.shells if shape == 1)
    assert len(shared.models["dki"].gtab.bvals) == linear < 120
    assert 0.9 < shared.efficiency < 1


@pytest.mark.parametrize(
    ("also", "options", "message"),
    [
        ("dki", {}, "named twice"),
        ("qti", {}, "design for it"),
        ("dti", {"free": True}, "one model"),
        ("dki_fwe", {"n_shells": 3}, "at least 4"),
    ],
)
def test_models_that_cannot_share_are_refused(also, options, message):
    with pytest.raises(ValueError, match=message):
        design.optimize(small_prior("dki"), also=[small_prior(also)], **options)
