"""What the checks of a scan add to a whole brain's CAIS fit and maps."""

import json
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from dipy_design.reconst import check_scan
from tests.scans import save_scan

from .timing import run, whole_brain


def _seconds(gtab, data, mask):
    """The best of three times for the checks and for the fit; the peak memory."""
    with tempfile.TemporaryDirectory() as name:
        scan, out, found = save_scan(Path(name), data, gtab, mask), Path(name, "o"), []
        for _ in range(3):
            options = "--num_threads", 2, "--force", "--log_level", "error"
            _, peak = run("dipy_fit_dki_ais", *scan, "--out_dir", out, *options)
            report = json.loads((out / "report.json").read_text())
            found.append((report["check_seconds"], report["fit_seconds"], peak))
    return np.min(found, axis=0)


def checks(n):
    gtab, data, mask = whole_brain(n)
    rng, plain = np.random.default_rng(0), None
    for name in ("Sound", "A dropout in 5% of the volumes"):
        if plain:
            for volume in rng.choice(np.flatnonzero(gtab.bvals > 50), 5, replace=False):
                slices = rng.choice(np.flatnonzero(mask.any(axis=(0, 1))), 2)
                data[:, :, slices, volume] *= rng.uniform(0.1, 0.6)
        checking, fitting, peak = _seconds(gtab, data, mask)
        plain = plain or fitting
        tracemalloc.start()
        check_scan(data, gtab, mask, num_threads=2)
        own = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        yield (
            f"| {name} | {checking:.2f} | {fitting:.2f} | "
            f"{(checking + fitting) / plain - 1:.0%} | {data.nbytes / 2**20:.0f} | "
            f"{own:.0f} | {peak:.0f} |"
        )


SECTIONS = {
    checks: "Scan | Checks, s | Fit and maps, s | Added to the sound scan's fit | "
    "Image, MB | Checks' peak, MB | Command's peak, MB"
}
