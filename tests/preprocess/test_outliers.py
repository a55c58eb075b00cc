"""``outliers="voxels"``."""

import numpy as np
import pytest
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.qti import QtiModel
from dipy.reconst.weights_method import weights_method_wls_m_est
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design.core import Status
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess import _outliers
from dipy_design.reconst import AisDkiModel, DkiFweModel, HotModel, IwllsQtiModel
from dipy_design.signals._dki import Dki
from tests.preprocess.dropouts import TABLE, real_tissue, with_dropouts
from tests.reference import outliers as reference
from tests.scans import part_of, real, rmse, shells, simulated

UK_BIOBANK = ((1000, 2000), (50, 50), 5)


def errors(fit, truth, some=slice(None)):
    """The RMSE of FA and of MK."""
    pairs = (fit.fa, truth.fa), (fit.mk(), truth.mk())
    return np.array([rmse(ours.ravel(), true[some]) for ours, true in pairs])


def test_the_kernel_agrees_with_refitting_without_each_sample():
    gtab, clean, _ = simulated("dki", 5)
    data, scheme = with_dropouts(clean, gtab, 0.06, 3).data, Scheme.from_gtab(gtab)
    test = _outliers.OutlierTest(scheme, Dki().rows(scheme))
    evidence, noise = test.evidence(
        data, _outliers.OutlierPrior(np.full(5, 3.5), 20, 0.05)
    )
    for signal, ours, level in zip(data, evidence, noise[:, 0], strict=True):
        theirs = reference.evidence(test.rows, test.volumes, signal, 3.5, 20, 0.05)
        assert_allclose(np.log(ours), np.log(theirs[0]), atol=1e-5)
        assert_allclose(level, theirs[1], rtol=1e-6)


@pytest.mark.parametrize("share", [0, 0.03, 0.06, 0.1])
@pytest.mark.parametrize(("table", "snr"), [(TABLE, 30), (TABLE, 12), (UK_BIOBANK, 20)])
def test_nearly_as_good_as_being_told_which(data_dir, table, snr, share):
    gtab, clean, truth = real_tissue(data_dir, 2000, table)
    data, dropped = with_dropouts(clean, gtab, share, 100 / snr)
    told = errors(AisDkiModel(gtab).fit(data, weights=~dropped), truth)
    ours = errors(AisDkiModel(gtab, outliers="voxels").fit(data), truth)
    assert np.all(ours < (1.12 if share else 1.04) * told)


@pytest.mark.parametrize("share", [0.03, 0.06, 0.1])
def test_better_than_dipys_robust_fits(data_dir, share):
    gtab, clean, truth = real_tissue(data_dir, 1000)
    data, some = with_dropouts(clean, gtab, share, 100 / 30).data, slice(None, None, 5)
    peers = (
        DiffusionKurtosisModel(gtab, fit_method="RWLS"),
        DiffusionKurtosisModel(gtab, fit_method="RESTORE", sigma=100 / 30),
    )
    rwls, restore = (errors(peer.fit(data[some]), truth, some) for peer in peers)
    cais, uais = (
        errors(AisDkiModel(gtab, name, outliers="voxels").fit(data)[some], truth, some)
        for name in ("CAIS", "UAIS")
    )
    assert np.all(cais < rwls) and np.all(cais < restore)
    # This truth meets the constraints, so compare the two fits of the log without them.
    assert uais[0] < rwls[0]


@pytest.mark.parametrize("share", [0, 0.06])
def test_noise_that_varies_threefold(share):
    gtab, clean, _ = simulated("dki", 2400, gtab=shells(*TABLE))
    sigma = np.linspace(2, 6, 60)[:, None, None, None]
    clean = clean.reshape(60, 40, 1, -1)
    data, dropped = with_dropouts(clean / sigma, gtab, share, 1)
    model = AisDkiModel(gtab)
    truth, told = model.fit(clean), model.fit(data * sigma, weights=~dropped)
    ours = AisDkiModel(gtab, outliers="voxels").fit(data * sigma)
    for end in (slice(15), slice(45, None)):
        assert rmse(ours.fa[end], truth.fa[end]) < (1.12 if share else 1.04) * rmse(
            told.fa[end], truth.fa[end]
        )


def test_qti_against_dipys_robust_qti():
    gtab, clean, _ = simulated("qti", 1000)
    data, dropped = with_dropouts(clean, gtab, 0.06, 100 / 30)
    truth, some = IwllsQtiModel(gtab, "IWLLS").fit(clean), slice(300)
    told = IwllsQtiModel(gtab, "IWLLS").fit(data, weights=~dropped)
    ours = IwllsQtiModel(gtab, "IWLLS", outliers="voxels").fit(data)
    default = IwllsQtiModel(gtab, outliers="voxels").fit(data)
    peer = QtiModel(gtab, weights_method=weights_method_wls_m_est, num_iter=4)
    theirs = peer.fit(data[some])
    for name in ("md", "fa", "k_bulk", "k_shear"):
        true, own = getattr(truth, name), getattr(ours, name)
        assert rmse(own, true) < 1.25 * rmse(getattr(told, name), true)
        peers = rmse(getattr(theirs, name), true[some])
        assert rmse(getattr(default, name)[some], true[some]) < peers


def test_higher_order_tensors():
    gtab, clean, _ = simulated("hot", 1000, gtab=shells((1000,), (60,), 6))
    data, dropped = with_dropouts(clean, gtab, 0.06, 100 / 30)
    truth, told = HotModel(gtab).fit(clean), HotModel(gtab).fit(data, weights=~dropped)
    ours = HotModel(gtab, outliers="voxels").fit(data)
    assert rmse(ours.ga, truth.ga) < 1.2 * rmse(told.ga, truth.ga)
    assert_array_equal(ours.n_outliers > 0, ours.status & Status.SAMPLES_LEFT_OUT > 0)


@pytest.mark.parametrize("method", ["ML", "MAP"])
def test_free_water(method):
    gtab, clean, _ = simulated("dki_fwe", 500)
    data, dropped = with_dropouts(clean, gtab, 0.05, 100 / 40)
    truth = DkiFweModel(gtab, "NLS", 1).fit(clean)
    told = DkiFweModel(gtab, method).fit(data, weights=~dropped)
    ours = DkiFweModel(gtab, method, outliers="voxels").fit(data)
    assert_allclose(ours.sigma, 2.5, rtol=0.08)
    for name in ("f", "fa"):
        true = getattr(truth, name)
        assert rmse(getattr(ours, name), true) < 1.15 * rmse(getattr(told, name), true)


def test_no_dependence_on_scale_unit_order_or_threads(monkeypatch):
    monkeypatch.setattr(_outliers, "_CHUNK", 128)
    gtab, clean, _ = simulated("dki", 500)
    data = with_dropouts(clean, gtab, 0.05, 3).data
    fit = AisDkiModel(gtab, outliers="voxels", num_threads=1).fit(data)
    assert 0.02 < fit.n_outliers.mean() / data.shape[1] < 0.05
    order = np.random.default_rng(0).permutation(data.shape[1])
    model = AisDkiModel(part_of(gtab, order, 1e-3), outliers="voxels", num_threads=3)
    other = model.fit(1e-4 * data[:, order])
    assert_array_equal(other.n_outliers, fit.n_outliers)
    assert_allclose(other.mk(), fit.mk(), atol=1e-5)


def test_a_slice_that_has_dropped_out_is_left_out_in_all_its_voxels():
    gtab, data, _ = simulated("dki", 1200, snr=15)
    data = data.reshape(20, 20, 3, -1)
    data[:, :, 1, 10] *= 0.7  # too little for any one voxel to tell
    fit = AisDkiModel(gtab, outliers="voxels").fit(data)
    assert fit.n_outliers[..., 1].all() and fit.n_outliers[..., ::2].mean() < 0.1


def test_a_voxel_that_cannot_spare_its_outliers_keeps_them():
    gtab, data, _ = simulated("dki", 1000, snr=200)
    few = np.r_[0:14, 34:50]
    data[:50, np.setdiff1d(range(74), few)] = np.nan
    data[:50, [1, 2, 5, 9]] *= 0.2
    fit, plain = (AisDkiModel(gtab, outliers=o).fit(data) for o in ("voxels", "none"))
    assert_array_equal(fit.status & Status.FAILED, plain.status & Status.FAILED)
    kept = fit.status & Status.OUTLIERS_KEPT > 0
    assert kept[:50].any() and not kept[50:].any() and not fit.n_outliers[kept].any()
    assert_allclose(fit.model_params[kept], plain.model_params[kept], atol=1e-6)


def test_a_table_with_nothing_to_spare_gets_a_warning():
    gtab, data, _ = simulated("hot", 300, snr=30, gtab=shells((1000,), (15,), 2))
    with pytest.warns(UserWarning, match="too few volumes to spare"):
        fit = HotModel(gtab, outliers="voxels").fit(data)
    assert_array_equal(fit.coefficients, HotModel(gtab).fit(data).coefficients)


@pytest.mark.filterwarnings("ignore:.* are dark")
@pytest.mark.parametrize("name", ["prisma_two_shell", "brain_block"])
def test_a_sound_real_scan_loses_few_samples(data_dir, name):
    scan = real(data_dir / name)
    fit = AisDkiModel(scan.gtab, "UAIS", outliers="voxels").fit(scan.data, scan.mask)
    assert fit.n_outliers[scan.mask].mean() < 0.01 * scan.data.shape[-1]
