"""A model of your own: intravoxel incoherent motion (IVIM), designed and checked.

The signal is (1 - f) exp(-b D) + f exp(-b D*), so the parameters are ln(1 - f), D,
ln f and D*. With DIPY_DESIGN_QUICK=1 it takes 20 tissue samples instead of 200.
"""

import os

import numpy as np
from scipy.optimize import curve_fit

from dipy_design import design


class Ivim(design.CustomModel):
    name = "IVIM"
    metrics = {"f": 0.05, "d": 1e-4, "d_star": 1e-3}
    diffusivities = ("d", "d_star")
    n_volumes, b_max = 60, 900

    def columns(self, b, directions):
        decay = np.column_stack([np.ones_like(b), -b])
        return decay, decay

    def metric(self, name, theta):
        tissue, d, blood, d_star = theta.T
        return {"f": 1 / (1 + np.exp(tissue - blood)), "d": d, "d_star": d_star}[name]

    def tissue(self, n_samples, rng):
        low, high = (0.15, 1.0e-3, 8e-3), (0.3, 1.6e-3, 15e-3)
        f, d, d_star = rng.uniform(low, high, (n_samples, 3)).T
        return np.column_stack([np.log(1 - f), d, np.log(f), d_star])

    def fit(self, gtab, data):
        def signal(b, tissue, d, blood, d_star):
            return np.exp(tissue - b * d) + np.exp(blood - b * d_star)

        start = np.log(0.8), 1.3e-3, np.log(0.2), 11e-3
        return [curve_fit(signal, gtab.bvals, voxel, start)[0] for voxel in data]


quick = os.environ.get("DIPY_DESIGN_QUICK") == "1"
prior = design.TissuePrior.from_model(Ivim(), n_samples=20 if quick else 200)
result = design.optimize(prior, snr=100)
for shell in result.shells:
    print(f"{shell.n_volumes:3} volumes at b = {shell.b:.0f}")
print(f"Efficiency {result.efficiency:.3f}")
print(f"Gain {result.gain:.2f} on {result.conventional.description}")

print("Metric    predicted SD   simulated SD       bias")
for name, found in design.simulate(result.gtab, prior, snr=100).items():
    print(f"{name:8}{result.std[name]:14.2e}{found.std:15.2e}{found.bias:+11.1e}")
