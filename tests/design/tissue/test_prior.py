import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import get_fnames
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from dipy.reconst.qti import QtiModel
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design, reconst, sims
from dipy_design.design import TissuePrior
from dipy_design.design.tissue._fits import FitReader
from dipy_design.design.tissue._plausible import screen
from dipy_design.design.tissue._prior import samples_of
from tests.design.common import in_unit, shelled, table_for

GTAB = shelled({0: 4, 1000: 30, 2500: 40})
FITTERS = {"dti": TensorModel, "dki": DiffusionKurtosisModel, "qti": QtiModel}


def isotropic(d, k, n):
    """The signal of `n` voxels with diffusivity `d` (µm²/ms) and kurtosis `k`."""
    decay = d * GTAB.bvals / 1000
    return np.tile(np.exp(-decay + k * decay**2 / 6), (n, 1))


def passed(signal):
    reader = FitReader(DiffusionKurtosisModel(GTAB).fit(1000 * signal), None)
    kept = np.zeros(len(signal), dtype=bool)
    kept[reader.index] = screen(reader.tissue(slice(None))).plausible
    return kept


@pytest.fixture(scope="module")
def brain_fit():
    signal = TissuePrior.builtin(n_samples=100).signal(GTAB)
    return DiffusionKurtosisModel(GTAB).fit(signal)


@pytest.mark.parametrize("unit", [1e-3, 1.0])
@pytest.mark.parametrize("model", FITTERS)
def test_a_fit_gives_back_its_tissue_in_any_unit(model, unit):
    truth, gtab = TissuePrior.builtin(model, "gm", n_samples=6), table_for(model)
    fit = FITTERS[model](in_unit(gtab, unit)).fit(1000 * truth.signal(gtab))
    prior = TissuePrior.from_fit(fit, n_samples=6)
    assert prior.model == model
    for name in samples_of(truth).model.metrics:
        found, expected = np.sort(prior.metric(name)), np.sort(truth.metric(name))
        assert_allclose(found, expected, rtol=1e-3)


def test_fluid_failed_kurtosis_and_most_background_are_left_out():
    tissue = TissuePrior.builtin(n_samples=100).signal(GTAB)
    faults = [isotropic(3, 0.3, 15), isotropic(0.7, -0.5, 15), isotropic(0.2, 1, 5)]
    signal = np.vstack([tissue, *faults, np.zeros((300, len(GTAB.bvals)))])
    kept = passed(sims.add_noise(signal, 1 / 50, rng=0))
    assert kept[:100].mean() > 0.9
    assert not kept[100:135].any()
    assert kept[135:].mean() < 0.05  # some noise happens to decay as tissue does


@pytest.mark.parametrize(("d", "k"), [(0.25, 1.8), (1.6, 0.3), (2.0, 0.0)])
def test_fixed_tissue_newborn_brain_and_water_are_kept(d, k):
    assert passed(sims.add_noise(isotropic(d, k, 30), 1 / 500, rng=0)).all()


@pytest.mark.parametrize(
    ("name", "md"), [("water", 1.95e-3), ("liquid_crystal", 0.4e-3)]
)
def test_real_phantoms_serve_as_pilots(pilot, name, md):
    prior = TissuePrior.from_fit(pilot(name, 10), n_samples=24)
    assert np.median(prior.metric("md")) == pytest.approx(md, rel=0.1)
    assert len(np.unique(prior.metric("md").round(9))) == 24
    assert design.optimize(prior, b_max=2000).gain > 1


def test_small_101d_serves_as_a_pilot():
    image, bvals, bvecs = get_fnames(name="small_101D")
    bvals, bvecs = read_bvals_bvecs(bvals, bvecs)
    data = load_nifti_data(image)
    mask = np.indices(data.shape[:3])[0] < 3
    fit = DiffusionKurtosisModel(gradient_table(bvals, bvecs=bvecs)).fit(
        data, mask=mask
    )
    prior = TissuePrior.from_fit(fit, n_samples=60)
    result = design.optimize(prior, 160)
    assert result.gain > 1
    assert design.score(design.named_scheme("T"), prior) > 1.3 * result.value
    assert 0.9 < result.efficiency < 1


@pytest.mark.parametrize(
    ("model", "fitter"),
    [("dki", "AisDkiModel"), ("qti", "IwllsQtiModel"), ("hot", "HotModel")],
)
def test_our_own_fits_give_back_their_tissue(model, fitter):
    truth, gtab = TissuePrior.builtin(model, "gm", n_samples=6), table_for(model)
    signal = np.vstack([truth.signal(gtab), np.full(len(gtab.bvals), np.nan)])
    with pytest.warns(UserWarning, match="1 of 7 voxels"):
        fit = getattr(reconst, fitter)(gtab).fit(signal)
    prior = TissuePrior.from_fit(fit, n_samples=6)
    assert prior.model == model
    for name in samples_of(truth).model.defaults.metrics:
        found, expected = np.sort(prior.metric(name)), np.sort(truth.metric(name))
        assert_allclose(found, expected, rtol=1e-3)


def test_poots_three_kinds_of_set(brain_fit):
    def drawn(tissue):
        return TissuePrior.from_fit(brain_fit, tissue=tissue, n_samples=30)

    assert drawn("white_matter").metric("fa").min() > 0.35  # 0.4 before the repair
    assert drawn("grey_matter").metric("fa").max() < 0.25
    assert not drawn("zero_kurtosis").metric("mk").any()


def test_one_voxel_is_repeated_in_every_orientation(brain_fit):
    prior = TissuePrior.from_fit(brain_fit, np.arange(100) == 0, n_samples=2000)
    assert np.ptp(prior.metric("fa")) < 1e-9
    signal = prior.signal(GTAB)[:, GTAB.bvals == 1000]
    assert np.ptp(signal.mean(axis=0)) < 0.1 * np.ptp(signal[0])


@pytest.mark.parametrize("model", ["dti", "hot", "dki_fwe"])
def test_a_dki_fit_serves_other_models(brain_fit, model):
    prior = TissuePrior.from_fit(brain_fit, model=model, f_range=(0.2, 0.3))
    assert design.evaluate(table_for(model), prior)["md"] > 0
    if model == "dki_fwe":
        assert_allclose(
            np.percentile(prior.metric("f"), [0, 100]), [0.2, 0.3], atol=5e-3
        )


def test_priors_are_seeded(brain_fit):
    for make in (TissuePrior.builtin, lambda **k: TissuePrior.from_fit(brain_fit, **k)):
        first, same, other = (make(n_samples=5, rng=s).signal(GTAB) for s in (1, 1, 2))
        assert_array_equal(first, same)
        assert not np.allclose(first, other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mask": np.zeros(100)}, "the mask is empty"),
        ({"mask": np.ones(99)}, "the mask has shape"),
        ({"mask": np.arange(100) == 1, "tissue": "wm"}, "holds no white matter"),
        ({"model": "qti"}, "fit QTI to the pilot"),
        ({"model": "noddi"}, "unknown model"),
        ({"model": "hot", "order": 3}, "order must be even"),
        ({"model": "dki_fwe", "f_range": (0.5, 0.2)}, "f_range must rise"),
        ({"n_samples": 0}, "n_samples"),
    ],
)
def test_bad_requests_are_refused(brain_fit, options, message):
    with pytest.raises(ValueError, match=message):
        TissuePrior.from_fit(brain_fit, **options)


def test_a_pilot_of_background_and_a_wrong_object_are_refused():
    flat = isotropic(0.1, 20, 10)
    with pytest.raises(ValueError, match="is plausible tissue; check"):
        TissuePrior.from_fit(DiffusionKurtosisModel(GTAB).fit(flat))
    with pytest.raises(ValueError, match="cannot take tissue from a ndarray"):
        TissuePrior.from_fit(flat)
