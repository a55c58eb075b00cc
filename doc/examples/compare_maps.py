"""The README's figure: MK of a simulated head, from DIPY's fit, dwidenoise and ours.

It writes maps.png. Without MRtrix3's ``dwidenoise`` on the path, its maps are left out.
"""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from dipy.reconst.dki import DiffusionKurtosisModel
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from dipy_design import design, preprocess, sims
from dipy_design.reconst import AisDkiModel

SIZE, N_SLICES = (24, 5) if os.environ.get("DIPY_DESIGN_QUICK") == "1" else (96, 7)
SNR, rng = 20, np.random.default_rng(0)
gtab = design.acquisition_order(design.named_scheme("UK_Biobank"))
b = gtab.bvals / 1000


def smooth(width, *trailing):
    """Random numbers of variance 1 that vary over `width` voxels."""
    values = rng.normal(size=(SIZE, SIZE, N_SLICES, *trailing))
    values = gaussian_filter(values, width, mode="wrap", axes=(0, 1, 2))
    return values / values.std()


def inside(distance):
    """The share of each voxel in which `distance` is below 0."""
    return np.clip(0.5 - distance * SIZE / 3, 0, 1)[..., None]


x, y, _ = np.indices((SIZE, SIZE, N_SLICES)) / SIZE * 2 - 1
radius, angle = np.hypot(x / 0.82, y), np.arctan2(y, x)
folds = 0.09 * np.cos(13 * angle + smooth(4)) + 0.02 * smooth(2)
white = inside(radius - 0.68 - folds)
white *= 1 - inside(np.hypot((abs(x) - 0.25) / 0.8, y + 0.03) - 0.14)  # deep nuclei
fluid = inside(np.hypot((abs(x) - 0.09) / 0.22, y - 0.05) - 0.27)  # ventricles
fluid = np.maximum(fluid, inside(0.88 + 0.5 * folds - radius))
lesion = inside(np.hypot(x - 0.3, y - 0.4) - 0.06)
mask = radius < 0.95

# Eight bundles in each voxel, of sticks and the space around them. They are nearly
# parallel in white matter, and point anywhere in grey matter.
main = np.stack([-np.sin(angle), np.cos(angle), 0 * x], axis=-1) + 0.5 * smooth(3, 3)
sticks = 0.25 + white * (0.2 + 0.04 * smooth(2, 1)) * (1 - 0.8 * lesion)
tissue = 0
for _ in range(8):
    axes = white * main + (1.3 - white) * smooth(1.5, 3)
    along = (axes @ gtab.bvecs.T) ** 2 / np.sum(axes**2, axis=-1, keepdims=True)
    around = np.exp(-b * (1 - 0.35 * white + 0.9 * white * along))
    tissue += (sticks * np.exp(-1.9 * b * along) + (1 - sticks) * around) / 8
clean = (1 - fluid) * (1.2 - 0.2 * white) * tissue + fluid * 2 * np.exp(-3 * b)
data = sims.add_noise(1000 * clean * mask[..., None], 1000 / SNR, rng=rng)
shown = np.zeros_like(mask)
shown[:, :, N_SLICES // 2] = (mask & (fluid[..., 0] < 0.5))[:, :, N_SLICES // 2]


def dwidenoise():
    """Its output with the Rician bias removed, as is usual."""
    with tempfile.TemporaryDirectory() as folder:
        nib.save(nib.Nifti1Image(data.astype("f4"), np.eye(4)), Path(folder, "a.nii"))
        words = ["dwidenoise", "-quiet", "a.nii", "b.nii.gz", "-noise", "c.nii.gz"]
        subprocess.run(words, cwd=folder, check=True)
        mean, sigma = (nib.load(Path(folder, f"{x}.nii.gz")).get_fdata() for x in "bc")
    return np.sqrt(np.maximum(mean**2 - sigma[..., None] ** 2, 1))


dipys, ours = DiffusionKurtosisModel(gtab), AisDkiModel(gtab)
inputs = {"Without noise": (dipys, clean), "DIPY's fit": (dipys, data)}
if shutil.which("dwidenoise"):
    denoised = dwidenoise()
    inputs["dwidenoise, DIPY's fit"] = dipys, denoised
    inputs["dwidenoise, our fit"] = ours, denoised
scan = preprocess.prepare(preprocess.Scan(data, gtab, mask), denoise=True)
inputs["Ours, --denoise"] = ours, scan

figure = Figure((2 * len(inputs) + 0.8, 3.0), layout="constrained")
panels, truth = figure.subplots(1, len(inputs)), None
for ax, (name, (model, signal)) in zip(panels, inputs.items(), strict=True):
    mk = model.fit(signal, mask=shown).mk(min_kurtosis=0, max_kurtosis=3)
    truth = mk if truth is None else truth
    error = np.sqrt(np.mean((mk - truth)[shown] ** 2))
    print(f"{name:24} RMSE of MK {error:.3f}")
    plane = mk[SIZE // 10 : -SIZE // 10, :, N_SLICES // 2].T
    picture = ax.imshow(plane, "gray", vmin=0, vmax=1.4, origin="lower")
    ax.set_title(name, fontsize=10)
    ax.set(xticks=[], yticks=[], xlabel=f"error {error:.3f}" if error else " ")
figure.colorbar(picture, ax=panels, shrink=0.8, label="Mean kurtosis", pad=0.02)
figure.savefig("maps.png", dpi=110)
