import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.reconst.msdki import MeanDiffusionKurtosisFit, MeanDiffusionKurtosisModel
from numpy.testing import assert_allclose

from dipy_design import design, preprocess
from dipy_design.core import Status, btensor_table
from dipy_design.core._sphere import even_directions
from dipy_design.reconst import MeanSignalDkiModel, region_statistics
from dipy_design.sims import add_noise
from tests.scans import part_of, shells, simulated

B = np.repeat([0, 500, 1000, 1500, 2000, 2500.0], [4, 3, 3, 6, 6, 9])
TABLE = shells((500, 1000, 2500), (6, 12, 20))


def body(vectors, grid=(20, 20, 6), sigma=2.0, seed=0):
    """MSD is 1.2e-3, and MSK 0.8."""
    gtab = gradient_table(B, bvecs=vectors * (B > 0)[:, None], atol=2)
    signal = 100 * np.exp(-1.2e-3 * B + 0.8 * (1.2e-3 * B) ** 2 / 6)
    return add_noise(np.broadcast_to(signal, (*grid, len(B))), sigma, rng=seed), gtab


XYZ, TRACES = np.resize(np.eye(3), (len(B), 3)), np.zeros((len(B), 3))


def test_it_is_dipys_fit():
    gtab, data, _ = simulated("dki", 120, snr=20, gtab=TABLE)
    data[0, -1] = -3  # real-valued data
    ours = MeanSignalDkiModel(gtab).fit(data)
    theirs = MeanDiffusionKurtosisModel(gtab, return_S0_hat=True).fit(data)
    assert isinstance(ours, MeanDiffusionKurtosisFit) and ours.std is None
    for name in ("msd", "msk", "S0_hat", "smt2f", "smt2di"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    assert_allclose(ours.predict(gtab, S0=2.0), theirs.predict(gtab, S0=2.0), rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(ours))[3:5].msk, ours.msk[3:5])


def test_units_scale_order_and_weights():
    gtab, data, _ = simulated("dki", 30, snr=20, gtab=TABLE)
    fit, order = MeanSignalDkiModel(gtab).fit(data), np.argsort(data[0])
    other = MeanSignalDkiModel(part_of(gtab, order, 1e-3)).fit(1e-6 * data[:, order])
    assert_allclose(other.model_params, fit.model_params * [1e3, 1], rtol=1e-6)
    counts = np.arange(len(gtab.bvals)) % 3
    repeated = np.repeat(np.arange(len(counts)), counts)
    expected = MeanSignalDkiModel(part_of(gtab, repeated)).fit(data[:, repeated])
    assert_allclose(fit.model.fit(data, weights=counts).msk, expected.msk, rtol=1e-6)


def test_bad_voxels_are_flagged():
    gtab, data, _ = simulated("dki", 4, gtab=TABLE)
    data[0], data[1], data[2, 9] = 0, np.nan, np.inf
    with pytest.warns(UserWarning, match="2 of 4 voxels could not"):
        fit = MeanSignalDkiModel(gtab).fit(data)
    assert list(fit.status) == [Status.FAILED] * 2 + [Status.SAMPLES_LEFT_OUT, 0]
    assert not fit.model_params[:2].any() and np.isfinite(fit.model_params).all()


def test_tables_that_it_cannot_take():
    with pytest.raises(ValueError, match="add a shell"):
        MeanSignalDkiModel(shells((1000,), (30,)))
    with pytest.raises(ValueError, match="one b-tensor shape"):
        MeanSignalDkiModel(btensor_table(B, XYZ, np.arange(len(B)) % 2))


def test_the_priors_msk_is_that_of_the_averaged_signal():
    prior = design.TissuePrior.builtin("msdki", "white_matter", n_samples=20)
    axes = np.tile(even_directions(200), (3, 1))
    gtab = gradient_table(np.repeat([0, 60, 120], 200), bvecs=axes)
    fit = MeanSignalDkiModel(gtab).fit(prior.true_signal(gtab))
    assert_allclose(fit.msk, prior.true_metric("msk"), rtol=0.05)


@pytest.mark.parametrize("vectors", [XYZ, TRACES], ids=["xyz", "traces"])
@pytest.mark.parametrize(
    "step",
    [{}, {"denoise": True}, {"rician": True}, {"outliers": "voxels"}, {"level": True}],
    ids=str,
)
def test_prepared_scans_and_their_error_bars(vectors, step):
    data, gtab = body(vectors)
    data[:, :, 2, 20] *= 0.3
    with pytest.warns(UserWarning, match="slice"):
        scan = preprocess.prepare(preprocess.Scan(data, gtab), **step)
    fit = MeanSignalDkiModel(scan.gtab).fit(scan)
    for part in fit, fit[:, :, 2]:
        assert np.median(part.msd) == pytest.approx(1.2e-3, rel=0.01)
        assert np.median(part.msk) == pytest.approx(0.8, rel=0.02)
    if "denoise" not in step:  # which leaves hardly any scatter in an even phantom
        assert np.median(fit.std["msk"]) == pytest.approx(fit.msk.std(), rel=0.25)
        table = region_statistics(fit, scan, np.ones(fit.shape, int))[1]
        assert table["msk_se"] == pytest.approx(fit.msk.std() / 2400**0.5, rel=0.4)


def test_the_floor_is_corrected():
    data, gtab = body(XYZ, sigma=8)
    scan = preprocess.Scan(data, gtab)
    plain, corrected = (
        np.median(MeanSignalDkiModel(gtab).fit(x).msk) - 0.8
        for x in (scan, preprocess.remove_floor(scan))
    )
    assert plain > 0.03 and abs(corrected) < plain / 2


def test_gradient_nonlinearity_scales_b():
    data, gtab = body(XYZ, (3, 3, 3), 1e-9)
    grad_dev = np.broadcast_to(0.1 * np.eye(3).ravel(), (3, 3, 3, 9))
    fit = MeanSignalDkiModel(gtab).fit(data, grad_dev=grad_dev)
    assert_allclose(fit.model_params[0, 0, 0], [1.2e-3 / 1.21, 0.8], rtol=1e-5)
    assert np.abs(fit.residuals(data)).max() < 1e-3
