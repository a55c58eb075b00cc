"""What the checks of a scan add to a whole brain's CAIS fit and maps."""

import json
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

from dipy_design.reconst import check_scan
from tests.scans import save_scan

from .brain import fit
from .timing import whole_brain


def _seconds(scan):
    """The time of the checks and of the fit, and the peak memory."""
    out = Path(scan[0]).with_name("out")
    _, peak = fit("dipy_fit_dki_ais", scan, out)
    report = json.loads((out / "report.json").read_text())
    return report["check_seconds"], report["fit_seconds"], peak


def _own_peak(data, gtab, mask):
    tracemalloc.start()
    check_scan(data, gtab, mask, num_threads=2)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return peak


def checks(n):
    gtab, sound, mask = whole_brain(n)
    rng, spoilt = np.random.default_rng(0), sound.copy()
    for volume in rng.choice(np.flatnonzero(gtab.bvals > 50), 5, replace=False):
        slices = rng.choice(np.flatnonzero(mask.any(axis=(0, 1))), 2)
        spoilt[:, :, slices, volume] *= rng.uniform(0.1, 0.6)
    images = {"Sound": sound, "A dropout in 5% of the volumes": spoilt}
    with tempfile.TemporaryDirectory() as folder:
        scans = [
            save_scan(Path(folder, str(k)), data, gtab, mask)
            for k, data in enumerate(images.values())
        ]
        # Taking turns, both meet the machine's quiet moments.
        best = np.min([[*map(_seconds, scans)] for _ in range(5)], axis=0)
    for (name, data), (checking, fitting, peak) in zip(
        images.items(), best, strict=True
    ):
        yield (
            f"| {name} | {checking:.2f} | {fitting:.2f} | "
            f"{(checking + fitting) / best[0, 1] - 1:.0%} | "
            f"{data.nbytes / 2**20:.0f} | {_own_peak(data, gtab, mask):.0f} | "
            f"{peak:.0f} |"
        )


SECTIONS = {
    checks: "Scan | Checks, s | Fit and maps, s | Added to the sound scan's fit | "
    "Image, MB | Checks' peak, MB | Command's peak, MB"
}
