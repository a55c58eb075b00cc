"""What every model promises: invariances, bad voxels, indexing and pickling."""

import pickle
import sys
import threading
from copy import copy, deepcopy
from functools import partial

import numpy as np
import pytest
from dipy.reconst.base import ReconstFit, ReconstModel
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import reconst
from dipy_design.core import Status, btensor_table
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import random_rotations
from dipy_design.core._voxels import Voxels
from dipy_design.design import named_scheme
from dipy_design.reconst.free_water import _region_fit
from tests.scans import part_of, simulated

FWE = partial(reconst.DkiFweModel, n_burn=10, n_samples=20)
#: The signal model, the model, and the tolerance of an iterative fit.
CASES = {
    **{
        m: ("dki", partial(reconst.AisDkiModel, fit_method=m), 1e-6)
        for m in ("UAIS", "CAIS", "SCAIS")
    },
    **{
        f"directional {m}": (
            "dki",
            partial(reconst.DirectionalAisModel, fit_method=m),
            1e-4,
        )
        for m in ("CAIS", "SUAIS")
    },
    **{
        f"QTI {m}": (
            "qti",
            partial(reconst.IwllsQtiModel, fit_method=m),
            1e-3 if m == "CIWLLS1" else 1e-4,
        )
        for m in ("WLLS", "IWLLS", "NLS", "CIWLLS1", "CIWLLS3")
    },
    **{
        f"FWE {m}": ("dki_fwe", partial(FWE, fit_method=m), 5e-3)
        for m in ("ML", "MAP", "BSP")
    },
    "HOT": ("hot", partial(reconst.HotModel, non_negative=True), 1e-6),
}

pytestmark = pytest.mark.filterwarnings("ignore:the chain of", "ignore:b0_threshold")


def maps(fit):
    """MD in µm²/ms for a table in s/mm², and a map of shape."""
    shape = fit.ga if isinstance(fit, reconst.HotFit) else fit.mk
    return np.stack([1e3 * fit.md, shape() if callable(shape) else shape])


@pytest.fixture(scope="module", params=CASES)
def case(request):
    name, make, tolerance = CASES[request.param]
    table = named_scheme("T") if "directional" in request.param else None
    gtab, data, _ = simulated(name, 126, snr=30, gtab=table)
    data = data.reshape(7, 6, 3, -1)
    return make, gtab, data, make(gtab).fit(data), tolerance


def test_types_indexing_and_pickling(case):
    _, gtab, data, fit, _ = case
    assert isinstance(fit, ReconstFit) and isinstance(fit.model, ReconstModel)
    some = data[..., 0] > 100
    for index in (2, (1, 2, 0), (slice(1, 4), ..., 1), some):
        assert_allclose(maps(fit[index]), [values[index] for values in maps(fit)])
    with pytest.raises(IndexError):
        fit[0, 0, 0, 0]
    stored = pickle.loads(pickle.dumps(fit))
    assert_array_equal(maps(stored), maps(fit))
    assert_array_equal(maps(stored.model.fit(data)), maps(fit))
    residual = fit.predict(gtab, S0=fit.S0_hat) - data
    assert residual.std() < 2 * 100 / 30
    assert fit[0, 0, 0].predict(gtab).shape == gtab.bvals.shape


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_unit_and_signal_scale(case, unit):
    make, gtab, data, fit, tolerance = case
    other = make(part_of(gtab, scale=unit)).fit(data * unit**2)
    assert_allclose(
        maps(other) * np.reshape([unit, 1], (2, 1, 1, 1)), maps(fit), atol=tolerance
    )
    assert_allclose(other.S0_hat / unit**2, fit.S0_hat, rtol=tolerance)


def test_volume_order(case):
    make, gtab, data, fit, tolerance = case
    order = np.random.default_rng(0).permutation(len(gtab.bvals))
    assert_allclose(
        maps(make(part_of(gtab, order)).fit(data[..., order])),
        maps(fit),
        atol=tolerance,
    )


def test_ex_vivo_tissue(case):
    make, gtab, data, fit, tolerance = case
    slow = {"diso": 3e-3 / 5} if isinstance(fit, reconst.DkiFweFit) else {}
    other = make(part_of(gtab, scale=5), **slow).fit(data)
    assert_allclose(
        maps(other) * np.reshape([5, 1], (2, 1, 1, 1)), maps(fit), atol=tolerance
    )


def test_rotation(case):
    """Constraints on fixed axes, and random numbers, allow small differences."""
    make, gtab, data, fit, tolerance = case
    scheme = Scheme.from_gtab(gtab)
    turned = scheme.directions @ random_rotations(1, np.random.default_rng(0))[0]
    other = maps(make(btensor_table(gtab.bvals, turned, scheme.b_delta)).fit(data))
    method = getattr(fit.model, "fit_method", "")
    if method in ("UAIS", "SUAIS", "WLLS", "IWLLS", "NLS", "CIWLLS1"):
        assert_allclose(other, maps(fit), atol=tolerance)
    assert np.median(np.abs(other - maps(fit))) < (0.04 if method == "BSP" else 0.003)


def test_memory_layout_and_type(case):
    make, gtab, data, _, tolerance = case
    whole = np.round(data * 50)
    stored = np.asfortranarray(whole.astype(np.int16))
    stored.setflags(write=False)
    model = make(gtab)
    assert_allclose(maps(model.fit(stored)), maps(model.fit(whole)), atol=tolerance)


def test_threads_do_not_change_the_result(case, monkeypatch):
    make, gtab, data, fit, _ = case
    module = sys.modules[type(fit.model).__module__]
    method = getattr(fit.model, "fit_method", None)
    if method in ("MAP", "BSP"):
        module = _region_fit
    monkeypatch.setattr(module, "CHUNK" if hasattr(module, "CHUNK") else "_CHUNK", 64)
    sizes, read = [], Voxels.values

    def counted(*arguments):
        values = read(*arguments)
        sizes.append(len(values))
        return values

    monkeypatch.setattr(Voxels, "values", counted)
    many = np.tile(data, (3, 1, 1, 1))
    one, three = (make(gtab, num_threads=n).fit(many) for n in (1, 3))
    # Both fits ran five whole chunks; the smoothed iteration splits by direction.
    assert method == "SUAIS" or sizes.count(64) >= 10
    assert_array_equal(maps(one), maps(three))


def test_bad_voxels_are_flagged_and_harm_no_other(case):
    make, gtab, data, fit, _ = case
    data, mask = data.copy(), np.ones(data.shape[:3], dtype=bool)
    data[0, 0, 0], data[0, 1, 0], data[0, 2, 0] = np.nan, 0, -5
    data[0, 3, 0, 40], data[0, 4, 0, 50] = np.nan, np.inf
    data[0, 5, 0] = np.abs(np.random.default_rng(0).normal(0, 3, data.shape[-1]))
    mask[1, 0, 0] = False
    with pytest.warns(UserWarning, match="3 of 125 voxels could not be fitted"):
        found = make(gtab).fit(data, mask=mask)
    assert_array_equal(found.status[0, :3, 0], Status.FAILED)
    assert (found.status[0, 3:5, 0] & Status.SAMPLES_LEFT_OUT).all()
    assert np.isfinite(maps(found)).all()
    assert not maps(found)[:, 0, :3, 0].any() and not maps(found)[:, 1, 0, 0].any()
    assert not found.S0_hat[0, :3, 0].any() and found.S0_hat[1, 0, 0] == 0
    assert np.median(np.abs(maps(found) - maps(fit))[:, 3:]) < 0.04
    assert_allclose(maps(found)[0, 0, 3:5, 0], maps(fit)[0, 0, 3:5, 0], atol=0.15)


def test_clipped_zeros_spikes_and_flat_signals(case):
    make, gtab, data, fit, _ = case
    data = data.copy()
    data[0, 0, 0, 40], data[0, 1, 0], data[0, 2, 0, 40] = 1e-5, 50, 1e30
    with pytest.warns(UserWarning, match="1 of 126"):
        found = make(gtab).fit(data)
    assert found.status[0, 2, 0] == Status.FAILED
    assert np.median(np.abs(maps(found) - maps(fit))[:, 3:]) < 0.06
    method = getattr(fit.model, "fit_method", "")
    if method not in ("MAP", "BSP", "SUAIS"):  # in these, other voxels have a say
        assert found.status[0, 1, 0] & Status.NOT_POSITIVE
        assert np.abs(maps(found)[:, 0, 1, 0]).max() <= 10
    if method not in ("NLS", "ML", "MAP", "BSP"):
        assert found.status[0, 0, 0] & Status.SAMPLES_LEFT_OUT
    assert fit[np.zeros(fit.shape, bool)].predict(gtab).shape == (0, len(gtab.bvals))


def test_a_weight_of_0_leaves_a_sample_out(case):
    make, gtab, data, fit, tolerance = case
    kept = np.ones((1, 1, *data.shape[2:]), dtype=bool)
    kept[0, 0, 1, [40, 51]] = False
    spoilt = np.asfortranarray(np.where(kept, data, 1e4))
    found = make(gtab).fit(spoilt, weights=kept)
    blanked = np.asfortranarray(np.where(kept, data, np.nan))
    assert_array_equal(maps(found), maps(make(gtab).fit(blanked)))
    assert (found.status[:, :, 1] & Status.SAMPLES_LEFT_OUT).all()
    assert spoilt.max() == 1e4
    assert_array_equal(maps(fit.model.fit(data, weights=kept[0, 0, 0])), maps(fit))


def test_a_whole_weight_repeats_a_sample(case):
    make, gtab, data, fit, tolerance = case
    counts = np.random.default_rng(0).integers(1, 4, len(gtab.bvals))
    counts[40] = 0
    again = np.repeat(np.arange(len(counts)), counts)
    known = {"sigma": 100 / 30} if isinstance(fit, reconst.DkiFweFit) else {}
    found = make(gtab, **known).fit(data, weights=counts)
    expected = make(part_of(gtab, again), **known).fit(data[..., again])
    assert_allclose(maps(found), maps(expected), atol=tolerance)
    assert np.abs(maps(found) - maps(fit)).max() > 0.02


def test_bad_weights_are_named(case):
    _, gtab, data, fit, _ = case
    for cause, weights in [
        ("have shape", np.ones(data.shape[:3])),
        ("have shape", np.ones(data.shape[2:])),
        ("at least 0", -np.ones(data.shape)),
        ("finite", np.full(data.shape[3], np.nan)),
        ("every weight is 0", np.zeros(data.shape[3])),
        ("without the volumes of weight 0", gtab.bvals == gtab.bvals.max()),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit.model.fit(data, weights=weights)


def test_residuals(case):
    make, gtab, data, _, _ = case
    mask = np.arange(126).reshape(data.shape[:3]) > 3
    fit = make(gtab).fit(data, mask)
    found = fit.residuals(data)
    assert_allclose(found[mask], (data - fit.predict(gtab, S0=fit.S0_hat))[mask])
    assert not found[~mask].any() and 0.7 < found[mask].std() / (100 / 30) < 1.5
    assert_allclose(fit[3, 2, 1].residuals(data[3, 2, 1]), found[3, 2, 1])
    with pytest.raises(ValueError, match="the data have shape"):
        fit.residuals(data[1:])


def test_bad_input_is_named(case):
    make, gtab, data, fit, _ = case
    with pytest.raises(
        ValueError, match=f"{data.shape[-1] - 1} volumes.*{data.shape[-1]}"
    ):
        fit.model.fit(data[..., 1:])
    with pytest.raises(ValueError, match="mask is empty"):
        fit.model.fit(data, mask=np.zeros(data.shape[:3]))
    with pytest.raises(ValueError, match="num_threads"):
        make(gtab, num_threads=0)
    with pytest.raises(ValueError, match="b-value"):
        make(part_of(gtab, gtab.bvals == gtab.bvals.max()))


class Labelled(reconst.AisDkiModel):
    """A user's subclass."""

    def __init__(self, gtab, label="none", *args, **kwargs):
        super().__init__(gtab, *args, **kwargs)
        self.label, self._notes = label, [label]


class Unconstrained(reconst.AisDkiModel):
    def __init__(self, gtab, label):
        super().__init__(gtab, "UAIS")
        self.label = label


@pytest.mark.parametrize(
    "clone", [copy, deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_subclass_can_be_pickled_and_copied(clone):
    gtab, data, _ = simulated("dki", 8, snr=30)
    model = Labelled(gtab, "mine", n_reweights=1, upper_bound=False)
    other = clone(model)
    assert type(other) is Labelled and (other.label, other._notes) == ("mine", ["mine"])
    assert_array_equal(other.fit(data).model_params, model.fit(data).model_params)


def test_a_subclass_that_an_earlier_release_stored_by_its_own_arguments():
    model = object.__new__(Unconstrained)
    model.__setstate__(
        {"gtab": simulated("dki", 1)[0], "label": "old", "_jitter_counts": False}
    )
    assert (model.fit_method, model.label) == ("UAIS", "old")


class Locked(reconst.AisDkiModel):
    def __init__(self, gtab):
        super().__init__(gtab)
        self.lock = threading.Lock()


def test_a_subclass_that_keeps_its_arguments_is_built_anew():
    model = Locked(simulated("dki", 8, snr=30)[0])
    assert pickle.loads(pickle.dumps(model)).lock is not model.lock
