"""Real and simulated scans that tests and benchmarks share."""

from functools import cache

import nibabel as nib
import numpy as np
from dipy.core.gradients import gradient_table

from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import even_shells
from dipy_design.design import named_scheme
from dipy_design.io import load_scan
from dipy_design.sims import add_noise
from tests.tissue import tissue_for

NAMES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")


def files(folder):
    return [str(folder / name) for name in NAMES]


@cache
def real(folder):
    return load_scan(*files(folder))


def positive_voxels(scan, count):
    """Voxels from all over the mask in which no sample is left out."""
    voxels = scan.data[scan.mask].astype(float)
    voxels = voxels[(voxels > 0).all(axis=1)]
    return voxels[np.linspace(0, len(voxels) - 1, count).astype(int)]


def part_of(gtab, volumes=slice(None), scale=1.0):
    """Some volumes of a table, with b times `scale`."""
    btens = None if gtab.btens is None else gtab.btens[volumes] * scale
    return gradient_table(
        gtab.bvals[volumes] * scale,
        bvecs=gtab.bvecs[volumes],
        btens=btens,
        b0_threshold=50 * scale,
    )


@cache
def shells(bvals=(1000, 2500), counts=(30, 40), n_b0=4):
    axes = even_shells(counts, np.random.default_rng(0))
    parts = [Scheme.of(b / 1000, part) for b, part in zip(bvals, axes, strict=True)]
    return Scheme.join(Scheme.of(0, np.zeros((n_b0, 3))), *parts).to_gtab()


def table_for(model):
    if model == "qti":
        return named_scheme("Q3")
    return shells((300, 1100, 2000), (20, 30, 30)) if model == "dki_fwe" else shells()


def simulated(model, count, snr=None, gtab=None, seed=0, **settings):
    """A table, signals with S0 = 100, and their tissue."""
    gtab = table_for(model) if gtab is None else gtab
    prior = tissue_for(model, count, seed, **settings)
    signal = 100 * prior.signal(gtab)
    return (
        gtab,
        signal if snr is None else add_noise(signal, 100 / snr, rng=seed),
        prior,
    )


def save_scan(folder, data, gtab, mask=None):
    """Write the four files of a scan; return their names."""
    from dipy_design.io import write_table

    folder.mkdir(parents=True, exist_ok=True)
    names, affine = files(folder), np.diag([-2.0, 2, 2, 1])
    mask = np.ones(data.shape[:3]) if mask is None else mask
    nib.save(nib.Nifti1Image(data.astype(np.float32), affine), names[0])
    nib.save(nib.Nifti1Image(mask.astype(np.uint8), affine), names[3])
    write_table(gtab, names[1])
    return names


def read_map(folder, stem):
    return np.asarray(nib.load(folder / f"{stem}.nii.gz").dataobj)


def rmse(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))
