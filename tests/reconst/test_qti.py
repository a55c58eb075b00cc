import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst import qti
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from dipy_design.core import Status, btensor_table
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_directions
from dipy_design.design.tissue._prior import samples_of
from dipy_design.reconst import IwllsQtiModel
from dipy_design.signals._qti import Qti
from dipy_design.sims import add_noise
from tests.reconst.common import rows_of, theta_of
from tests.reference import least_squares as plain
from tests.scans import part_of, real, rmse, shells, simulated

METHODS = ["LLS", "WLLS", "IWLLS", "NLS", "CIWLLS1", "CIWLLS2", "CIWLLS3"]
METRICS = ["md", "fa", "ufa", "mk_i", "mk_a"]


def linear_and_spherical(jitter=0.0):
    linear, rng = shells((700, 1400, 2000), (15, 15, 30)), np.random.default_rng(0)
    b = np.append(linear.bvals, np.repeat([700, 1400, 2000], 8))
    shapes = np.append(np.ones(64), rng.uniform(-jitter, jitter, 24))
    return btensor_table(b, np.vstack([linear.bvecs, linear.bvecs[10:34]]), shapes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rank", [28, 23])
def test_noise_free_signals_are_recovered(method, rank):
    gtab, data, prior = simulated(
        "qti", 20, gtab=None if rank == 28 else linear_and_spherical()
    )
    model = IwllsQtiModel(gtab, method)
    fit = model.fit(data)
    assert model.rank == rank and not fit.status.any()
    for name in (*METRICS, "op", "mk"):
        assert_allclose(
            getattr(fit, name),
            prior.metric(name),
            rtol=2e-3,
            atol=1e-3 * (name != "md"),
        )


def test_b_tensors_need_not_be_axisymmetric():
    rng = np.random.default_rng(0)
    roots = rng.standard_normal((60, 3, 3)) * rng.uniform(0, 1, (60, 1, 3))
    btens = roots @ roots.transpose(0, 2, 1)
    b = np.tile([300.0, 1000, 2000], 20)
    btens *= (b / np.trace(btens, axis1=1, axis2=2))[:, None, None]
    gtab = gradient_table(b, bvecs=np.tile([1.0, 0, 0], (60, 1)), btens=btens)
    prior = simulated("qti", 5)[2]
    params = samples_of(prior).theta / 1000.0 ** Qti().degrees
    fit = IwllsQtiModel(gtab, "IWLLS").fit(qti.QtiFit(params).predict(gtab))
    assert_allclose(fit.ufa, prior.metric("ufa"), rtol=1e-6)


def test_unconstrained_methods_equal_their_definitions():
    gtab, data, _ = simulated("qti", 6, snr=25)
    rows = rows_of(Qti(), gtab)

    def nonlinear(y):
        start = plain.reweighted(rows, y, 1)
        return least_squares(
            lambda t: np.exp(rows @ t) - y, start, ftol=1e-14, xtol=1e-14
        ).x

    for method, solve, tolerance in [
        ("LLS", lambda y: plain.reweighted(rows, y, 0), 1e-10),
        ("WLLS", lambda y: plain.weighted(rows, y, y**2), 1e-10),
        ("IWLLS", lambda y: plain.reweighted(rows, y, 2), 1e-10),
        ("NLS", nonlinear, 1e-5),
    ]:
        fit = IwllsQtiModel(gtab, method).fit(data)
        assert_allclose(theta_of(fit), [solve(y) for y in data], atol=tolerance)


def test_one_reweighting_equals_dipy():
    gtab, data, _ = simulated("qti", 6, snr=25)
    gtab = part_of(gtab, scale=1e-3)
    ours = IwllsQtiModel(gtab, "IWLLS", n_reweights=1).fit(data)
    theirs = qti.QtiModel(gtab, fit_method="WLS").fit(data)
    assert isinstance(ours, qti.QtiFit)
    assert_allclose(ours.params, theirs.params, atol=1e-9)
    shared = "S0_hat md fa ufa mk k_bulk k_shear k_mu v_md v_shear v_iso"
    shared += " c_md c_mu c_m c_c d_sq"
    for name in shared.split():
        assert_allclose(
            getattr(ours, name), np.nan_to_num(getattr(theirs, name)), atol=1e-7
        )
    assert_allclose(ours.predict(gtab), theirs.predict(gtab))
    assert_allclose(ours.model.predict(ours.params), theirs.predict(gtab))
    ours = IwllsQtiModel(gtab, "CIWLLS1", n_reweights=1).fit(data)
    theirs = qti.QtiModel(gtab, fit_method="SDPdc", cvxpy_solver="CLARABEL").fit(data)
    assert_allclose(ours.params, theirs.params, atol=2e-4)


def test_bias_and_precision_with_q3():
    gtab, data, prior = simulated("qti", 4000, snr=25)
    fits = {m: IwllsQtiModel(gtab, m).fit(data) for m in ("WLLS", "IWLLS", "CIWLLS3")}
    bias = {m: np.mean(fit.mk_i - prior.metric("mk_i")) for m, fit in fits.items()}
    assert bias["WLLS"] > 0.08 and abs(bias["IWLLS"]) < 0.02
    for name in METRICS:
        free, held = (
            rmse(getattr(fits[m], name), prior.metric(name))
            for m in ("IWLLS", "CIWLLS3")
        )
        assert held < (0.85 if name in ("fa", "ufa") else 1) * free


@pytest.mark.parametrize("method", ["IWLLS", "CIWLLS1", "CIWLLS3"])
def test_bounds_on_mk_i_and_ufa(method):
    gtab, data, _ = simulated("qti", 300, snr=12, tissue="white_matter")
    # Half the voxels are nearly sticks, whose µFA is near 1.
    axes = even_directions(300)
    sticks = np.exp(
        -np.einsum("ai,nij,aj->an", axes, gtab.btens, axes) * 1e-3 - 2e-5 * gtab.bvals
    )
    data[:150] = add_noise(100 * (sticks[:150] + sticks[::-1][:150]) / 2, 4, rng=0)
    before = IwllsQtiModel(gtab, method).fit(data)
    after = IwllsQtiModel(gtab, method, limit_ufa=True).fit(data)
    within = before.ufa <= 1
    assert not within.all() and after.ufa.max() <= 1
    assert_allclose(after.params[within], before.params[within])
    assert_allclose(after.params[:, 1:7], before.params[:, 1:7])
    for least in (0.1, *[-0.1] * (method != "CIWLLS1")):
        fit = IwllsQtiModel(gtab, method, min_mk_i=least).fit(data)
        assert not (fit.status & Status.FAILED).any()
        assert least <= fit.mk_i.min() < least + 1e-4


@pytest.mark.parametrize("method", ["IWLLS", "CIWLLS1", "CIWLLS3"])
def test_jitter_does_not_pass_for_full_rank(method):
    gtab, data, prior = simulated("qti", 300, snr=50, gtab=linear_and_spherical(0.01))
    fit = IwllsQtiModel(gtab, method).fit(data)
    assert fit.model.rank == 23 and not fit.status.any()
    assert rmse(fit.mk_i, prior.metric("mk_i")) < 0.15


def test_undetermined_metrics_are_refused_by_name():
    gtab, data, prior = simulated("qti", 5, gtab=shells((1000, 2000)))
    with pytest.raises(ValueError, match=r"ufa \(µFA\).*one b-tensor shape"):
        IwllsQtiModel(gtab)
    fit = IwllsQtiModel(gtab, "CIWLLS2", metrics=["md", "mk"]).fit(data)
    assert_allclose(fit.mk, prior.metric("mk"), rtol=1e-4)
    with pytest.raises(ValueError, match="does not determine mk_i"):
        _ = fit.k_bulk
    assert fit.predict(shells()).shape == (5, 74)
    with pytest.raises(ValueError, match="does not determine the signal of volume"):
        fit.predict(linear_and_spherical())


def test_bad_options_are_refused():
    gtab = simulated("qti", 1)[0]
    with pytest.raises(ValueError, match="unknown constraint"):
        IwllsQtiModel(gtab, constraints=["positive"])
    with pytest.raises(ValueError, match="NLS takes no constraints"):
        IwllsQtiModel(gtab, "NLS", limit_ufa=True)


def test_added_constraints_hold():
    gtab, data, _ = simulated("qti", 50, snr=10)
    theta = theta_of(IwllsQtiModel(gtab, "CIWLLS1", constraints=["decay"]).fit(data))
    wanted = Qti().constraints(
        ["d_psd", "c_psd", "decay"], Scheme.from_gtab(gtab).b_max
    )
    assert min(plain.least_slack(wanted, voxel) for voxel in theta) >= 0


@pytest.mark.parametrize("method", METHODS[4:])
def test_real_voxels_rarely_need_the_fallback(data_dir, method):
    scan = real(data_dir / "liquid_crystal")
    data, gtab, mask = scan.data, scan.gtab, scan.mask
    status = IwllsQtiModel(gtab, method).fit(data, mask).status[mask]
    assert np.mean(status & (Status.FALLBACK | Status.FAILED) > 0) < 0.001
