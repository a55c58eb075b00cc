"""A spoilt scan of a simple head: ``python simulate_scan.py [BVAL BVEC]``.

It writes dwi.nii.gz, dwi.bval, dwi.bvec and mask.nii.gz into the folder "scan". The
protocol is by default UK Biobank's. The faults are those of real scans: Gibbs
ringing, a signal that drifts by 8%, and twelve slices that have dropped out.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_design import design, io, sims

SIZE, N_SLICES, SNR = 64, 4, 30
if sys.argv[1:]:
    gtab = io.read_table(*sys.argv[1:])
else:
    gtab = design.acquisition_order(design.named_scheme("UK_Biobank"))
b, rng = gtab.bvals / 1000, np.random.default_rng(0)

# One slice, drawn three times as fine as it is scanned.
x, y = (np.mgrid[: 3 * SIZE, : 3 * SIZE] - 1.5 * SIZE) / 3
radius, angle = np.hypot(x / 0.85, y), np.arctan2(y, x)
white = radius < 20 + 2.5 * np.cos(9 * angle)
ventricles = np.hypot((abs(x) - 4.5) / 2.7, y / 9) < 1
fluid = ventricles | (radius > 26 + np.cos(9 * angle))

# White matter is sticks in a hindered medium, and its fibres circle the centre.
fibres = np.stack([-np.sin(angle), np.cos(angle), 0 * angle], axis=-1)
along = (fibres @ gtab.bvecs.T) ** 2
signal = 0.35 * np.exp(-b * 1.7 * along) + 0.65 * np.exp(-b * (0.7 + 0.9 * along))
signal[~white] = 1.2 * (0.4 * np.exp(-b * 0.35) + 0.6 * np.exp(-b * 1.25))
signal[fluid] = 3.2 * np.exp(-b * 3)
signal[radius > 29] = 0

# The scanner samples only the centre of k-space, which makes edges ring.
kept = np.r_[: SIZE // 2, -SIZE // 2 : 0]
spectrum = np.fft.fft2(signal, axes=(0, 1))[kept][:, kept]
image = np.abs(np.fft.ifft2(spectrum, axes=(0, 1))) / 9
data = np.stack([image] * N_SLICES, axis=2) * np.linspace(1, 0.92, len(b))
for volume in rng.choice(np.flatnonzero(b > 0), 12, replace=False):
    data[:, :, rng.integers(N_SLICES), volume] *= 0.3
data = 1000 * sims.add_noise(data, 1 / SNR, rng=rng)
mask = np.stack([radius[::3, ::3] < 28] * N_SLICES, axis=2)

folder, affine = Path("scan"), np.diag([-3.0, 3, 3, 1])
folder.mkdir(exist_ok=True)
nib.save(nib.Nifti1Image(data.astype("f4"), affine), folder / "dwi.nii.gz")
nib.save(nib.Nifti1Image(mask.astype("u1"), affine), folder / "mask.nii.gz")
io.write_table(gtab, folder / "dwi.bval")
print(f"Wrote {len(b)} volumes to the folder {folder}")
