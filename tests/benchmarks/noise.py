"""The denoiser beside MRtrix3's, the noise floor, and error bars against repeats."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_design.core import _floor as floor
from dipy_design.design import TissuePrior
from dipy_design.preprocess import Scan, prepare
from dipy_design.reconst import AisDkiModel, region_statistics
from tests.preprocess.noisy import (
    anatomy,
    denoised,
    halves,
    magnitude,
    maps,
    plain,
    truth,
)
from tests.scans import part_of, read_map, rmse, save_scan, shells

from .brain import _dwi2tensor, fit
from .timing import DATA, run, whole_brain

SCANS = {"prisma_two_shell": "Prisma", "brain_block": "Block", "brain_slice": "Slice"}
READY = DATA.is_dir() and shutil.which("dwidenoise")


def dwidenoise(data, mask):
    """Its output and its noise map, at the extent that suits these scans best."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nib.save(nib.Nifti1Image(data.astype("f4"), np.eye(4)), folder / "in.nii")
        extent = "5,5,5" if mask.shape[2] > 4 else "5,5,1"
        words = "in.nii", "out.nii.gz", "-noise", "noise.nii.gz", "-extent", extent
        subprocess.run(["dwidenoise", "-quiet", *words], cwd=folder, check=True)
        return read_map(folder, "out"), np.maximum(read_map(folder, "noise"), 1e-6)


def peer(data, gtab, mask):
    """With the Rician mean inverted as ours is."""
    values, sigma = dwidenoise(data, mask)
    return floor.amplitude(values / sigma[..., None], 1) * sigma[..., None]


METHODS = {"none": plain, "`dwidenoise`": peer, "`--denoise`": denoised}


def denoising(n):
    for name, scan in SCANS.items() if READY else ():
        own = truth(DATA / name)
        first, second = halves(own.gtab)
        other = maps(own.data[..., second], part_of(own.gtab, second), own.mask)
        for label, method in METHODS.items():

            def errors(own=own, method=method, **noise):
                found = [own.fitted(method, 20, seed, **noise) for seed in range(2)]
                means = (
                    np.mean([own.error(x, k) for x in found]) for k in ("mk", "fa")
                )
                return "{:.3f} / {:.3f}".format(*means), found[0]

            (white, found), gtab = errors(), part_of(own.gtab, first)
            half = maps(method(own.data[..., first], gtab, own.mask), gtab, own.mask)
            agreement = (
                np.corrcoef(half[k][own.tissue], other[k][own.tissue])[0, 1]
                for k in ("mk", "fa")
            )
            cells = (
                white,
                f"{own.bias(found, 'fa', own.white):+.3f}",
                errors(volumes=first)[0],
                errors(blur=0.6)[0],
                f"{np.mean([own.contrast(method, seed) for seed in range(2)]):.2f}",
                "{:.3f} / {:.3f}".format(*agreement),
            )
            yield f"| {scan} | {label} | {' | '.join(cells)} |"


def denoising_simulated(n):
    if not READY:
        return
    gtab = shells((1000, 2000), (30, 30), 6)
    clean = anatomy(gtab, (24, 24, 12))
    mask, true = np.ones(clean.shape[:3], dtype=bool), maps(clean, gtab)
    uneven = 1 / np.linspace(10, 40, 24)[:, None, None, None]
    for label, sigma in (
        ("20", 0.05),
        ("10 to 40", uneven),
        ("60", 1 / 60),
        ("200", 0.005),
    ):
        found = (
            maps(x(magnitude(clean, sigma), gtab, mask), gtab) for x in METHODS.values()
        )
        cells = (
            f"{rmse(x['mk'], true['mk']):.3f} / {rmse(x['fa'], true['fa']):.3f}"
            for x in found
        )
        yield f"| {label} | {' | '.join(cells)} |"


def regional_means(n):
    if not READY:
        return
    gtab = shells((1000, 2500), (30, 60), 6)
    brain = TissuePrior.builtin("dki", n_samples=3600).true_signal(gtab)
    brain = brain.reshape(20, 20, 9, -1)
    true = maps(brain, gtab)
    cases = [
        (
            f"Simulated, {text}",
            brain,
            gtab,
            None,
            1 / snr,
            coils,
            true,
            true["fa"] > 0.4,
            true["fa"] < 0.2,
        )
        for text, snr, coils in (
            ("SNR 10", 10, 1),
            ("SNR 20", 20, 1),
            ("SNR 20, 4 coils", 20, 4),
        )
    ]
    for name in list(SCANS)[:2]:
        x = truth(DATA / name)
        cases.append(
            (
                f"{SCANS[name]}, SNR 12",
                x.data,
                x.gtab,
                x.mask,
                x.s0 / 12,
                1,
                x.maps,
                x.white,
                x.grey,
            )
        )
    for label, data, gtab, mask, sigma, coils, true, *regions in cases:
        scan = Scan(magnitude(data, sigma, n_coils=coils), gtab, mask)
        scans = (
            prepare(scan, n_coils=coils, **{x: True}) for x in ("rician", "denoise")
        )
        fits = [
            AisDkiModel(gtab, "UAIS").fit(scan),
            *map(AisDkiModel(gtab).fit, (scan, *scans)),
        ]
        cells = (
            " / ".join(
                f"{np.mean((x.mkt() - true['mkt'])[own]):+.3f}" for own in regions
            )
            for x in fits
        )
        yield f"| {label} | {' | '.join(cells)} |"


def error_bars(n):
    """The truth is a real scan's fit, so that it has no noise of its own."""
    for name in list(SCANS)[:2] if READY else ():
        own = truth(DATA / name)
        model = AisDkiModel(own.gtab)
        first = model.fit(denoised(own.data, own.gtab, own.mask), own.mask)
        clean, sigma = first.predict(own.gtab, first.S0_hat), own.s0 / 17
        cubes = np.indices(own.mask.shape) // np.reshape([6, 6, 4], (3, 1, 1, 1))
        labels = own.tissue * (1 + np.ravel_multi_index(cubes, (99, 99, 99)))
        for kind in "raw", "`--denoise`", "`dwidenoise`, with its `--noise_map`":
            scans = []
            for seed in range(16):
                data, given = magnitude(clean, sigma, seed), None
                if "map" in kind:
                    data, given = dwidenoise(data, own.mask)
                scan = Scan(data, own.gtab, own.mask)
                scans.append(
                    prepare(scan, denoise="--denoise" in kind, noise_map=given)
                )
            fits = [model.fit(scan) for scan in scans]
            table = region_statistics(fits[0], scans[0], labels, ["mk", "fa"])
            voxels, regions = [], []
            for k, values in (
                ("mk", [x.mk() for x in fits]),
                ("fa", [x.fa for x in fits]),
            ):
                values = np.array(values)
                observed = np.median(values.std(axis=0, ddof=1)[own.tissue])
                voxels.append(np.median(fits[0].std[k][own.tissue]) / observed)
                ratios = [
                    row[f"{k}_se"] / values[:, labels == x].mean(axis=1).std(ddof=1)
                    for x, row in table.items()
                    if row["voxels"] > 20
                ]
                regions.append(np.median(ratios))
            cells = ("{:.2f} / {:.2f}".format(*x) for x in (voxels, regions))
            yield f"| {SCANS[name]} | {kind} | {' | '.join(cells)} |"


def denoising_speed(n):
    if not shutil.which("dwidenoise"):
        return
    gtab, data, mask = whole_brain(n)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        scan, between = save_scan(folder, data, gtab, mask), folder / "denoised.nii.gz"

        def ours():
            runs = [
                fit("dipy_fit_dki_ais", scan, folder / "a", "--denoise") for _ in "ab"
            ]
            return np.min(runs, axis=0)

        before = ours()
        words = scan[0], between, "-mask", scan[3], "-nthreads", 2, "-quiet"
        theirs = run("dwidenoise", *words), _dwi2tensor([between, *scan[1:]], folder, 2)
        seconds, peak = np.minimum(before, ours())
    total = theirs[0][0] + theirs[1][0]
    for label, own, memory in (
        ("`dwidenoise -mask`, then `dwi2tensor -dkt`", total, np.max(theirs, 0)[1]),
        ("`dipy_fit_dki_ais --denoise`", seconds, peak),
    ):
        yield f"| {label} | {own:.1f} | {total / own:.1f} | {memory:.0f} |"


SECTIONS = {
    denoising: "Scan | Denoiser | RMSE | Bias of FA, white matter | RMSE, half the "
    "volumes | RMSE, correlated noise | Lesions kept | Halves agree",
    denoising_simulated: "SNR | None | `dwidenoise` | `--denoise`",
    regional_means: "Scan | UAIS | CAIS | with `--rician` | with `--denoise`",
    error_bars: "Truth | Data | Voxels | Regions",
    denoising_speed: "With denoising | Two threads, s | Ratio | Peak, MB",
}
