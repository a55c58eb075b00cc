"""``fit.std`` and ``fit.sigma`` of the least-squares fits."""

import pickle
import threading
from functools import partial

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from numpy.testing import assert_allclose

from dipy_design import io
from dipy_design.preprocess import Scan
from dipy_design.reconst import AisDkiModel, HotModel, IwllsQtiModel, _error_bars
from dipy_design.sims import add_noise
from tests.scans import part_of, shells, simulated

TABLES = {
    "dki": shells((1000, 2500), (30, 60), 8),
    "hot": shells((1000,), (60,), 6),
    "qti": None,
}
pytestmark = pytest.mark.filterwarnings("ignore:.* are dark")
UAIS = partial(AisDkiModel, fit_method="UAIS")
CASES = [
    ("dki", UAIS),
    ("dki", AisDkiModel),
    ("hot", HotModel),
    ("hot", partial(HotModel, n_reweights=0)),
    *[("qti", partial(IwllsQtiModel, fit_method=m)) for m in ("LLS", "IWLLS", "NLS")],
]


def metric(fit, name):
    value = getattr(fit, name)
    return value() if callable(value) else value


def repeats(name, n_tissues=15, n_repeats=400):
    """A table, and noisy repeats (n_tissues, n_repeats, N) at SNR 20."""
    gtab, clean, _ = simulated(name, n_tissues, gtab=TABLES[name])
    return gtab, add_noise(np.repeat(clean[:, None], n_repeats, axis=1), 5, rng=0)


def over_observed(fit, name):
    """The median over tissues of the stated over the observed scatter."""
    values = metric(fit, name)
    observed = values.std(axis=1)
    if name in ("ufa", "op"):
        # These have long tails at this SNR, and the manual promises the central 68%.
        observed = np.subtract(*np.percentile(values, [84, 16], axis=1)) / 2
    return np.median(np.median(fit.std[name][:, :100], axis=1) / observed)


@pytest.mark.parametrize(("name", "make"), CASES)
def test_against_monte_carlo(name, make):
    gtab, data = repeats(name)
    fit = make(gtab).fit(data)
    assert np.median(fit.sigma) == pytest.approx(5, rel=0.03)
    for each in fit.std:
        assert over_observed(fit, each) == pytest.approx(1, abs=0.15), each


def test_samples_left_out_and_a_noisier_b0_count():
    gtab, data = repeats("dki")
    extra = np.random.default_rng(1).normal(0, 10, data.shape)
    weights = np.arange(data.shape[-1]) % 2 | gtab.b0s_mask
    fit = UAIS(gtab).fit(data + extra * gtab.b0s_mask, weights=weights)
    assert np.median(fit.sigma) == pytest.approx(5, rel=0.04)
    for name in ("md", "fa"):
        assert over_observed(fit, name) == pytest.approx(1, abs=0.15)


def test_against_subsamples_of_real_voxels(data_dir):
    folder = data_dir / "connectom_voxels"
    rows = np.loadtxt(folder / "isbi_schemefile.txt", skiprows=1)
    files = (folder / f"{name}.txt" for name in ("genu", "fornix"))
    chosen = np.isclose(rows[:, 6], 0.067)
    data = np.hstack([np.loadtxt(file, skiprows=1) for file in files])[chosen].T
    gradient, apart, length = rows[chosen, 3:6].T
    bvals = (2.675e8 * gradient * length) ** 2 * (apart - length / 3) / 1e6
    model = UAIS(gradient_table(bvals, bvecs=rows[chosen, :3]))
    rng, thirds = np.random.default_rng(0), np.empty((60, len(bvals)), dtype=int)
    for shell in np.unique(bvals.round(-2)):
        own = bvals.round(-2) == shell
        thirds[:, own] = [rng.permutation(own.sum()) % 3 for _ in thirds]
    weights = thirds[:, None, None] == np.arange(3)[:, None, None]
    fit = model.fit(np.broadcast_to(data, (60, 3, *data.shape)), weights=weights)
    for name in ("md", "fa", "mk", "ak", "rk"):
        observed = np.sqrt(metric(fit, name).var(axis=1, ddof=1).mean(axis=0))
        stated = np.median(fit.std[name], axis=(0, 1))
        assert np.median(stated / observed) == pytest.approx(1, abs=0.3), name


def test_units_scale_mask_indexing_and_pickles():
    gtab, data, _ = simulated("dki", 12, snr=30)
    mask = np.arange(12) > 0
    fit = AisDkiModel(gtab).fit(data, mask)
    other = AisDkiModel(part_of(gtab, scale=1e-3)).fit(7 * data, mask)
    assert_allclose(other.sigma, 7 * fit.sigma, rtol=1e-6)
    assert_allclose(other.std["md"], 1e3 * fit.std["md"], rtol=1e-5)
    assert_allclose(other.std["mk"], fit.std["mk"], rtol=1e-5)
    assert np.array_equal(fit.std["fa"] > 0, mask)
    assert_allclose(pickle.loads(pickle.dumps(fit))[3].std["fa"], fit.std["fa"][3])


def test_what_has_no_error_bar_says_so():
    gtab, data, _ = simulated("dki", 27, snr=30)
    smoothed = AisDkiModel(gtab, "SCAIS").fit(data.reshape(3, 3, 3, -1))
    with pytest.raises(KeyError, match="no std of 'mk'; it has md"):
        smoothed.std["mk"]
    gtab, data, _ = simulated("hot", 3, snr=30, gtab=shells((1000,), (15,), 2))
    with pytest.raises(ValueError, match="3 more weighted volumes"):
        HotModel(gtab).fit(data).std["md"]


def test_the_fisher_matrix_is_inverted_once_for_all_metrics(monkeypatch):
    gtab, data, _ = simulated("dki", 50, snr=30)
    fit, calls, invert = UAIS(gtab).fit(data), [], _error_bars.invert
    monkeypatch.setattr(_error_bars, "invert", lambda x: calls.append(x) or invert(x))
    assert all(fit.std[name].all() for name in 2 * list(fit.std)) and len(calls) == 1


def test_saving_error_bars_takes_no_more_threads_than_it_is_given(
    monkeypatch, tmp_path
):
    gtab, data, _ = simulated("dki", 100, snr=30)
    scan = Scan(np.tile(data, (10, 10, 1, 1)), gtab)
    fit, seen, invert = UAIS(gtab, num_threads=2).fit(scan), set(), _error_bars.invert

    def counted(matrices):
        seen.add(threading.active_count())
        return invert(matrices)

    monkeypatch.setattr(_error_bars, "invert", counted)
    before = threading.active_count()
    io.save_maps(fit, scan, tmp_path, save_metrics=["md_std", "mk_std"])
    assert max(seen) - before == 2
