"""The adaptive prior: lesions, the flag, stored priors and dense fibres."""

import json
import pickle
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import binary_erosion

from dipy_design.core import Status, btensor_table
from dipy_design.core._sphere import random_rotations
from dipy_design.design.tissue._prior import samples_of
from dipy_design.reconst import AisDkiModel, DkiFweModel, ShrinkagePrior
from dipy_design.reconst.free_water._departures import Departures, neighbourhoods
from dipy_design.solvers import _hierarchical as _shrinkage
from dipy_design.solvers._gaussian import Gaussian
from tests.reconst.free_water.test_model import (
    PAPERS,
    errors,
    real_white_matter,
    with_water,
)
from tests.scans import real, simulated

#: Factors on D and on MK.
TUMOUR, STROKE = (1.4, 0.55), (0.55, 1.6)


def phantom(shape, snr, seed, lesions=(TUMOUR, STROKE), theta=None):
    """An image with round lesions of 50 voxels; its flat truth, and their labels."""
    rng, count = np.random.default_rng(seed), int(np.prod(shape))
    if theta is None:
        theta = samples_of(
            simulated("dki", count, seed=seed, tissue="white_matter")[2]
        ).theta
    theta, labels = theta.copy(), np.zeros(count, int)
    places = np.indices(shape).reshape(len(shape), -1).T
    for k, (diffusivity, kurtosis) in enumerate(lesions):
        centre = np.multiply(shape, 0.3 + 0.4 * k) - rng.uniform(size=len(shape))
        own = np.argsort(np.sum((places - centre) ** 2, axis=1))[:50]
        theta[own, 1:7] *= diffusivity
        theta[own, 7:] *= diffusivity**2 * kurtosis
        labels[own] = k + 1
    data, truth = with_water(PAPERS, theta, rng.beta(1, 8, count), snr, rng)
    return data.reshape(*shape, -1), truth, labels


def fit_of(data, method, snr, **options):
    """The fit of an image, as a list of voxels."""
    fit = DkiFweModel(PAPERS, method, 1 / snr, **options).fit(data)
    return fit[np.ones(fit.shape, bool)]


def contrast(values, truth, labels, label=1):
    """The share of a lesion's true contrast that `values` show."""
    found, true = (
        x[labels == label].mean() - x[labels == 0].mean() for x in (values, truth)
    )
    return found / true


def against(fit):
    return fit.status & Status.AGAINST_PRIOR > 0


def test_lesions_in_colliers_simulation(data_dir):
    theta = real_white_matter(data_dir, 5000, np.random.default_rng(0))
    data, truth, labels = phantom((25, 20, 10), 17.5, 0, theta=theta)
    ours = fit_of(data, "BSP", 17.5)
    papers = fit_of(data, "BSP", 17.5, shrinkage="gaussian", n_burn=50, n_samples=150)
    assert contrast(papers.mk(), truth[3], labels) < 0.8
    assert 0.88 <= contrast(ours.mk(), truth[3], labels) < 1.2
    covered = np.abs(ours.mk() - truth[3]) < 1.645 * ours.std["mk"]
    assert min(covered[labels == 1].mean(), covered[labels == 2].mean()) >= 0.75
    rest = labels == 0
    assert against(ours)[~rest].mean() > 0.7 and against(ours)[rest].mean() < 0.02
    assert (
        errors(ours[rest], truth[:, rest]) < 1.15 * errors(papers[rest], truth[:, rest])
    ).all()


@pytest.mark.parametrize(
    ("shape", "snr", "seed"),
    [((20, 15, 10), 12, 0), ((55, 55), 17.5, 1), ((20, 15, 10), 25, 2)],
)
def test_lesions_keep_their_contrast_and_are_flagged(shape, snr, seed):
    data, truth, labels = phantom(shape, snr, seed)
    ours, papers = (
        fit_of(data, "MAP", snr, shrinkage=kind) for kind in ("adaptive", "gaussian")
    )
    rest, sick = labels == 0, labels > 0
    lost = [abs(1 - contrast(fit.mk(), truth[3], labels)) for fit in (ours, papers)]
    assert lost[0] < 0.7 * lost[1]
    for label in (1, 2):
        assert 0.85 < contrast(1e3 * ours.md, truth[2], labels, label) < 1.2
    elsewhere, in_tumour = (
        errors(ours[part], truth[:, part]) / errors(papers[part], truth[:, part])
        for part in (rest, labels == 1)
    )
    assert elsewhere.max() < 1.05 and in_tumour[3] < 0.85
    for fit in (ours, papers):
        assert against(fit)[sick].mean() > 0.7 and against(fit)[rest].mean() < 0.02


def test_tissue_without_lesions_is_left_alone():
    data, truth, _ = phantom((15, 10, 10), 20, 3, lesions=())
    ours, papers = (
        fit_of(data, "MAP", 20, shrinkage=kind) for kind in ("adaptive", "gaussian")
    )
    assert (errors(ours, truth) < 1.02 * errors(papers, truth)).all()
    assert against(ours).mean() < 0.003


@pytest.fixture(scope="module")
def small():
    data, truth, labels = phantom((12, 10, 8), 20, 4, lesions=(TUMOUR,))
    model = DkiFweModel(PAPERS, "MAP", 1 / 20)
    return data, truth, labels, model, model.fit(data)


def test_a_stored_prior_leaves_room_in_another_scan(small):
    data, truth, labels, model, _ = small
    healthy = model.fit(phantom((12, 10, 8), 20, 5, lesions=())[0]).priors[1]
    stored = json.loads(json.dumps(healthy.to_dict()))
    tumour = labels.reshape(data.shape[:3]) == 1
    ours = model.fit(data, tumour, prior=ShrinkagePrior(**stored))[tumour]
    del stored["scatter"]
    papers = model.fit(data, tumour, prior=ShrinkagePrior(**stored))[tumour]
    ratios = errors(ours, truth[:, labels == 1]) / errors(papers, truth[:, labels == 1])
    assert ratios[2] < 0.7 and against(ours).mean() > 0.7
    for scatter in (np.eye(3), np.zeros((2, 3, 3)), [np.eye(3), -np.eye(3)]):
        with pytest.raises(ValueError, match="scatter must be two covariances"):
            ShrinkagePrior(**stored, scatter=scatter)


def test_a_model_stored_without_the_option_is_gaussian(small):
    model = small[3]
    assert pickle.loads(pickle.dumps(model)).shrinkage == "adaptive"
    state, old = model.__getstate__(), object.__new__(DkiFweModel)
    del state["shrinkage"]
    old.__setstate__(state)
    assert old.shrinkage == "gaussian"


def test_axes_scale_rotation_and_order_do_not_matter(small):
    data, _, labels, model, fit = small
    turned = DkiFweModel(PAPERS, "MAP", 50).fit(1e3 * data[::-1].transpose(2, 0, 1, 3))
    assert_allclose(turned.f.transpose(1, 2, 0)[::-1], fit.f, atol=2e-3)
    assert_array_equal(against(turned).transpose(1, 2, 0)[::-1], against(fit))
    rng = np.random.default_rng(0)
    gtab = btensor_table(PAPERS.bvals, PAPERS.bvecs @ random_rotations(1, rng)[0], 1)
    rotated = DkiFweModel(gtab, "MAP", 1 / 20).fit(data)
    assert_allclose(rotated.md, fit.md, atol=2e-5)
    voxels, order = data.reshape(len(labels), -1), rng.permutation(len(labels))
    assert_allclose(model.fit(voxels[order]).f, model.fit(voxels).f[order], atol=2e-3)


def test_threads_do_not_change_a_widened_chain(small, monkeypatch):
    monkeypatch.setattr(_shrinkage, "_VOXELS_PER_SWEEP", 100)  # as in a large region
    options = {"n_burn": 6, "n_samples": 6}
    with pytest.warns(UserWarning, match="has not settled"):
        one, three = (
            fit_of(small[0], "BSP", 20, num_threads=n, **options) for n in (1, 3)
        )
    assert against(one).any()
    assert_array_equal(one.model_params, three.model_params)


@pytest.mark.parametrize("shape", [(5, 6), (4, 1, 5), (4, 3, 5), (3, 3, 3, 2)])
def test_neighbourhoods(shape):
    mask = np.random.default_rng(0).uniform(size=shape) < 0.6
    places, expected = np.argwhere(mask), np.zeros(2 * (mask.sum(),))
    for i, j in product(range(len(places)), repeat=2):
        apart = np.abs(places[i] - places[j])
        expected[i, j] = apart[:3].max() <= 1 and not apart[3:].any()
    found = neighbourhoods(np.flatnonzero(mask), shape).toarray()
    assert_allclose(found, expected / expected.sum(axis=1, keepdims=True))


def test_scatter_is_split_between_voxels_and_neighbourhoods():
    """MD varies smoothly, V from voxel to voxel, and 2% of the voxels are wild."""
    rng, grid = np.random.default_rng(0), (30, 30, 30)
    offsets = rng.standard_normal((27_000, 3)) * [1, 0.5, 2]
    offsets[:, 1] += np.repeat(np.linspace(-1, 1, 30), 900) * 1.5
    offsets[-540:, 2] += 30
    departures = Departures(np.arange(27_000), grid, np.ones(27_000, bool), False)
    scatter = departures.scatter(offsets, Gaussian(np.zeros(22), np.eye(22)))
    assert_allclose(np.diag(scatter[0]), [1.05, 4], rtol=0.1)
    assert_allclose(np.diag(scatter[1]), [0.8, 0], atol=0.15)
    flagged = departures.contradict(offsets, scatter)
    assert flagged[-540:].all() and flagged[:-2700].mean() < 1e-3


@pytest.mark.filterwarnings("ignore:.* are dark")
def test_dense_fibres_are_not_black(data_dir):
    scan = real(data_dir / "prisma_two_shell")
    data, gtab, mask = scan.data, scan.gtab, scan.mask
    cais = AisDkiModel(gtab).fit(data, mask)
    fibres = binary_erosion(mask, np.ones((3, 3, 1))) & (cais.fa > 0.7)
    ours, papers = (
        DkiFweModel(gtab, "MAP", free_water=False, shrinkage=kind).fit(data, mask)
        for kind in ("adaptive", "gaussian")
    )
    assert np.mean(papers.mk()[fibres] < 0.3) > 0.05
    assert np.mean(ours.mk()[fibres] < 0.3) < 0.01
    assert np.median(np.abs(ours.mk() - papers.mk())[mask]) < 0.02
