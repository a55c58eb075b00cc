import json

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisFit
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core import Status
from dipy_design.core._scheme import Scheme
from dipy_design.design.tissue._prior import samples_of
from dipy_design.reconst import AisDkiModel, DkiFweModel, ShrinkagePrior
from dipy_design.reconst.free_water import _region_fit
from dipy_design.signals._dki import Dki
from dipy_design.signals._dki_fwe import DkiFwe
from dipy_design.sims import add_noise
from tests.reconst.common import theta_of
from tests.scans import real, rmse, shells, simulated

PAPERS = shells((250, 1150, 2000), (60, 60, 60), 6)


def with_water(gtab, theta, f, snr, rng, s0=1.0):
    """Noisy signals, and the true f, FA, MD (µm²/ms) and MK."""
    scheme = Scheme.from_gtab(gtab)
    signal = (1 - f[:, None]) * Dki().signal(theta, scheme) + np.outer(
        f, np.exp(-3 * scheme.b)
    )
    truth = [f, *(Dki().metric(name, theta)[0] for name in ("fa", "md", "mk"))]
    return add_noise(s0 * signal, 1 / snr, rng=rng), np.array(truth)


def errors(fit, truth):
    found = fit.f, fit.fa, 1e3 * fit.md, fit.mk()
    return np.array([rmse(*pair) for pair in zip(found, truth, strict=True)])


def coverage(fit, f):
    return np.mean(np.abs(fit.f - f) < 1.645 * fit.std["f"])


@pytest.fixture(scope="module")
def noisy():
    return simulated("dki_fwe", 400, snr=30, tissue="white_matter")


def real_white_matter(data_dir, count, rng):
    """DKI parameters of voxels of a real scan, chosen as in the paper."""
    scan = real(data_dir / "brain_slice")
    data, gtab, mask = scan.data, scan.gtab, scan.mask
    pilot = AisDkiModel(gtab, "UAIS", n_reweights=1).fit(data[mask])
    theta = theta_of(pilot)
    physical = (theta @ Dki().constraints(2.0).rows.T).min(axis=1) >= 0
    physical &= pilot.status & Status.NOT_POSITIVE == 0
    theta = rng.choice(theta[physical & (pilot.fa >= 0.5) & (pilot.md < 1.5e-3)], count)
    theta[:, 0] = 0
    return theta


def test_colliers_simulation_on_real_white_matter(data_dir):
    rng = np.random.default_rng(0)
    theta = real_white_matter(data_dir, 2500, rng)
    data, truth = with_water(PAPERS, theta, rng.beta(1, 3.82, 2500), 17.5, rng)
    ml, mode, bsp = (
        DkiFweModel(PAPERS, m, 1 / 17.5).fit(data) for m in ("ML", "MAP", "BSP")
    )
    limits = np.array([0.055, 0.055, 0.078, 0.15])
    assert (errors(bsp, truth) <= np.minimum(limits, errors(ml, truth))).all()
    assert (errors(mode, truth) <= 1.25 * errors(bsp, truth)).all()
    assert 0.80 <= coverage(bsp, truth[0]) <= 0.97


@pytest.mark.parametrize(
    ("snr", "gtab", "shape"),
    [
        (35, shells((500, 1000, 2500), (20, 30, 40)), (2, 4)),
        (12, shells((350, 1100, 2000), (30, 40, 40)), (1.5, 8)),
    ],
)
def test_other_tissue_protocols_and_fractions(snr, gtab, shape):
    rng, theta = np.random.default_rng(1), samples_of(simulated("dki", 600)[2]).theta
    s0 = rng.uniform(0.8, 1.2, (600, 1))
    data, truth = with_water(gtab, theta, rng.beta(*shape, 600), snr, rng, s0)
    ml, mode, bsp = (DkiFweModel(gtab, m).fit(data) for m in ("ML", "MAP", "BSP"))
    assert_allclose(bsp.sigma, 1 / snr, rtol=0.05)
    assert (errors(bsp, truth) < errors(ml, truth)).all()
    assert (errors(mode, truth) < 1.25 * errors(bsp, truth)).all()
    assert 0.80 <= coverage(bsp, truth[0]) <= 0.97


@pytest.mark.parametrize("method", ["NLS", "ML", "MAP"])
def test_noise_free_signals_are_recovered(method):
    gtab, data, prior = simulated("dki_fwe", 100, f_range=(0.05, 0.7), diso=2.9e-3)
    fit = DkiFweModel(gtab, method, 1e-3, diso=2.9e-3).fit(data)
    assert isinstance(fit, DiffusionKurtosisFit) and not fit.status.any()
    assert_allclose(fit.f, prior.metric("f"), atol=2e-3)
    assert_allclose(fit.mk(), prior.metric("mk"), atol=5e-3)
    assert_allclose(fit.predict(gtab, S0=fit.S0_hat), data, atol=1e-2)


@pytest.mark.parametrize("method", ["ML", "MAP", "BSP"])
def test_without_water(method):
    gtab, data, prior = simulated("dki", 300, snr=15)
    fit = DkiFweModel(gtab, method, free_water=False).fit(data)
    plain = rmse(AisDkiModel(gtab, "UAIS").fit(data).mk(), prior.metric("mk"))
    assert not fit.f.any()
    assert rmse(fit.mk(), prior.metric("mk")) < (1 if method == "ML" else 0.7) * plain


def test_gaussian_noise_keeps_negative_samples():
    gtab, clean, prior = simulated("dki_fwe", 400)
    data = add_noise(clean, 10, noise="gaussian", rng=0)
    right, wrong = (
        DkiFweModel(gtab, "MAP", 10, noise=n).fit(data) for n in ("gaussian", "rician")
    )
    assert data.min() < 0 and np.isin(right.status, (0, Status.AGAINST_PRIOR)).all()
    assert rmse(right.mk(), prior.metric("mk")) < rmse(wrong.mk(), prior.metric("mk"))


def test_the_test_for_water_has_its_false_positive_rate():
    rng = np.random.default_rng(0)
    theta = samples_of(simulated("dki", 3000, tissue="white_matter")[2]).theta
    model = DkiFweModel(PAPERS, "ML", 1 / 20)
    p = model.p_value(with_water(PAPERS, theta, np.zeros(3000), 20, rng)[0])
    for level in (0.01, 0.05, 0.2):
        assert abs(np.mean(p < level) - level) < 3 * np.sqrt(level * (1 - level) / 3000)
    for f, power in ((0.5, 0.7), (0.8, 0.3)):
        data = with_water(PAPERS, theta[:100], np.full(100, f), 20, rng)[0]
        assert np.mean(model.p_value(data) < 0.05) > power


def test_labels_keep_a_lesion_apart():
    gtab, healthy, _ = simulated("dki_fwe", 600, tissue="white_matter")
    scheme = Scheme.from_gtab(gtab)
    lesion = samples_of(simulated("dki_fwe", 100, tissue="zero_kurtosis")[2]).theta[:1]
    data = add_noise(
        np.vstack([healthy, 100 * DkiFwe().signal(lesion, scheme).repeat(120, 0)]),
        6,
        rng=0,
    )
    labels, model = np.repeat([3, 7], [600, 120]), DkiFweModel(gtab, "MAP", 6)
    apart, together = model.fit(data, labels=labels), model.fit(data)
    assert list(apart.priors) == [3, 7]
    assert_allclose(apart.f[600:], model.fit(data[600:]).f)
    assert rmse(apart.mk()[600:], 0) < 0.8 * rmse(together.mk()[600:], 0)
    labels[-5:] = 9
    with pytest.raises(
        ValueError, match="label 9 has 5 voxels.*prior learnt elsewhere.*ML"
    ):
        model.fit(data, labels=labels)


@pytest.mark.parametrize("method", ["MAP", "BSP"])
def test_a_learnt_prior_serves_a_few_voxels_at_another_scale(noisy, method):
    gtab, data, tissue = noisy
    learnt = DkiFweModel(gtab, "MAP", 100 / 30).fit(data[30:]).priors[1]
    prior = ShrinkagePrior(**json.loads(json.dumps(learnt.to_dict())))
    fit = DkiFweModel(gtab, method, 1e4 / 30).fit(100 * data[:30], prior=prior)
    alone = DkiFweModel(gtab, "ML", 100 / 30).fit(data[:30])
    assert rmse(fit.md, tissue.metric("md")[:30]) < 0.7 * rmse(
        alone.md, tissue.metric("md")[:30]
    )
    with pytest.raises(ValueError, match="differ in having free water"):
        DkiFweModel(gtab, method, free_water=False).fit(data, prior=prior)


def test_background_does_not_shape_the_prior(noisy):
    gtab, data, _ = noisy
    background = add_noise(np.zeros((900, data.shape[1])), 100 / 30, rng=1)
    model = DkiFweModel(gtab, "MAP")
    whole = model.fit(np.vstack([data, background]))
    assert_allclose(whole.f[:400], model.fit(data).f, atol=0.02)
    assert np.isfinite(whole.model_params).all() and whole.S0_hat[400:].max() < 20


def test_sigma_map(noisy):
    gtab, data, _ = noisy
    gain = np.random.default_rng(0).uniform(0.5, 2, len(data))
    plain = DkiFweModel(gtab, "MAP", 3.3).fit(data)
    assert_allclose(
        DkiFweModel(gtab, "MAP", 3.3 * gain).fit(data * gain[:, None]).f,
        plain.f,
        atol=1e-4,
    )
    gain[0] = np.nan
    with pytest.warns(UserWarning, match="1 of 400"):
        assert DkiFweModel(gtab, "MAP", gain).fit(data).status[0] == Status.FAILED
    with pytest.raises(ValueError, match="sigma map has shape"):
        DkiFweModel(gtab, "MAP", gain[1:]).fit(data)


def test_a_short_chain_warns_and_the_seed_decides(noisy):
    gtab, data, _ = noisy
    with pytest.warns(UserWarning, match="has not settled.*raise n_burn"):
        first, again, other = (
            DkiFweModel(gtab, sigma=3.3, n_burn=0, n_samples=8, rng=s).fit(data)
            for s in (1, 1, 2)
        )
    assert_array_equal(first.f, again.f)
    assert not np.array_equal(first.f, other.f)
    assert_array_equal(first.status & Status.NOT_CONVERGED > 0, first.r_hat > 1.1)


def test_volume_fraction_and_condition_number(noisy):
    gtab, data, _ = noisy
    fit = DkiFweModel(gtab, "ML", 0.5, noise="gaussian").fit(data[:20])
    plain = DkiFweModel(gtab, "ML", 0.5, free_water=False).fit(data[:20])
    assert np.median(fit.condition_number() / plain.condition_number()) > 1.5
    one, scheme = fit[int(np.argmax(fit.f))], Scheme.from_gtab(gtab)

    def signal(x):
        md = x[[1, 3, 6]].mean()
        tissue = Dki().signal(
            np.concatenate([[0], x[1:7], md**2 * x[7:22]])[None], scheme
        )[0]
        return np.exp(x[0]) * ((1 - x[22]) * tissue + x[22] * np.exp(-3 * scheme.b))

    x = np.concatenate(
        [[np.log(one.S0_hat)], 1e3 * one.lower_triangular(), one.kt, [one.f]]
    )
    jacobian = np.array([signal(x + h) - signal(x - h) for h in 1e-6 * np.eye(23)])
    assert_allclose(
        one.condition_number(), np.linalg.cond(jacobian @ jacobian.T), rtol=1e-4
    )
    fit.f[:2] = 0.027, 0.053  # the paper's example
    assert_allclose(fit.volume_fraction(73)[:2], [0.01, 0.02], atol=3e-4)


def test_poor_protocols():
    with pytest.raises(ValueError, match="3 distinct b-values, and at least 4"):
        DkiFweModel(shells())
    with pytest.warns(UserWarning, match="no shell below b = 768"):
        DkiFweModel(shells((1000, 2000, 3000), (20, 20, 20)))
    with pytest.raises(ValueError, match="diso is in mm²/s"):
        DkiFweModel(PAPERS, diso=3)


@pytest.mark.parametrize("method", ["MAP", "BSP"])
def test_a_sample_slabs_and_short_chains_lose_nothing(monkeypatch, method):
    gtab, data, tissue = simulated("dki_fwe", 4000, snr=25)
    data, truth = data.reshape(20, 20, 10, -1), tissue.metric("f").reshape(20, 20, 10)
    model = DkiFweModel(gtab, method, 4.0)
    monkeypatch.setattr(_region_fit, "_MOST_AT_ONCE", 1500)
    monkeypatch.setattr(_region_fit, "_SAMPLE", 2000)
    quick = model.fit(data)
    monkeypatch.undo()
    monkeypatch.setattr(_region_fit, "_FIRST_RUN", 1)
    whole = model.fit(data)
    assert rmse(quick.f, truth) < 1.04 * rmse(whole.f, truth)
    if method == "BSP":
        inside = [
            np.mean(abs(x.f - truth) < 1.645 * x.std["f"]) for x in (quick, whole)
        ]
        assert inside[0] > inside[1] - 0.03
        assert np.mean(quick.status & Status.NOT_CONVERGED > 0) < 0.005
