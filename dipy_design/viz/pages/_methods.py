"""A paragraph on how a scan was fitted, to paste into a paper."""

from typing import Any

import numpy as np

from dipy_design import __version__
from dipy_design.core._messages import counted
from dipy_design.core._scan import Scan
from dipy_design.reconst import (
    DirectionalAisModel,
    DkiFweModel,
    HotModel,
    IwllsQtiModel,
    MeanSignalDkiModel,
)

_MOST_SHELLS = 8
_FREE_WATER = {
    "BSP": "as the posterior mean under a shrinkage prior, by Markov chain Monte Carlo",
    "MAP": "as the posterior mode under a shrinkage prior",
    "ML": "by constrained maximum likelihood",
    "NLS": "by constrained nonlinear least squares",
}


def methods_paragraph(fit: Any, scan: Scan) -> str:
    """For the `scan` as it was fitted."""
    sentences = [
        _acquisition(scan),
        f"The data were analysed with dipy_design {__version__}, a plugin for DIPY "
        "(Garyfallidis et al. 2014).",
        *_corrections(scan),
        _estimator(fit.model, scan),
    ]
    return " ".join(sentences)


def _acquisition(scan: Scan) -> str:
    values, counts = np.unique(
        np.round(scan._scheme.nominal.b * 1000), return_counts=True
    )
    listed = ", ".join(
        f"{n} at b = {b:.0f}" for b, n in zip(values, counts, strict=True)
    )
    if len(values) > _MOST_SHELLS:
        listed = f"{len(values)} b-values from {values[0]:.0f} to {values[-1]:.0f}"
    text = f"The analysis used {counted(len(scan.volumes), 'volume')} ({listed} s/mm²)"
    if scan.noise and np.isfinite(scan.noise.snr):
        text += f", with a median SNR of {scan.noise.snr:.0f} at b = 0"
    return text + "."


def _corrections(scan: Scan) -> list[str]:
    done = {
        "Signal drift was corrected by the b = 0 volumes.": scan.drift is not None,
        f"Signal dropouts ({counted(int(scan.slices_left_out.sum()), 'slice')}) were "
        "left out.": scan.slices_left_out.any(),
        "Outlying samples were left out voxel by voxel.": scan._outliers is not None,
        "The principal components of the signal were denoised by low-rank and Wiener "
        "filtering of groups of neighbouring patches.": scan.denoised,
        f"The signal was corrected for {_floor(scan)}.": scan.floor_removed,
        "The b = 0 signal was rescaled where ringing made the kurtosis implausibly "
        "low.": scan.b0_factors is not None,
        "Gradient nonlinearity was corrected in each voxel.": scan.grad_dev is not None,
    }
    return [sentence for sentence, taken in done.items() if taken]


def _floor(scan: Scan) -> str:
    if scan.noise and scan.noise.n_coils > 1:
        return (
            f"the noise floor of a root sum of squares of {scan.noise.n_coils} channels"
        )
    return "the Rician noise floor"


def _estimator(model: Any, scan: Scan) -> str:
    if isinstance(model, HotModel):
        return (
            f"A diffusivity tensor of order {model.order} was fitted by "
            f"{'non-negative, ' * model.non_negative}"
            f"{'weighted ' * bool(model.n_reweights)}linear least squares."
        )
    if isinstance(model, MeanSignalDkiModel):
        return (
            "The signal was averaged in each shell, and its diffusivity and kurtosis "
            "(MSD and MSK) were fitted by weighted linear least squares."
        )
    method = model.fit_method
    if isinstance(model, IwllsQtiModel):
        return (
            "The covariance model of q-space trajectory imaging was fitted by "
            f"{'constrained ' * (model._projection is not None)}least squares "
            f"({method}; Morez et al. 2023)."
        )
    if isinstance(model, DkiFweModel):
        floor = f", allowing for {_floor(scan)}" * bool(
            model._likelihood.of(scan).n_coils
        )
        return (
            f"Diffusion kurtosis{' with free water elimination' * model.free_water} "
            f"was estimated {_FREE_WATER[method]}{floor} "
            f"({method}; Collier et al. 2018)."
        )
    what = "The diffusion and kurtosis tensors were fitted"
    if isinstance(model, DirectionalAisModel):
        what = "Diffusivity and kurtosis were fitted along each direction"
    weighted = bool(getattr(model, "n_reweights", 1))
    text = f"{what} by {'weighted ' * weighted}linear least squares"
    if method.endswith("CAIS"):
        text += f", with 0 ≤ K{' ≤ 3 / (b_max D)' * model.upper_bound}"
    if method.startswith("S"):
        text += ", and kurtosis again against a smoothed diffusivity"
    return f"{text} ({method}; Yan et al. 2014)."
