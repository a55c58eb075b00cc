"""Whether a change has moved the maps of any fit command on the real scans.

``python -m tests.release.maps write FOLDER`` runs the installed commands on the scans
in DIPY_DESIGN_TEST_DATA, and ``compare FOLDER OTHER`` lists the maps that differ. The
maps are other people's data, so they are not kept in the project.
"""

import os
import shlex
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_design.workflows._cli import main

NAMES = ("dwi.nii.gz", "dwi.bval", "dwi.bvec", "mask.nii.gz")
_STD = "--save_metrics default md_std sigma"
_BRAIN = ("prisma_two_shell", "brain_block", "spoilt_prisma_two_shell")
_BLOCK = ("brain_block", "spoilt_brain_block")
#: Each workflow's options, with the scans that it is run on.
RUNS = {
    ("FitDkiAisFlow", ""): (*_BRAIN, "brain_slice", "water"),
    ("FitDkiAisFlow", f"--level {_STD} mk_std mkt kfa awf tortuosity"): _BRAIN,
    ("FitDkiAisFlow", "--fit_method WLS --extract_pam_values"): _BRAIN,
    ("FitDkiAisFlow", "--fit_method SCAIS --exclude 3 20-22"): _BRAIN,
    ("FitDkiAisFlow", "--outliers voxels"): _BRAIN,
    ("FitDkiAisFlow", "--repair_dark --level"): _BRAIN,
    ("FitDkiAisFlow", "--repair_dark --fit_method UAIS"): _BRAIN,
    ("FitDkiAisFlow", "--directional --b_max 2000"): ("brain_slice",),
    ("FitHotFlow", f"{_STD} profile"): _BRAIN,
    ("FitHotFlow", "--order 6 --outliers voxels --fit_method CIWLLS"): _BRAIN,
    ("FitQtiIwllsFlow", _STD): ("liquid_crystal", "spoilt_liquid_crystal"),
    ("FitQtiIwllsFlow", "--fit_method CIWLLS1 --limit_ufa"): ("liquid_crystal",),
    ("FitDkiFweFlow", ""): _BLOCK,
    ("FitDkiFweFlow", "--sigma 30 --te 70 --level"): _BLOCK,
    ("FitDkiFweFlow", "--fit_method MAP --sigma 30 --f_max 0.6"): _BLOCK,
    ("FitDkiFweFlow", "--fit_method ML --sigma 30 --repair_dark"): _BLOCK,
}


def spoilt(data, bvals):
    """An image with a drift of 8%, and a few slices that have dropped out."""
    rng, weighted = np.random.default_rng(0), np.flatnonzero(bvals > 300)
    data = data * np.linspace(1, 0.92, len(bvals), dtype=np.float32)
    for volume in rng.choice(weighted, 4, replace=False):
        data[:, :, rng.integers(data.shape[2]), volume] *= rng.uniform(0.1, 0.5)
    return data


def scan_files(data_dir, name, folder):
    """The four files of a real scan; a ``spoilt_`` one has its image in `folder`."""
    files = [data_dir / name.removeprefix("spoilt_") / file for file in NAMES]
    if name.startswith("spoilt_"):
        image, files[0] = nib.load(files[0]), folder / f"{name}.nii.gz"
        data = spoilt(image.get_fdata(dtype="f4"), np.loadtxt(files[1]))
        nib.save(nib.Nifti1Image(data, image.affine), files[0])
    return [str(file) for file in files]


def write(folder):
    folder.mkdir(parents=True)
    data_dir = Path(os.environ["DIPY_DESIGN_TEST_DATA"])
    for (flow, options), names in RUNS.items():
        for name in names:
            out = folder / f"{flow} {options}".strip() / name
            words = [*scan_files(data_dir, name, folder), *shlex.split(options)]
            assert not main(flow, [*words, "--out_dir", str(out)])


def compare(folder, other):
    """Print the RMS and the largest change, over the RMS of a map's own values."""
    for report in sorted(folder.rglob("report.json")):
        own, changes = report.parent.relative_to(folder), []
        names = [{x.name for x in (top / own).iterdir()} for top in (folder, other)]
        for name in sorted(x for x in names[0] & names[1] if x.endswith(".nii.gz")):
            then, now = (nib.load(x / own / name).get_fdata() for x in (folder, other))
            change = np.abs(now - then)[(then != 0) | (now != 0)]
            size = np.sqrt(np.mean(then[then != 0] ** 2)) if then.any() else 1
            if name == "status.nii.gz" and change.any():
                changes.append(f"status {np.count_nonzero(change)} voxels")
            elif change.max(initial=0) > 1e-5 * size:
                rms, most = np.sqrt(np.mean(change**2)) / size, change.max() / size
                changes.append(f"{name.split('.')[0]} {rms:.1g}/{most:.1g}")
        changes += [f"{name} in one only" for name in sorted(names[0] ^ names[1])]
        print(f"{own}: {', '.join(changes) or 'the same'}")


if __name__ == "__main__":
    {"write": write, "compare": compare}[sys.argv[1]](*map(Path, sys.argv[2:]))
