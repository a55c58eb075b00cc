"""``python -m tests.release.store ARCHIVE``: what a release stores, from simulations.

Run it once for each release that stores something new, with that release installed.
"""

import json
import os
import pickle
import shutil
import sys
import tempfile
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

from dipy_design import design, io, reconst, workflows
from dipy_design.workflows._cli import main
from tests.release.interface import describe, flags, public_objects
from tests.release.maps import spoilt
from tests.scans import NAMES, save_scan, shells, simulated

FITS = {
    "CAIS": ("dki", reconst.AisDkiModel, {}),
    "SCAIS": ("dki", reconst.AisDkiModel, {"fit_method": "SCAIS", "fwhm": 1.5}),
    "directional": ("dki", reconst.DirectionalAisModel, {}),
    "QTI": ("qti", reconst.IwllsQtiModel, {"limit_ufa": True}),
    "HOT": ("dki", reconst.HotModel, {"non_negative": True}),
    "ML": ("dki_fwe", reconst.DkiFweModel, {"fit_method": "ML"}),
    "MAP": ("dki_fwe", reconst.DkiFweModel, {"fit_method": "MAP"}),
    "BSP": ("dki_fwe", reconst.DkiFweModel, {"n_burn": 20, "n_samples": 40}),
}

#: Commands whose maps are stored, each with its tissue. BSP's depend on the processor.
COMMANDS = {
    "CAIS": ("dki", "FitDkiAisFlow", "--level"),
    "SUAIS": ("dki", "FitDkiAisFlow", "--fit_method SUAIS --exclude 7 --repair_dark"),
    "HOT": ("dki", "FitHotFlow", "--outliers none"),
    "QTI": ("qti", "FitQtiIwllsFlow", "--save_metrics md fa ufa mk_i mk_a s0"),
    "ML": ("dki_fwe", "FitDkiFweFlow", "--fit_method ML --sigma 50 --f_max 0.5"),
}
BIDS_SCAN = "prep/sub-01/dwi/sub-01_space-ACPC_desc-"


def _pickles():
    def keep(name, thing, **values):
        Path(f"{name}.pickle").write_bytes(pickle.dumps(thing))
        np.savez(f"{name}.npz", **values)

    for name, (tissue, model, settings) in FITS.items():
        count = 104 if name in ("MAP", "BSP") else 8
        gtab = design.named_scheme("T") if name == "directional" else None
        gtab, data, _ = simulated(tissue, count, snr=40, gtab=gtab)
        data = np.round(data * 20).astype(np.int16).reshape(2, 2, -1, data.shape[1])
        fit = model(gtab, **settings).fit(data)
        first = fit[0, 0, 0].predict(gtab)
        keep(name, fit, data=data, md=fit.md, status=fit.status, first=first)
    for model in ("dti", "dki", "qti", "dki_fwe", "hot"):
        gtab, _, prior = simulated(model, 12)
        keep(f"prior_{model}", prior, md=prior.metric("md"), signal=prior.signal(gtab))
    result = design.optimize(simulated("dki", 30)[2], n_volumes=40, b_max=2500)
    figures = [
        result.efficiency,
        result.gain,
        result.std["mk"],
        result.std.median["mk"],
    ]
    keep("design", result, bvals=result.gtab.bvals, figures=figures)
    kopt = design.k_optimal(20)
    keep("k_optimal", kopt, axes=kopt.directions, condition=kopt.condition_number)


def _more_pickles():
    """Each with the values of some attributes, which must be the same when it opens."""

    def keep(name, thing, *attributes):
        Path(f"{name}.pickle").write_bytes(pickle.dumps(thing))
        np.savez(f"{name}.npz", **{key: value_of(thing, key) for key in attributes})

    gtab, data, prior = simulated("dki", 128, snr=40)
    data = spoilt(data.reshape(8, 8, 2, -1), gtab.bvals)
    check = reconst.check_scan(data, gtab)
    keep("check", check, "sigma", "snr", "level", "weights", "findings[0]")
    model = reconst.AisDkiModel(gtab, outliers="voxels", repair_dark=True)
    grad_dev = np.full((8, 8, 2, 9), 0.01, dtype="f4")
    weights = np.linspace(0.5, 1, data.shape[3])
    fit = model.fit(data, weights=weights, grad_dev=grad_dev)[:2, :2]
    shown = "n_outliers", "b0_factors", "grad_dev", "sigma", "awf", "on_bound['k_min']"
    keep("robust_fit", fit, *shown, "std['mk']", "std['md']")
    keep("error_bars", fit.std, "get('fa')")

    prior = design.TissuePrior.builtin("dki", n_samples=12)
    keep("true_tissue", prior, "true_metric('mk')", "metric('mk')")
    scanner = design.Scanner([(2000, 92), (4000, 110)], tr=3600)
    keep("scanner", scanner, "echo_times[1][1]", "tr", "t2")
    choice = design.choose_b_max(
        prior, reconst.AisDkiModel, (2000, 3000), scanner=scanner, n_volumes=40
    )
    shown = "candidates[0].accuracy['mk'].bias", "design.shells[1].b", "design.minutes"
    keep("b_max_choice", choice, "b_max", *shown)
    keep("deviation", design.signal_deviation(gtab.bvecs[4:34]), "sphere_error[0]")
    Path("names.pickle").write_bytes(pickle.dumps(public_objects()))


def value_of(thing, attribute):
    """For example ``thing.std["mk"]``."""
    return np.asarray(eval(f"thing.{attribute}", {"thing": thing}))


def run_command(name, out_dir):
    tissue, flow, options = COMMANDS[name]
    files = [f"spoilt_{tissue}/{file}" for file in NAMES]
    assert not main(
        flow, [*files, *options.split(), "--no_report", "--out_dir", out_dir]
    )


def _maps():
    for tissue in {tissue for tissue, _, _ in COMMANDS.values()}:
        gtab, data, _ = simulated(tissue, 72, snr=40)
        data = np.round(20 * spoilt(data.reshape(6, 6, 2, -1), gtab.bvals))
        save_scan(Path(f"spoilt_{tissue}"), data, gtab)
    for name in COMMANDS:
        run_command(name, f"maps/{name}")


def _bids():
    Path(BIDS_SCAN).parent.mkdir(parents=True)
    for name in NAMES:
        kind = "brain" if name.startswith("mask") else "preproc"
        shutil.copy(Path("dki/sub-01", name), f"{BIDS_SCAN}{kind}_{name}")
    workflows.BidsFlow().run("prep", "derived", "participant", no_report=True)


def _folders():
    for model, flow in (("dki", "FitDkiAisFlow"), ("qti", "FitQtiIwllsFlow")):
        for k in (1, 2):
            gtab, data, _ = simulated(model, 8, snr=40, seed=k)
            save_scan(Path(model, f"sub-0{k}"), data.reshape(2, 2, 2, -1), gtab)
        patterns = [f"{model}/sub-*/{name}" for name in NAMES]
        getattr(workflows, flow)().run(
            *patterns, save_metrics="md", out_dir=model + "_maps"
        )
    gtab, data, _ = simulated("dki_fwe", 104, snr=40)
    scan = save_scan(Path("water"), np.round(data * 20).reshape(2, 4, 13, -1), gtab)
    settings = {"fit_method": "MAP", "save_metrics": "f"}
    workflows.FitDkiFweFlow().run(*scan, **settings, out_dir="learnt")
    workflows.FitDkiFweFlow().run(*scan, **settings, prior="learnt", out_dir="given")


def _tables():
    os.mkdir("tables")
    for suffix in (".bval", ".b", ".dvs", ".dat", ".txt", ".scheme", ".mat"):
        io.write_table(shells(), f"tables/linear{suffix}")
    for suffix in (".bval", ".dvs", ".dat", ".txt", ".mat"):
        io.write_table(design.named_scheme("Q3"), f"tables/tensors{suffix}")
    read = {}
    for path in Path("tables").iterdir():
        if path.suffix not in (".bvec", ".bdelta"):
            gtab = io.read_table(path)
            linear = gtab.btens is None
            read[path.name] = gtab.gradients if linear else gtab.btens
    np.savez("tables.npz", **read)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve().with_suffix("")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        _pickles()
        _more_pickles()
        _folders()
        _maps()
        _bids()
        for report in Path().rglob("*.json"):
            report.write_text(report.read_text().replace(os.getcwd(), "/study"))
        for page in (*Path().rglob("*.html"), *Path().rglob("*.png")):
            page.write_bytes(b"")  # they are large, and nothing reads them
        _tables()
        scripts = [entry.name for entry in distribution("dipy_design").entry_points]
        interface = {"commands": scripts, "names": describe(), "flags": flags()}
        Path("interface.json").write_text(json.dumps(interface))
        shutil.make_archive(str(archive), "zip")
