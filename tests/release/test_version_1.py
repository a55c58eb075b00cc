"""What commit 980b1dc stored still opens, and its public interface still stands."""

import json
import os
import pickle
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design, io, workflows
from tests.release.interface import describe
from tests.release.store import FITS
from tests.scans import NAMES, files, read_map, table_for

pytestmark = pytest.mark.filterwarnings("ignore:the chain of")


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("version_1.zip")) as archive:
        archive.extractall(tmp_path)
    for path in tmp_path.rglob("*"):
        os.utime(path, (1.7e9, 1.7e9))
    monkeypatch.chdir(tmp_path)


def stored(name):
    thing = pickle.loads(Path(f"{name}.pickle").read_bytes())
    with np.load(f"{name}.npz") as values:
        return thing, dict(values)


def test_public_names_and_signatures():
    then, now = json.loads(Path("interface.json").read_text()), describe()
    scripts = {entry.name for entry in distribution("dipy_design").entry_points}
    assert scripts >= set(then["commands"]) and len(then["names"]) > 100
    for name, old in then["names"].items():
        if not isinstance(old, list):  # an attribute, or a flag's value
            assert now[name] == old, name
            continue
        by_position = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(by_position)] == by_position, name
        assert all(parameter in now[name] for parameter in old), name
        assert all(p[2] is not None for p in now[name] if p not in old), name


@pytest.mark.filterwarnings("ignore:this stored model")
@pytest.mark.parametrize("name", FITS)
def test_pickled_fits(name):
    fit, then = stored(name)
    assert_allclose(fit.md, then["md"], rtol=1e-12)
    assert_array_equal(fit.status, then["status"])
    assert_allclose(fit[0, 0, 0].predict(fit.model.gtab), then["first"], rtol=1e-9)
    # A chain's path, and where an iteration stops, depend on the processor.
    tolerance = {"BSP": 0.1, "MAP": 5e-3, "ML": 5e-3}.get(name, 1e-5)
    assert_allclose(fit.model.fit(then["data"]).md, then["md"], rtol=tolerance)


def test_a_model_that_is_now_refused_opens_but_warns_when_it_fits():
    fit, then = stored("jittered")
    model = pickle.loads(pickle.dumps(fit.model))
    with pytest.warns(UserWarning, match="is one shell"):
        model.fit(then["data"])
    with pytest.raises(ValueError, match="is one shell"):
        type(model)(model.gtab)


def test_a_pickled_shrinkage_prior_serves_a_new_fit():
    fit, then = stored("MAP")
    again = fit.model.fit(then["data"], prior=fit.priors[1])
    assert_array_equal(again.priors[1].mean, fit.priors[1].mean)
    assert np.median(np.abs(again.f - fit.f)) < 0.02


@pytest.mark.parametrize("model", ["dti", "dki", "qti", "dki_fwe", "hot"])
def test_pickled_tissue_priors(model):
    prior, then = stored(f"prior_{model}")
    assert_allclose(prior.metric("md"), then["md"], rtol=1e-9)
    assert_allclose(prior.signal(table_for(model)), then["signal"], rtol=1e-3)
    assert design.evaluate(table_for(model), prior, snr=20)["md"] > 0


def test_pickled_designs():
    result, then = stored("design")
    figures = [
        result.efficiency,
        result.gain,
        result.std["mk"],
        result.std.median["mk"],
    ]
    assert_allclose(figures, then["figures"], rtol=1e-12)
    assert_array_equal(result.gtab.bvals, then["bvals"])
    assert sum(shell.n_volumes for shell in result.shells) == 40
    kopt, then = stored("k_optimal")
    assert_array_equal(kopt.directions, then["axes"])
    assert kopt.condition_number == then["condition"]


def test_the_prior_in_a_report():
    workflows.FitDkiFweFlow().run(
        *files(Path("water")), fit_method="MAP", prior="learnt", out_dir="now"
    )
    assert_allclose(read_map(Path("now"), "f"), read_map(Path("given"), "f"), atol=2e-3)


def rerun(model, **options):
    flow = {"dki": workflows.FitDkiAisFlow, "qti": workflows.FitQtiIwllsFlow}[model]
    patterns = [f"{model}/sub-*/{name}" for name in NAMES]
    flow().run(*patterns, save_metrics="md", out_dir=f"{model}_maps", **options)


@pytest.mark.parametrize("model", ["dki", "qti"])
def test_a_cohort_is_resumed(model):
    first, second = (Path(f"{model}_maps/sub-0{k}") for k in (1, 2))
    report, md = (first / "report.json").read_bytes(), read_map(second, "md")
    (second / "md.nii.gz").unlink()
    rerun(model)
    assert (first / "report.json").read_bytes() == report
    assert_allclose(read_map(second, "md"), md, rtol=1e-5)


def test_vendor_files():
    with np.load("tables.npz") as tables:
        assert len(tables) == 18
        for name, then in tables.items():
            gtab = io.read_table(f"tables/{name}")
            now = gtab.gradients if gtab.btens is None else gtab.btens
            assert_allclose(now, then, atol=1e-6, err_msg=name)
