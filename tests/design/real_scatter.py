"""The scatter of MK between disjoint parts of a real scan, and what we predict."""

from typing import NamedTuple

import numpy as np

from dipy_design import design
from dipy_design.core._scheme import Scheme
from dipy_design.preprocess import Scan, estimate_noise
from dipy_design.reconst import AisDkiModel, check_scan
from tests.scans import real

from .common import volumes


class Scatter(NamedTuple):
    """Standard deviations of MK, as root mean squares over voxels and parts."""

    observed: float
    simulated: float
    crlb: float


def _predicted(tables, prior, snr, scanner, method):
    def estimator(gtab):
        return AisDkiModel(gtab, method)

    options = {"metrics": ["mk"], "scanner": scanner}
    found = [
        (
            design.simulate(gtab, prior, estimator, snr, n_trials=8, **options)[
                "mk"
            ].std,
            design.evaluate(gtab, prior, snr, **options)["mk"],
        )
        for gtab in tables
    ]
    return np.sqrt(np.mean(np.square(found), axis=0))


def of_brain_slice(folder, first, second, method="CAIS"):
    """Between two protocols of three shells each, in tissue without dark voxels."""
    scan = real(folder / "brain_slice")
    data, shells = scan.data[scan.mask].astype(float), scan.gtab.bvals.round(-2)
    snr = check_scan(scan.data, scan.gtab, scan.mask).snr
    whole = AisDkiModel(scan.gtab).fit(data)
    tissue = (whole.md < 1.5e-3) & (whole.mk() > 0.4)
    parts = [np.isin(shells, b) for b in (first, second)]
    tables = [volumes(scan.gtab, part) for part in parts]
    one, other = (
        AisDkiModel(gtab, method).fit(data[tissue][:, part]).mk()
        for gtab, part in zip(tables, parts, strict=True)
    )
    prior = design.TissuePrior.from_fit(whole, tissue, n_samples=500)
    predicted = _predicted(tables, prior, snr, None, method)
    return Scatter(np.std(one - other) / np.sqrt(2), *predicted)


def of_connectom(folder, region, method="CAIS", n_splits=60):
    """Between random thirds of the b=0, 1000 and 2100 volumes at a TE of 67 ms."""
    folder = folder / "connectom_voxels"
    rows = np.loadtxt(folder / "isbi_schemefile.txt", skiprows=1)
    own = np.isclose(rows[:, 6], 0.067)
    gradient, separation, length = rows[own, 3:6].T
    b = (2.6752e8 * gradient * length) ** 2 * (separation - length / 3) * 1e-6
    gtab = Scheme.from_arrays(b, rows[own, :3]).to_gtab()
    data = np.loadtxt(folder / f"{region}.txt", skiprows=1)[own].T
    noise, rng, variances = (
        estimate_noise(Scan(data, gtab)).noise,
        np.random.default_rng(0),
        [],
    )
    examples = []
    for _ in range(n_splits):
        shells = (np.flatnonzero(b.round(-2) == one) for one in (0, 1000, 2100))
        thirds = (np.array_split(rng.permutation(shell), 3) for shell in shells)
        parts = [np.concatenate(part) for part in zip(*thirds, strict=True)]
        tables = [volumes(gtab, part) for part in parts]
        found = [
            AisDkiModel(table, method).fit(data[:, part]).mk()
            for table, part in zip(tables, parts, strict=True)
        ]
        examples.append(tables[0])
        variances.append(np.var(found, axis=0, ddof=1))
    whole = AisDkiModel(gtab).fit(data)
    prior = design.TissuePrior.from_fit(whole, n_samples=120, b_max=2100)
    scanner = design.Scanner(b0_scatter=noise.b0_scatter)
    predicted = _predicted(examples[:12], prior, noise.snr, scanner, method)
    return Scatter(np.sqrt(np.mean(variances)), *predicted)
