"""Predicted shifts between protocols, against subsets of the shells of a real scan.

python -m tests.design.real_shifts FOLDER_OF_THE_REAL_SCANS
"""

import sys
from pathlib import Path

import numpy as np

from dipy_design import design, preprocess
from dipy_design.reconst import AisDkiModel
from tests.scans import part_of, real

FIRST = 1000, 2000
OTHERS = (800, 1600), (1000, 2400), (1000, 3000), (600, 1000, 2000, 3000)
METRICS = "md", "fa", "mk"


def shifts(data_dir, others=OTHERS):
    """By tissue, shells and metric: the real and the predicted shift, as shares."""
    scan = preprocess.estimate_noise(real(data_dir / "brain_slice"))
    data, gtab = scan.data[scan.mask], scan.gtab
    whole = AisDkiModel(gtab).fit(data)
    b0 = data[:, gtab.bvals == 0].mean(axis=1)
    regions = {
        "white_matter": whole.fa > 0.4,
        "grey_matter": (whole.fa < 0.25) & (whole.md < 1.2e-3),
    }

    def measured(shells, region):
        kept = np.isin(gtab.bvals.round(-2), (0, *shells))
        fit = AisDkiModel(part_of(gtab, kept)).fit(data[region][:, kept])
        return fit.model.gtab, np.mean([fit.md, fit.fa, fit.mk()], axis=1)

    found = {}
    for tissue, region in regions.items():
        prior = design.TissuePrior.builtin("dki", tissue)
        snr = np.median(b0[region] / scan.noise.sigma[scan.mask][region])
        first, before = measured(FIRST, region)
        for shells in others:
            second, after = measured(shells, region)
            expected = design.site_shift(first, second, prior, AisDkiModel, snr)
            for name, change in zip(METRICS, after / before - 1, strict=True):
                one = expected[name]
                found[tissue, shells, name] = change, one.shift / one.first
    return found


if __name__ == "__main__":
    for key, (change, expected) in shifts(Path(sys.argv[1])).items():
        print(*key, f"real {change:+.1%}, predicted {expected:+.1%}")
