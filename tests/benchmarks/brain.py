"""A brain of ordinary size, gzip to gzip: beside MRtrix3, and ten times as large."""

import json
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from tests.scans import read_map, save_scan

from .timing import run, whole_brain

TENSORS = "--fit_method", "UAIS", "--save_metrics", "dt_tensor", "dk_tensor"
RUNS = {
    "UAIS tensors, `--no_report`": (*TENSORS, "--no_report"),
    "UAIS tensors, with the report": TENSORS,
    "Default: CAIS, every map, PAM, report": (),
}


def fit(program, scan, out, *words, threads=2):
    """The wall time and the peak memory."""
    quiet = "--force", "--log_level", "error", "--num_threads", threads
    return run(program, *scan, "--out_dir", out, *quiet, *words)


def _dwi2tensor(scan, out, threads):
    """It makes the same three passes as UAIS."""
    return run(
        *("dwi2tensor", scan[0], out / "dt.nii.gz", "-dkt", out / "dkt.nii.gz"),
        *("-fslgrad", scan[2], scan[1], "-mask", scan[3], "-ols", "-iter", 2),
        *("-nthreads", threads if threads > 1 else 0, "-quiet", "-force"),
    )


def mrtrix(n):
    if not shutil.which("dwi2tensor"):
        return
    gtab, data, mask = whole_brain(n)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan, outs = save_scan(folder, data, gtab, mask), [folder / k for k in "abc"]

        def everyone(threads):
            return [_dwi2tensor(scan, folder, threads)] + [
                fit("dipy_fit_dki_ais", scan, out, *words, threads=threads)
                for out, words in zip(outs, RUNS.values(), strict=True)
            ]

        # Taking turns, every command meets the machine's quiet moments.
        one, two = np.min([[everyone(1), everyone(2)] for _ in range(5)], axis=0)
        # By default we leave out samples near 0, and MRtrix3 does not.
        fit("dipy_fit_dki_ais", scan, outs[0], *TENSORS, "--outliers", "none")
        ours = read_map(outs[0], "dti_tensors")[mask][:, [0, 3, 5]].sum(axis=1)
        theirs = read_map(folder, "dt")[mask][:, :3].sum(axis=1)
        # The two treat a sample near 0, and a negative eigenvalue, differently.
        np.testing.assert_array_less(np.quantile(np.abs(ours / theirs - 1), 0.98), 1e-4)
    for k, label in enumerate(["MRtrix3 `dwi2tensor -dkt`", *RUNS]):
        cells = (f"{t[k, 0]:.1f} | {t[0, 0] / t[k, 0]:.1f}" for t in (one, two))
        yield f"| {label} | {' | '.join(cells)} | {two[k, 1]:.0f} |"


def measured(program, scan, *words):
    """The cells of `SIZES` for a command."""
    out = Path(scan[0]).with_name("out")
    seconds, peak = fit(program, scan, out, *words)
    report = json.loads((out / "report.json").read_text())
    count, n_volumes = report["voxels"]["in_mask"], report["n_volumes"]
    headers = [nib.load(path).header for path in out.glob("*.nii.gz")]
    written = sum(
        np.prod(h.get_data_shape()) * h.get_data_dtype().itemsize for h in headers
    )
    cells = (
        f"`{' '.join([program, *words])}`",
        f"{count:,} × {n_volumes}",
        f"{seconds:.1f}",
        f"{report['fit_seconds']:.1f}",
        *(f"{size:.0f}" for size in (count * n_volumes / 2**18, written / 2**20, peak)),
    )
    return f"| {' | '.join(cells)} |"


def scale(n):
    for count in (n, 10 * n):
        with tempfile.TemporaryDirectory() as name:
            gtab, data, mask = whole_brain(count)
            scan = save_scan(Path(name), data, gtab, mask)
            del data
            yield measured("dipy_fit_dki_ais", scan)
            if count == n:
                yield measured("dipy_fit_dki_ais", scan, "--outliers", "voxels")
                yield measured("dipy_fit_dki_ais", scan, "--repair_dark")
                yield measured("dipy_fit_hot", scan)


def start(_):
    for words in ("--help",), ("--mistyped",), ("a", "b", "c", "d", "--fwhm", "0"):
        seconds = min(run("dipy_fit_dki_ais", *words, check=False)[0] for _ in range(5))
        yield f"| `{' '.join(words[-2:])}` | {seconds:.2f} |"


SIZES = (
    "Command | Voxels × volumes | Seconds | Of those, fit and maps | Masked input, MB "
    "| Output, MB | Peak, MB"
)
SECTIONS = {
    mrtrix: "Command | One thread, s | Ratio | Two, s | Ratio | Peak, MB",
    start: "Arguments | Seconds",
    scale: SIZES,
}
