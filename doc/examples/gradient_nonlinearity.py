"""How well fits allow for gradient nonlinearity, and how nearly their bounds hold.

Each voxel's signal is simulated with its own table. Every element of L is uniform
between -5% and 5%.
"""

import os

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere

from dipy_design import design, reconst, sims
from dipy_design.core import btensor_table

N_VOXELS = 50 if os.environ.get("DIPY_DESIGN_QUICK") else 2000
field = np.random.default_rng(0).uniform(-0.05, 0.05, (N_VOXELS, 9))


def scanned(truth, gtab):
    """The signals of a fit's voxels, each under its own b-tensors."""
    signals = []
    for k, columns in enumerate(field):
        matrix = np.eye(3) + columns.reshape(3, 3).T
        btens = matrix @ gtab.btens @ matrix.T
        bvals = np.trace(btens, axis1=1, axis2=2)
        own = gradient_table(bvals, bvecs=gtab.bvecs, btens=btens)
        signals.append(truth[k].predict(own, S0=1.0))
    return np.array(signals)


def tissue_fit(model, name):
    tissue = design.TissuePrior.builtin(name, n_samples=N_VOXELS, rng=0)
    return model.fit(tissue.signal(model.gtab))


axes = design.k_optimal(30, order=4).directions
bvals = np.repeat([0, 1000, 2500], [4, 30, 30])
shells = btensor_table(bvals, np.vstack([axes[:4], axes, axes]), "LTE")
plain = reconst.AisDkiModel(shells, "UAIS")
truth = tissue_fit(plain, "dki")
signal = scanned(truth, shells)
for label, grad_dev in (("ignored", None), ("corrected", field)):
    fit = plain.fit(signal, grad_dev=grad_dev)
    print(
        f"DKI, {label}: largest error {np.abs(fit.fa - truth.fa).max():.1e} in FA, "
        f"{np.abs(fit.mk() - truth.mk()).max():.1e} in MK, "
        f"{np.abs(fit.md / truth.md - 1).max():.1e} of MD"
    )

fit = reconst.AisDkiModel(shells).fit(
    sims.add_noise(signal, 0.05, rng=0), grad_dev=field
)
rise = fit.akc(default_sphere) * fit.adc(default_sphere) * 2500 / 3
print(f"CAIS at SNR 20: K is at most {rise.max():.2f} of 3 / (b_max D)")

q3 = design.named_scheme("Q3")
truth = tissue_fit(reconst.IwllsQtiModel(q3, "IWLLS"), "qti")
signal = scanned(truth, q3)
noisy = sims.add_noise(signal, 0.05, rng=0)
fit = reconst.IwllsQtiModel(q3, limit_ufa=True).fit(noisy, grad_dev=field)
print(
    f"CIWLLS3 at SNR 20: MKi is at least {fit.mk_i.min():.3f}, MKa at least "
    f"{fit.mk_a.min():.3f}, and a limited µFA at most {fit.ufa.max():.3f}; "
    f"{np.mean(np.minimum(fit.mk_i, fit.mk_a) < -0.01):.1%} have one below -0.01"
)

# Spherical encoding has rank 3, and linear encoding rank 1.
kept = np.linalg.matrix_rank(q3.btens, tol=1) != 2
two = gradient_table(q3.bvals[kept], bvecs=q3.bvecs[kept], btens=q3.btens[kept])
for label, grad_dev in (("ignored", None), ("corrected", field)):
    fit = reconst.IwllsQtiModel(two, "IWLLS").fit(signal[:, kept], grad_dev=grad_dev)
    print(
        f"QTI without planar encoding, {label}: largest error "
        f"{np.abs(fit.mk_i - truth.mk_i).max():.3f} in MKi, "
        f"{np.abs(fit.ufa - truth.ufa).max():.3f} in µFA"
    )
