"""What each release stored still opens, and its public interface still stands.

``version_1.zip`` is from commit 980b1dc, and ``f13d47f.zip`` from that commit.
"""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_design import design, io, workflows
from tests.release.interface import describe, flags, public_objects
from tests.release.store import COMMANDS, FITS, run_command, value_of
from tests.scans import NAMES, files, read_map, table_for

pytestmark = pytest.mark.filterwarnings("ignore:the chain of")


def only_in(name):
    return pytest.mark.parametrize("release", [name], indirect=True)


@pytest.fixture(autouse=True, params=["version_1", "f13d47f"])
def release(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name(f"{request.param}.zip")) as archive:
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
        by_position = [p for p in old if "POSITIONAL" in p[1]]
        assert now[name][: len(by_position)] == by_position, name
        assert all(parameter in now[name] for parameter in old), name
        assert all(p[2] is not None for p in now[name] if p not in old), name


@only_in("f13d47f")
def test_flags():
    now = flags()
    for command, then in json.loads(Path("interface.json").read_text())[
        "flags"
    ].items():
        assert [flag for flag in then if flag not in now[command]] == [], command


@only_in("f13d47f")
def test_pickled_classes_and_functions():
    then, now = pickle.loads(Path("names.pickle").read_bytes()), public_objects()
    assert len(then) > 60 and all(now[name] is thing for name, thing in then.items())


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; [pickle.load(open(x, 'rb')) for x in sys.argv[1:]]"
    names = sorted(path.name for path in Path().glob("*.pickle"))
    for first in ("check.pickle", "prior_dki.pickle"):
        ordered = sorted(names, key=lambda name: name != first)
        subprocess.run([sys.executable, "-c", code, *ordered], check=True)


@only_in("f13d47f")
@pytest.mark.parametrize(
    "name",
    [
        "check",
        "robust_fit",
        "error_bars",
        "true_tissue",
        "scanner",
        "b_max_choice",
        "deviation",
    ],
)
def test_other_pickles(name):
    thing, then = stored(name)
    for attribute, value in then.items():
        if value.dtype.kind == "U":
            assert_array_equal(value_of(thing, attribute), value)
        else:
            assert_allclose(1.0 * value_of(thing, attribute), value, 1e-7, 1e-12)


@only_in("f13d47f")
@pytest.mark.parametrize("name", COMMANDS)
def test_the_commands_write_the_same_maps(name):
    run_command(name, "now")
    then, now = Path("maps", name), Path("now")
    assert sorted(os.listdir(now)) == sorted(os.listdir(then))
    assert_array_equal(read_map(now, "status"), read_map(then, "status"))
    # Where an iteration stops, and the sign of an eigenvector, depend on the processor.
    tolerance = 5e-3 if name == "ML" else 1e-5
    for path in then.glob("*.nii.gz"):
        stem = path.name.removesuffix(".nii.gz")
        ours, theirs = (1.0 * read_map(folder, stem) for folder in (now, then))
        if stem == "evecs":
            ours, theirs = np.abs(ours), np.abs(theirs)
        limit = 1 if stem == "rgb" else tolerance * np.abs(theirs).max()
        assert_allclose(ours, theirs, rtol=0, atol=limit, err_msg=stem)


@only_in("f13d47f")
def test_a_bids_folder_is_resumed_and_tabulated():
    pytest.importorskip("bids")
    (report,) = Path("derived").rglob("*_provenance.json")
    before = report.read_bytes()
    workflows.BidsFlow().run("prep", "derived", "participant", no_report=True)
    table, _ = workflows.BidsFlow().run("prep", "derived", "group")
    assert report.read_bytes() == before and "\tfitted\t" in table.read_text()


@pytest.mark.parametrize("name", FITS)
def test_pickled_fits(name):
    check_pickled_fit(name)


def check_pickled_fit(name):
    fit, then = stored(name)
    assert_allclose(fit.md, then["md"], rtol=1e-12)
    assert_array_equal(fit.status, then["status"])
    assert_allclose(fit[0, 0, 0].predict(fit.model.gtab), then["first"], rtol=1e-9)
    # A chain's path, and where an iteration stops, depend on the processor.
    tolerance = {"BSP": 0.1, "MAP": 5e-3, "ML": 5e-3}.get(name, 1e-5)
    assert_allclose(fit.model.fit(then["data"]).md, then["md"], rtol=tolerance)


@only_in("version_1")
@pytest.mark.filterwarnings("ignore:this stored model")
def test_a_model_that_is_now_refused_opens_but_warns_when_it_fits():
    check_pickled_fit("jittered")  # one shell, which version 1 took for two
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
