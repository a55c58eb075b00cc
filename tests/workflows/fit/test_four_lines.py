"""Load, prepare, fit and save give each command's files, with dropouts and drift."""

from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from dipy_design import io, preprocess, reconst
from tests.release.maps import scan_files, spoilt
from tests.scans import save_scan, simulated

DKI, FWE, HOT, QTI = (
    f"dipy_fit_{x}" for x in ("dki_ais", "dki_fwe", "hot", "qti_iwlls")
)
ROBUST = {"level": True, "outliers": "voxels"}
#: The command, its scan, its model, and options for that, `prepare` and `save_maps`.
CASES = {
    "default": (DKI, "prisma_two_shell", reconst.AisDkiModel, {}, {}, {}),
    "everything": (
        *(DKI, "prisma_two_shell", reconst.AisDkiModel, {"fit_method": "UAIS"}),
        ROBUST | {"repair_dark": True, "exclude": [3, "20-22"]},
        {"save_metrics": ["default", "mk_std", "awf"], "extract_pam_values": True},
    ),
    "smoothed": (
        *(DKI, "brain_block", reconst.AisDkiModel, {"fit_method": "SCAIS"}),
        *({"level": True, "outliers": "none", "b_max": 2800}, {}),
    ),
    "directional": (
        *(DKI, "brain_slice", reconst.DirectionalAisModel, {"directional": True}),
        *({"b_max": 2000}, {}),
    ),
    "hot": (HOT, "brain_block", reconst.HotModel, {"order": 6}, ROBUST, {}),
    "qti": (QTI, "liquid_crystal", reconst.IwllsQtiModel, {}, ROBUST, {}),
    "free water": (
        *(FWE, "brain_block", reconst.DkiFweModel, {"f_max": 0.6}),
        *({"level": True}, {"te": 70}),
    ),
}


def as_words(options):
    for name, value in options.items():
        yield f"--{name}"
        yield from () if value is True else np.ravel(value)


def compare(command, files, name, model, of_model, of_prepare, of_save):
    run = command(
        name, *files, *as_words(of_model | of_prepare | of_save), "--no_report"
    )
    model = partial(model, **{k: x for k, x in of_model.items() if k != "directional"})

    scan = io.load_scan(*files)
    scan = preprocess.prepare(scan, **of_prepare)
    fit = model(scan.gtab).fit(scan)
    io.save_maps(fit, scan, "maps", **of_save)

    report = run._replace(folder=Path("maps")).report
    assert report["files"] == run.report["files"]
    for file in set(report["files"]):
        assert Path("maps", file).read_bytes() == (run.folder / file).read_bytes(), file
    for key in ("voxels", "medians", "quality"):
        assert report[key] == run.report[key]
    assert np.array_equal(nib.load("maps/status.nii.gz").dataobj, fit.status)
    return report["quality"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_on_real_scans(command, data_dir, tmp_path, case):
    name, scan, *settings = CASES[case]
    files = scan_files(data_dir, f"spoilt_{scan}", tmp_path)
    if name == QTI:
        assert Path(files[1]).with_suffix(".bdelta").exists()
    quality = compare(command, files, name, *settings)
    assert quality["slices_left_out"] or quality["slices_kept"]
    # With its one b=0 volume, brain_slice cannot show a drift.
    assert quality["level_change"] > 0.04 or scan == "brain_slice"


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_with_the_files_of_eddy_and_of_nonlinearity(command, tmp_path):
    gtab, data, _ = simulated("dki_fwe", 216, snr=40)
    files = save_scan(tmp_path, spoilt(data.reshape(6, 6, 6, -1), gtab.bvals), gtab)
    marks, rng = np.zeros((len(gtab.bvals), 6), int), np.random.default_rng(0)
    marks[9, 2] = 1
    np.savetxt("eddy", marks, "%d", header="One row per scan", comments="")
    grad_dev = rng.uniform(-0.05, 0.05, (6, 6, 6, 9)).astype("f4")
    nib.save(nib.Nifti1Image(grad_dev, nib.load(files[0]).affine), "grad_dev.nii")
    options = {"eddy_outliers": "eddy", "grad_dev": "grad_dev.nii"}
    quality = compare(
        command, files, FWE, reconst.DkiFweModel, {"fit_method": "ML"}, options, {}
    )
    assert {"volume": 9, "slice": 2} in quality["slices_left_out"]
