"""`prepare`, its steps, and what the models make of a prepared scan."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import preprocess
from dipy_design.core import Status
from dipy_design.preprocess import Scan, prepare
from dipy_design.reconst import AisDkiModel, DirectionalAisModel, DkiFweModel, HotModel
from tests.preprocess.dropouts import with_dropouts
from tests.preprocess.phantoms import PROTOCOLS, signal
from tests.preprocess.phantoms import scan as phantom
from tests.preprocess.ringing import ringing_phantom
from tests.scans import part_of, shells

quiet = pytest.mark.filterwarnings("ignore::UserWarning")


def faulty():
    gtab, data = phantom()
    data[:, :, 2, 30] *= 0.3
    return Scan(data * np.linspace(1, 0.9, 102), gtab)


@quiet
def test_prepare_is_its_steps():
    marks, grad_dev = np.zeros((102, 6)), np.full((12, 12, 6, 9), 0.01)
    marks[40, 1] = 1
    options = {"level": True, "outliers": "voxels", "repair_dark": True}
    whole = prepare(
        faulty(), exclude=[5], eddy_outliers=marks, grad_dev=grad_dev, **options
    )
    scan = preprocess.select_volumes(faulty(), exclude=5)
    scan = preprocess.add_grad_dev(scan, grad_dev)
    scan = preprocess.leave_out_eddy_outliers(scan, marks)
    for step in ("correct_drift", "leave_out_dropouts", "leave_out_outliers"):
        scan = getattr(preprocess, step)(scan)
    scan = preprocess.repair_dark_voxels(scan)
    for name in ("data", "weights", "status", "grad_dev", "slices_left_out"):
        assert_array_equal(getattr(scan, name), getattr(whole, name))
    assert_array_equal(np.argwhere(scan.slices_left_out), [[1, 39], [2, 29]])
    assert scan.findings == whole.findings and scan.noise.snr == whole.noise.snr


def test_python_is_told_of_arguments_and_they_cure_the_findings():
    with pytest.warns(UserWarning) as caught:
        scan = prepare(faulty(), outliers="none")
    first, second = (str(one.message) for one in caught)
    assert "`level=True`" in first and '`outliers="slices"`' in second
    assert "--" not in first + second and caught[0].filename == __file__
    assert (scan.status[:, :, 2] == Status.OUTLIERS_KEPT).all()
    drift, dropouts = scan.findings
    assert dropouts.figures == {"slices": [2], "volumes": [30]}
    with pytest.warns(UserWarning, match="the fit leaves them out") as caught:
        cured = prepare(scan, **drift.arguments, **dropouts.arguments)
    assert len(caught) == 1 and not cured.status.any()
    assert_allclose(cured.drift, np.linspace(1, 0.9, 102), atol=0.01)


@quiet
def test_dropouts_are_left_out_in_spite_of_a_fatal_finding():
    gtab, data = phantom("blocks")
    data[..., 40] = data[..., 0]
    data[:, :, 3, 12] *= 0.2
    with pytest.raises(ValueError, match="volume 40 does not fit.*no_checks=True"):
        prepare(Scan(data, gtab))
    scan = prepare(Scan(data, gtab), no_checks=True)
    assert scan.findings[0].arguments == {"exclude": [40]}
    assert scan.slices_left_out[3, 12]
    assert AisDkiModel(gtab, outliers="slices").fit(data).n_outliers[:, :, 3].all()


@quiet
def test_what_is_out_of_order_or_out_of_reach_is_refused():
    scan = prepare(faulty())
    for message, call in {
        "before any other step": lambda: prepare(scan, b_max=1500),
        "as an array": lambda: prepare(scan, grad_dev="grad_dev.nii"),
        "in s/mm²": lambda: prepare(faulty(), b_max=2.5),
        "unknown outliers": lambda: prepare(scan, outliers="all"),
        "another table": lambda: AisDkiModel(shells()).fit(scan),
        "another table;": lambda: HotModel(
            part_of(scan.gtab, slice(None, None, -1))
        ).fit(scan),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="expected a Scan"):
        prepare(scan.data)


@quiet
def test_a_fit_of_the_scan_is_that_of_its_data_mask_and_weights():
    scan, model = prepare(faulty(), level=True), AisDkiModel(faulty().gtab)
    arrays = model.fit(scan.data, scan.mask, weights=scan.weights)
    assert_allclose(model.fit(scan).mk(), arrays.mk(), atol=1e-9)
    half = np.indices(scan.mask.shape)[0] < 6
    assert_allclose(model.fit(scan, half).mk(), arrays.mk() * half, atol=1e-9)


def test_a_model_takes_back_the_slices_that_it_needs():
    gtab, data = phantom("short", grid=(8, 8, 3))
    marks = np.zeros((29, 3))
    marks[11:21, 1] = 1  # DKI needs 22 volumes, and a tensor 7
    scan = prepare(Scan(data, gtab), eddy_outliers=marks)
    with pytest.warns(UserWarning, match="cannot do without them"):
        kurtosis = AisDkiModel(gtab).fit(scan)
    assert (kurtosis.status[:, :, 1] & Status.OUTLIERS_KEPT).all()
    assert not (kurtosis.status & Status.FAILED).any()
    assert not (HotModel(gtab, 2).fit(scan).status & Status.OUTLIERS_KEPT).any()


@quiet
def test_a_step_suits_the_model_although_prepare_does_not_know_it():
    gtab, data, mask, *_ = ringing_phantom()
    scan = prepare(Scan(data, gtab, mask), repair_dark=True)
    told = AisDkiModel(gtab, "UAIS", repair_dark=True).fit(data, mask)
    fit = AisDkiModel(gtab, "UAIS").fit(scan)
    assert_array_equal(fit.b0_factors, told.b0_factors)
    assert not np.array_equal(fit.b0_factors, scan.b0_factors)

    gtab = shells((3000,), (90,), 4)
    data = with_dropouts(100 * signal(gtab), gtab, 0.04, 0.5).data
    scan = prepare(Scan(data, gtab), outliers="voxels", kurtosis=False)
    fit = HotModel(gtab, 6).fit(scan)
    assert_array_equal(
        fit.n_outliers, HotModel(gtab, 6, outliers="voxels").fit(data).n_outliers
    )
    assert not np.array_equal(fit.n_outliers, np.sum(~scan.weights, axis=-1))


def test_the_directional_fit_says_what_it_cannot_use():
    gtab, data = phantom("three_axes")
    with pytest.warns(UserWarning, match="repair_dark=True` has no effect"):
        scan = prepare(Scan(data, gtab), outliers="voxels", repair_dark=True)
    with pytest.warns(UserWarning, match="leaves out only slices"):
        fit = DirectionalAisModel(gtab).fit(scan)
    assert_array_equal(fit.akc, DirectionalAisModel(gtab).fit(data).akc)


@quiet
def test_one_noise_model_serves_the_fits_and_their_error_bars():
    gtab = PROTOCOLS["interleaved"]()
    clean, rng = signal(gtab, grid=(30, 12, 4)), np.random.default_rng(0)
    sigma = np.linspace(0.01, 0.03, 30)[:, None, None]
    noise = sigma[..., None] * rng.normal(size=(2, *clean.shape))
    noise[..., gtab.bvals == 0] *= 1.6
    data = np.hypot(clean + noise[0], noise[1])
    spoilt = np.where((rng.random(data.shape) < 0.08) & (gtab.bvals > 0), 0.3, 1) * data
    for scan in (
        prepare(Scan(data, gtab)),
        prepare(Scan(spoilt, gtab), outliers="voxels"),
    ):
        assert np.median(scan.noise.sigma / sigma) == pytest.approx(1, abs=0.1)
        assert scan.noise.b0_scatter == pytest.approx(1.6, rel=0.1)
        for model in AisDkiModel(gtab), DkiFweModel(gtab, "NLS"):
            assert_allclose(model.fit(scan).sigma, scan.noise.sigma)
