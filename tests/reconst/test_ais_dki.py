import numpy as np
import pytest
from dipy.data import default_sphere, get_fnames
from dipy.reconst import dki, dki_micro
from dipy.reconst.cross_validation import kfold_xval
from numpy.testing import assert_allclose

from dipy_design.core import Status
from dipy_design.core._sphere import quadrature
from dipy_design.design import named_scheme
from dipy_design.io import load_scan
from dipy_design.reconst import AisDkiModel, KurtosisFit
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._dki import Dki
from tests.reconst.common import rows_of, theta_of
from tests.reference import least_squares as plain
from tests.scans import part_of, real, rmse, shells, simulated


@pytest.fixture(scope="module")
def noisy():
    gtab, data, _ = simulated("dki", 24, snr=40)
    return gtab, data, AisDkiModel(gtab).fit(data)


@pytest.mark.parametrize("method", ["UAIS", "CAIS"])
@pytest.mark.parametrize("table", ["plain", "no b=0", "jittered"])
def test_noise_free_signals_are_recovered(method, table):
    gtab = shells((500, 1200, 2500), (20, 20, 30), 0 if table == "no b=0" else 2)
    if table == "jittered":
        gtab = part_of(gtab)
        gtab.bvals += np.random.default_rng(0).uniform(0, 15, len(gtab.bvals))
        gtab.bvecs[:2] = [0, 0, 1]
    _, data, prior = simulated("dki", 50, gtab=gtab)
    fit = AisDkiModel(gtab, method).fit(data)
    assert_allclose(fit.S0_hat, 100, rtol=1e-7)
    for name in ("md", "fa", "ad", "rd", "mk", "ak", "rk", "ka"):
        values = getattr(fit, name)
        assert_allclose(
            values() if callable(values) else values, prior.metric(name), rtol=1e-5
        )


@pytest.mark.parametrize("n_reweights", [1, 3])
def test_uais_equals_numpy(noisy, n_reweights):
    gtab, data, _ = noisy
    data, rows = data.copy(), rows_of(Dki(), gtab)
    data[3, 10], data[4, [20, 60]] = -1, np.nan
    expected = [plain.reweighted(rows[y > 0], y[y > 0], n_reweights) for y in data]
    fit = AisDkiModel(gtab, "UAIS", n_reweights=n_reweights).fit(data)
    assert_allclose(theta_of(fit), expected, atol=1e-10)


def test_uais_with_one_reweighting_is_dipys_wls(noisy):
    gtab, data, _ = noisy
    ours = AisDkiModel(gtab, "UAIS", n_reweights=1).fit(data)
    theirs = dki.DiffusionKurtosisModel(gtab).fit(data)
    assert_allclose(ours.quadratic_form, theirs.quadratic_form, atol=1e-12)
    assert_allclose(ours.kt, theirs.kt, atol=1e-8)


def test_metrics_match_dipy(noisy):
    fit = noisy[2]
    theirs = dki.DiffusionKurtosisFit(fit.model, fit.model_params)
    # DIPY's closed forms treat eigenvalues within 2.5% of each other as equal.
    apart = (np.diff(fit.evals) < -0.03 * fit.evals[:, :2]).all(axis=1)
    assert apart.sum() > 15
    for name in ("mk", "ak", "rk"):
        ours, expected = getattr(fit, name)(), getattr(theirs, name)()
        assert_allclose(ours[apart], expected[apart], atol=2e-4)
        assert_allclose(ours, expected, atol=1e-2)
    assert fit.mk(max_kurtosis=0.5).max() == 0.5
    assert_allclose(fit.mk(analytical=False), theirs.mk(analytical=False))


@pytest.mark.parametrize(
    "evals", [(1, 1, 1), (2, 0.5, 0.5), (1, 1, 0.3), (2.5, 0.1, 0.004)]
)
def test_constant_kurtosis_at_any_eigenvalues(evals):
    points = tensors.interpolation(4)[0]
    profile = 1.3 * (points**2 @ evals / np.mean(evals)) ** 2
    params = np.concatenate(
        [evals, np.eye(3).ravel(), profile @ tensors.interpolation(4)[1]]
    )
    fit = KurtosisFit(None, params)
    assert_allclose(
        [fit.mk(), fit.ak(), fit.rk(), fit.ka()], [1.3, 1.3, 1.3, 0], atol=2e-6
    )


def test_dipy_takes_the_fit(noisy):
    gtab, data, fit = noisy
    assert isinstance(fit, dki.DiffusionKurtosisFit)
    theirs, few = dki.DiffusionKurtosisFit(fit.model, fit.model_params), fit[:3]
    assert_allclose(
        fit.predict(gtab, S0=fit.S0_hat), theirs.predict(gtab, S0=fit.S0_hat)
    )
    assert_allclose(fit.model.predict(fit.model_params), theirs.predict(gtab))
    assert_allclose(fit.odf(default_sphere), theirs.odf(default_sphere))
    assert ((fit.kfa > 0) & (fit.kfa < 1)).all()
    kmax = few.kmax()
    assert (kmax >= few.mk()).all()
    awf = dki_micro.axonal_water_fraction(few.model_params)
    assert_allclose(awf, kmax / (kmax + 3), atol=1e-2)
    outer, inner = dki_micro.diffusion_components(few.model_params, awf=awf)
    assert_allclose(
        awf[:, None] * inner + (1 - awf[:, None]) * outer,
        few.lower_triangular(),
        atol=1e-9,
    )
    assert rmse(kfold_xval(fit.model, data, 5), data) < 2 * 100 / 40


@pytest.mark.parametrize("method", ["CAIS", "SCAIS"])
def test_constraints_between_their_axes(method):
    """The figures that the manual states, and eigenvalues that DIPY can use."""
    gtab, data, _ = simulated("dki", 400, snr=8)
    data[200:] = np.random.default_rng(0).rayleigh(10, data[200:].shape)
    fit = AisDkiModel(gtab, method).fit(data.reshape(20, 20, -1))
    assert fit.evals.min() >= 4e-6 and not fit.status[:10].any()
    assert dki.mean_kurtosis(fit.model_params[:10]).min() > 0
    theta, points = theta_of(fit), quadrature()[0]
    assert (theta @ Dki().constraints(2.5).rows.T).min() > -1e-9
    d = theta[:200, 1:7] @ tensors.profile_rows(points, 2).T
    v = theta[:200, 7:] @ tensors.profile_rows(points, 4).T
    excess = np.maximum(-v, v - 3 * d / 2.5).max(axis=1) / v.max(axis=1)
    assert excess.max() < 0.08


@pytest.mark.parametrize("method", ["UAIS", "CAIS"])
def test_smoothing_helps_in_uniform_tissue_and_stays_in_the_mask(method):
    gtab, clean, prior = simulated("dki", 1, tissue="white_matter")
    data = clean + np.random.default_rng(0).normal(0, 3, (12, 12, 4, clean.shape[1]))
    mask = np.indices(data.shape[:3])[0] < 8
    rough, smooth = (
        AisDkiModel(gtab, m, fwhm=1.5).fit(data, mask) for m in (method, "S" + method)
    )
    assert rmse(smooth.mk()[mask], prior.metric("mk")) < 0.9 * rmse(
        rough.mk()[mask], prior.metric("mk")
    )
    assert_allclose(smooth.evals, rough.evals)
    data[~mask] = 1
    assert_allclose(smooth.model.fit(data, mask).model_params, smooth.model_params)
    with pytest.raises(ValueError, match="needs a slice or a volume"):
        smooth.model.fit(data[mask])


def test_a_negative_diffusivity_is_flagged():
    gtab = shells()
    fit = AisDkiModel(gtab, "UAIS").fit(np.exp(gtab.bvals * 1e-4))
    assert fit.status == Status.NOT_POSITIVE and fit.mk() == 0


def test_losing_the_only_b0_fails_even_with_jitter():
    gtab = part_of(shells(n_b0=1))
    gtab.bvals[1:] += np.random.default_rng(0).uniform(-5, 5, 70)
    data = simulated("dki", 2, snr=50, gtab=gtab)[1]
    data[0, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of 2"):
        assert AisDkiModel(gtab).fit(data).status.tolist() == [Status.FAILED, 0]


@pytest.mark.parametrize(
    ("gtab", "cause"),
    [
        (shells((1000,), (60,)), "2 distinct b-values.*add a shell"),
        (shells((1000, 2000), (6, 6)), "12 distinct directions.*15"),
        (named_scheme("Q3"), "needs linear encoding"),
    ],
)
def test_unsolvable_tables_are_refused(gtab, cause):
    with pytest.raises(ValueError, match=cause):
        AisDkiModel(gtab)


def test_small_101d():
    scan = load_scan(*get_fnames(name="small_101D"), None)
    fit = AisDkiModel(scan.gtab).fit(scan.data)
    assert fit.mk().min() > 0 and 0.5 < np.median(fit.mk()) < 1.2


def test_no_dark_voxels_in_brain_slice(data_dir):
    scan = real(data_dir / "brain_slice")
    data, gtab, mask = scan.data, scan.gtab, scan.mask
    used = np.isin(gtab.bvals, [0, 1000, 2000])
    others = (gtab.bvals == 0) | ((gtab.bvals < 2000) & ~used)
    truth = AisDkiModel(part_of(gtab, others), "UAIS", n_reweights=1).fit(
        data[mask][:, others]
    )
    tissue = (truth.md < 1.5e-3) & (truth.mk() > 0)
    voxels, table = data[mask][tissue][:, used], part_of(gtab, used)
    ours = AisDkiModel(table).fit(voxels).mk()
    theirs = dki.DiffusionKurtosisModel(table).fit(voxels).mk()
    assert ours.min() > 0 and (theirs <= 0).sum() > 50
    assert rmse(ours, truth.mk()[tissue]) <= 0.75 * rmse(theirs, truth.mk()[tissue])


@pytest.mark.parametrize("metric", ["mk", "ak", "rk", "ka"])
def test_hand_made_eigenvalues_end_and_give_0(metric):
    gtab, data, _ = simulated("dki", 6)
    fit = AisDkiModel(gtab).fit(data)
    expected = getattr(fit, metric)()
    fit.model_params[:5, :3] = [
        [-1e-5, 8e-4, 1.5e-3],
        [0, 8e-4, 1.5e-3],
        [1e-3, -2e-3, 1e-3],
        [np.inf, 1e-3, 1e-3],
        [np.nan, 1e-3, 1e-3],
    ]
    assert_allclose(getattr(fit, metric)(), [0] * 5 + [expected[5]])


def test_mk_does_not_depend_on_the_order_of_the_eigenvalues():
    gtab, data, _ = simulated("dki", 6, tissue="white_matter")
    fit = AisDkiModel(gtab).fit(data)
    expected, params = fit.mk(), fit.model_params
    params[:, :12] = params[:, :12].reshape(6, 4, 3)[..., ::-1].reshape(6, 12)
    assert_allclose(fit.mk(), expected, rtol=1e-9)
