"""``python -m tests.release.store ARCHIVE``: what a release stores, from simulations.

Run it once for each new format version, with that release installed.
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
from dipy.core.gradients import gradient_table

from dipy_design import design, io, reconst, workflows
from tests.release.interface import describe
from tests.scans import NAMES, save_scan, shells, simulated

FITS = {
    "CAIS": ("dki", reconst.AisDkiModel, {}),
    "SCAIS": ("dki", reconst.AisDkiModel, {"fit_method": "SCAIS", "fwhm": 1.5}),
    "directional": ("dki", reconst.DirectionalAisModel, {}),
    "jittered": ("dki", reconst.AisDkiModel, {}),
    "QTI": ("qti", reconst.IwllsQtiModel, {"limit_ufa": True}),
    "HOT": ("dki", reconst.HotModel, {"non_negative": True}),
    "ML": ("dki_fwe", reconst.DkiFweModel, {"fit_method": "ML"}),
    "MAP": ("dki_fwe", reconst.DkiFweModel, {"fit_method": "MAP"}),
    "BSP": ("dki_fwe", reconst.DkiFweModel, {"n_burn": 20, "n_samples": 40}),
}


def _table(name):
    if name == "jittered":  # one shell, which version 1 took for two
        one = shells((1000,), (60,))
        jitter = np.random.default_rng(0).uniform(0.95, 1.05, len(one.bvals))
        return gradient_table(one.bvals * jitter, bvecs=one.bvecs)
    return design.named_scheme("T") if name == "directional" else None


def _pickles():
    def keep(name, thing, **values):
        Path(f"{name}.pickle").write_bytes(pickle.dumps(thing))
        np.savez(f"{name}.npz", **values)

    for name, (tissue, model, settings) in FITS.items():
        count = 104 if name in ("MAP", "BSP") else 8
        gtab, data, _ = simulated(tissue, count, snr=40, gtab=_table(name))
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
    for report in Path().rglob("report.json"):
        report.write_text(report.read_text().replace(os.getcwd(), "/study"))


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
        _folders()
        _tables()
        scripts = [entry.name for entry in distribution("dipy_design").entry_points]
        interface = {"commands": scripts, "names": describe()}
        Path("interface.json").write_text(json.dumps(interface))
        shutil.make_archive(str(archive), "zip")
