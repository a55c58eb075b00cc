"""DKI-FWE estimators: table 2 and figure 2a of Collier et al. (2018), and lesions.

The tissue is built-in white matter or, as in the paper, the voxels of a scan with
FA >= 0.5 and MD < 1.5e-3 mm²/s whose signal is physical up to b = 2000:

    python collier_estimators.py [DWI BVAL BVEC MASK]

With DIPY_DESIGN_QUICK=1 there are 200 voxels instead of 2500, and one small image.
"""

import os
import sys

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.core.sphere import HemiSphere, fibonacci_sphere
from dipy.io.image import load_nifti_data

from dipy_design import design, io, sims
from dipy_design.core import Status
from dipy_design.reconst import AisDkiModel, DkiFweModel

quick = os.environ.get("DIPY_DESIGN_QUICK") == "1"
n, shape, n_images = (200, (10, 8, 5), 1) if quick else (2500, (25, 20, 10), 5)
rng = np.random.default_rng(0)

axes = fibonacci_sphere(360, randomize=False)[:180]
bvals = np.concatenate([np.zeros(6), np.tile([250, 1150, 2000], 60)])
gtab = gradient_table(bvals, bvecs=np.vstack([np.zeros((6, 3)), axes]))

if sys.argv[1:]:
    dwi, bval, bvec, mask = sys.argv[1:]
    voxels = load_nifti_data(dwi)[load_nifti_data(mask) > 0]
    fit = AisDkiModel(io.read_table(bval, bvec), "UAIS", n_reweights=1).fit(voxels)
    fit = fit[(fit.fa >= 0.5) & (fit.md < 1.5e-3) & (fit.mk() != 0)]
    sphere = HemiSphere(xyz=axes)
    k, d = fit.akc(sphere), fit.adc(sphere)
    physical = np.flatnonzero(((k >= 0) & (k <= 3 / (2000 * d))).all(axis=1))
    fit = fit[rng.choice(physical, n)]
    signal_at, truth = fit.predict, [fit.fa, 1000 * fit.md, fit.mk()]
else:
    prior = design.TissuePrior.builtin("dki", "white_matter", n_samples=n)
    signal_at = prior.signal
    truth = [prior.metric("fa"), 1000 * prior.metric("md"), prior.metric("mk")]
healthy = signal_at(gtab)


def scan(f, snr, s0=1.0, tissue=healthy):
    signal = (1 - f[:, None]) * tissue + f[:, None] * np.exp(-3e-3 * bvals)
    return sims.add_noise(s0 * signal, 1 / snr, rng=rng)


f = rng.beta(1, 3.82, n)
same, varied = scan(f, 17.5), scan(f, 17.5, rng.lognormal(0, 0.15, (n, 1)))
print("RMSE at SNR 17.5          f     FA     MD     MK   90% intervals of f cover")
for label, data, method, water in [
    ("BSP", same, "BSP", True),
    ("MAP", same, "MAP", True),
    ("ML", same, "ML", True),
    ("NLS", same, "NLS", True),
    ("BSP without water", same, "BSP", False),
    ("BSP, S0 varying 15%", varied, "BSP", True),
]:
    fit = DkiFweModel(gtab, method, 1 / 17.5, free_water=water).fit(data)
    errors = np.array([fit.f, fit.fa, 1000 * fit.md, fit.mk()]) - [f, *truth]
    line = f"{label:20}" + "".join(f"{e:7.3f}" for e in np.mean(errors**2, 1) ** 0.5)
    if fit.std and water:
        line += f"   {np.mean(np.abs(errors[0]) < 1.645 * fit.std['f']):.0%}"
    print(line)

fractions = (0, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)
print("\nShare of voxels with p < 0.05\nSNR  f:" + "".join(f"{x:6}" for x in fractions))
for snr in (10, 20, 40):
    model = DkiFweModel(gtab, "ML", 1 / snr)
    found = (model.p_value(scan(np.full(n, x), snr)) < 0.05 for x in fractions)
    print(f"{snr:3}    " + "".join(f"{hits.mean():6.2f}" for hits in found))

# The log signal is b times a term of diffusion, plus b² times one of kurtosis.
at_half_b = signal_at(gradient_table(bvals / 2, bvecs=gtab.bvecs))
kurtosis_term = 2 * np.log(healthy / at_half_b**2)
diffusion_term = np.log(healthy) - kurtosis_term


def image_with_lesions():
    """The scan; true f, FA, MD and MK; and the masks of tumour, stroke and the rest."""
    places = np.indices(shape).reshape(3, -1).T
    rows, factors = rng.integers(n, size=len(places)), np.ones((2, len(places)))
    for centre, on_d_and_k in ((0.3, [[1.4], [0.55]]), (0.7, [[0.55], [1.6]])):
        distances = np.linalg.norm(places - centre * np.array(shape), axis=1)
        factors[:, np.argsort(distances)[: len(places) // 100]] = on_d_and_k
    (d, k), f = factors, rng.beta(1, 8, len(places))
    tissue = np.exp(d * diffusion_term[rows].T + k * d**2 * kurtosis_term[rows].T).T
    fa, md, mk = np.array(truth)[:, rows]
    return scan(f, 17.5, tissue=tissue), [f, fa, d * md, k * mk], (d > 1, d < 1, d == 1)


def lesion_scores(image, shrinkage, grid):
    data, true, (tumour, stroke, rest) = image
    model = DkiFweModel(gtab, "BSP", 1 / 17.5, shrinkage=shrinkage)
    fit = model.fit(data.reshape(*grid, len(bvals)))
    fit = fit[np.ones(fit.shape, bool)]
    errors = np.array([fit.f, fit.fa, 1000 * fit.md, fit.mk()]) - true
    covered = np.abs(errors[3]) < 1.645 * fit.std["mk"]
    flagged, scores = fit.status & Status.AGAINST_PRIOR > 0, []
    for lesion in (tumour, stroke):
        found, real = (x[lesion].mean() - x[rest].mean() for x in (fit.mk(), true[3]))
        scores += [found / real, covered[lesion].mean(), flagged[lesion].mean()]
    return [*scores, flagged[rest].mean(), *np.mean(errors[:, rest] ** 2, 1) ** 0.5]


images = [image_with_lesions() for _ in range(n_images)]
results = [
    [lesion_scores(image, *case) for image in images]
    for case in (("adaptive", shape), ("gaussian", shape), ("adaptive", [-1]))
]
names = [
    f"{lesion}: {score}"
    for lesion in ("Tumour", "Stroke")
    for score in ("MK's contrast", "MK covered", "flagged")
] + ["Rest: flagged", *(f"Rest: RMSE of {x}" for x in ("f", "FA", "MD", "MK"))]
print(f"\n{'BSP: mean (range)':22}{'adaptive':22}{'gaussian':22}adaptive, in a list")
for name, row in zip(names, np.transpose(results, (2, 0, 1)), strict=True):
    cells = (f"{x.mean():.3f} ({x.min():.3f}-{x.max():.3f})   " for x in row)
    print(f"{name:22}" + "".join(cells))
