"""The accuracy of the outlier search and of the repair of dark voxels."""

from functools import partial

import numpy as np
from dipy.reconst.dki import DiffusionKurtosisModel

from dipy_design.reconst import AisDkiModel, DkiFweModel
from tests.preprocess.dropouts import real_tissue, with_dropouts
from tests.preprocess.ringing import ringing_phantom, tissue_of
from tests.scans import real, rmse

from .timing import DATA


def outliers(n):
    if not DATA.is_dir():
        return
    gtab, clean, truth = real_tissue(DATA, n // 200)
    for snr, share in (30, 0), (30, 0.03), (30, 0.06), (30, 0.1), (12, 0.06):
        data, dropped = with_dropouts(clean, gtab, share, 100 / snr)
        fits = (
            AisDkiModel(gtab).fit(data),
            AisDkiModel(gtab, outliers="voxels").fit(data),
            AisDkiModel(gtab).fit(data, weights=~dropped),
            AisDkiModel(gtab, "UAIS", outliers="voxels").fit(data),
            DiffusionKurtosisModel(gtab, fit_method="RWLS").fit(data),
            DiffusionKurtosisModel(gtab, fit_method="RESTORE", sigma=100 / snr).fit(
                data
            ),
        )
        cells = (
            f"{rmse(fit.fa, truth.fa):.3f} / {rmse(fit.mk(), truth.mk()):.3f}"
            for fit in fits
        )
        yield f"| {snr} | {share:.0%} | {' | '.join(cells)} |"


def dark_voxels(n):
    if not DATA.is_dir():
        return
    scan, phantoms = (
        real(DATA / "prisma_two_shell"),
        list(map(ringing_phantom, range(4))),
    )
    tissue, bayes = tissue_of(scan), partial(DkiFweModel, free_water=False)
    for make, method in (AisDkiModel, "CAIS"), (AisDkiModel, "UAIS"), (bayes, "MAP"):
        columns = []
        for repair in (False, True):
            model = partial(make, fit_method=method, repair_dark=repair)
            mk = model(scan.gtab).fit(scan.data, scan.mask).mk()[tissue]
            pairs = [(model(p.gtab).fit(p.data, p.mask).mk(), p) for p in phantoms]
            error = np.mean([rmse(k[p.tissue], p.mk[p.tissue]) for k, p in pairs])
            lesion = np.mean([k[p.lesion] for k, p in pairs])
            figures = (f"{x:.3f}" for x in (np.median(mk), error, lesion))
            columns.append([f"{np.mean(mk < 0.3):.1%}", *figures])
        cells = (" → ".join(pair) for pair in zip(*columns, strict=True))
        yield f"| {method} | {' | '.join(cells)} |"


SECTIONS = {
    outliers: "SNR | Dropped out | CAIS | with `voxels` | told which | UAIS with "
    "`voxels` | DIPY RWLS | DIPY RESTORE, given σ",
    dark_voxels: "Fit | Tissue with MK < 0.3 | Its median MK | Phantom: RMSE of MK | "
    "Its lesion's MK (0.3)",
}
