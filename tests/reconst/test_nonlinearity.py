"""Gradient nonlinearity, against signals made with each voxel's own table."""

import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from numpy.testing import assert_allclose

from dipy_design.core._scheme import Scheme
from dipy_design.reconst import AisDkiModel, DkiFweModel, HotModel, IwllsQtiModel
from dipy_design.sims import add_noise
from tests.scans import shells, simulated


def random_field(shape, size=0.05, seed=0):
    """Each element of L, which is not symmetric, is up to `size`."""
    return np.random.default_rng(seed).uniform(-size, size, (*shape, 9))


def own_table(gtab, grad_dev):
    """One voxel's table, by HCP's recipe."""
    matrix = np.eye(3) + grad_dev.reshape(3, 3, order="F")
    vectors = gtab.bvecs @ matrix.T
    length = np.linalg.norm(vectors, axis=1)
    bvals, bvecs = gtab.bvals * length**2, vectors / np.maximum(length, 1e-9)[:, None]
    if gtab.btens is None:
        return gradient_table(bvals, bvecs=bvecs)
    btens = matrix @ gtab.btens @ matrix.T
    return gradient_table(np.trace(btens, 0, 1, 2), bvecs=bvecs, btens=btens)


def scanned(truth, field):
    """The signals (n, N) of the voxels of a fit, each under its own table."""
    tables = (own_table(truth.model.gtab, one) for one in field)
    return np.array([truth[k].predict(one, S0=100) for k, one in enumerate(tables)])


def value(fit, name):
    found = getattr(fit, name)
    return found() if callable(found) else found


MODELS = {
    "UAIS": ("dki", lambda gtab: AisDkiModel(gtab, "UAIS"), ("fa", "mk", "rk")),
    "CAIS": ("dki", AisDkiModel, ("fa", "mk", "rk")),
    "QTI": ("qti", lambda gtab: IwllsQtiModel(gtab, "IWLLS"), ("fa", "mk", "ufa")),
    "DTI": ("dki", lambda gtab: HotModel(gtab, 2), ("ga",)),
    "order 4": ("dki", HotModel, ("ga",)),
    "order 8": ("dki", lambda gtab: HotModel(gtab, 8), ("ga",)),
    "water": (
        "dki_fwe",
        lambda gtab: DkiFweModel(gtab, "NLS", 0.01),
        ("fa", "mk", "f"),
    ),
}


def case(name, count):
    """A model, its metrics, and a fit that stands for the truth."""
    tissue, make, metrics = MODELS[name]
    gtab, signal, _ = simulated(tissue, count)
    model = make(gtab)
    if name in ("CAIS", "water"):  # tissue that the bounds allow at a higher b too
        higher = Scheme.from_gtab(gtab).at_b(1.25e-3 * gtab.bvals).to_gtab()
        inside = make(higher).fit(model.fit(signal).predict(higher, S0=100))
        signal = inside.predict(gtab, S0=100)
    return model, metrics, model.fit(signal)


@pytest.mark.parametrize("name", MODELS)
def test_noise_free_signals_are_recovered(name):
    model, metrics, truth = case(name, 30)
    field = random_field(truth.shape)
    data = scanned(truth, field)
    fit, ignorant = model.fit(data, grad_dev=field), model.fit(data)
    for metric in metrics:
        assert_allclose(value(fit, metric), value(truth, metric), 0, 1e-3)
    assert_allclose(fit.md, truth.md, rtol=1e-3)
    assert np.abs(ignorant.md / truth.md - 1).max() > 0.03
    assert np.abs(pickle.loads(pickle.dumps(fit)).residuals(data)).max() < 0.01
    assert_allclose(model.fit(data[3], grad_dev=field[3]).md, fit[3].md, rtol=1e-6)


# Above order 2 they hold only to the order of L, so that field is of the usual size.
@pytest.mark.parametrize(
    "name, size", [("UAIS", 0.15), ("QTI", 0.15), ("order 4", 0.05)]
)
def test_error_bars_are_those_of_the_voxels_own_table(name, size):
    model, _, truth = case(name, 3)
    field = random_field(truth.shape, size)
    data = add_noise(scanned(truth, field), 0.5, rng=0)
    fit = model.fit(data, grad_dev=field)
    for k in range(3):
        own = MODELS[name][1](own_table(model.gtab, field[k])).fit(data[k])
        for metric in own.std:
            expected = own.std[metric]
            assert_allclose(fit.std[metric][k], expected, rtol=0.03, err_msg=metric)


def test_the_constraints_hold_along_the_true_gradients():
    gtab, data, _ = simulated("dki", 200, snr=8)
    field = random_field((200,))
    fit = AisDkiModel(gtab).fit(data, grad_dev=field)
    assert fit.mk().min() > 0 and fit.evals.min() > 0 and fit.on_bound["k_max"].any()
    nominal = AisDkiModel(gtab).fit(data)
    assert_allclose(fit.residuals(data), nominal.residuals(data), atol=1e-8)


@pytest.mark.filterwarnings("ignore:the chain of")
def test_the_posterior_under_a_field():
    model, _, truth = case("water", 150)
    field = np.tile(0.05 * np.eye(3).ravel(), (150, 1))
    data = add_noise(scanned(truth, field), 1.0, rng=0)
    settings = {"sigma": 1.0, "n_burn": 50, "n_samples": 100}
    fit = DkiFweModel(model.gtab, **settings).fit(data, grad_dev=field)
    own = DkiFweModel(own_table(model.gtab, field[0]), **settings).fit(data)
    assert abs(np.mean(fit.f - own.f)) < 0.01
    assert np.mean(fit.md / own.md) == pytest.approx(1, abs=0.02)
    assert np.median(fit.std["md"] / own.std["md"]) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    "cause, field",
    [
        ("column by column", np.zeros((2, 3, 3))),
        ("not I \\+ L", np.tile(np.eye(3).ravel(), (2, 1))),
        ("not finite, in 2", np.full((2, 9), np.nan)),
    ],
)
def test_a_wrong_field_is_refused(cause, field):
    with pytest.raises(ValueError, match=cause):
        AisDkiModel(shells()).fit(simulated("dki", 2)[1], grad_dev=field)
