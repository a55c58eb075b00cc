"""What a fit's page says of the scan's noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.viz._labels import number
from dipy_design.viz.figures._maps import plot_maps
from dipy_design.viz.pages import _html as html
from dipy_design.viz.pages._html import Html

#: Below this SNR at b=0, denoising takes a fifth or more off the errors of the maps.
_LOW_SNR = 30
_MOST_SHELLS = 12


def noise_section(scan: Scan, quality: Mapping[str, Any]) -> Html:
    """With the `quality` that `save_maps` gave."""
    noise = scan.noise
    assert noise
    parts = [html.tag("p", _source(scan))]
    if np.isfinite(noise.snr):
        parts.append(_shells(quality["shells"]))
    if noise.snr < _LOW_SNR and not (scan.denoised or noise.already_denoised):
        advice = "At this SNR, --denoise would make the maps much less noisy."
        parts.append(html.tag("p", advice))
    if scan.denoised:
        parts.append(_removed(scan, quality["removed"]))
    return html.join(*parts)


def _source(scan: Scan) -> str:
    noise = scan.noise
    assert noise
    level = number(np.median(noise.sigma[scan.mask]))
    if noise.from_map:
        text = f"The noise level is that of --noise_map, whose median is {level}."
    elif noise.already_denoised:
        text = "The noise level of the raw scan is unknown; give it with --noise_map."
    elif noise.known:
        text = f"The residuals give a median noise level of {level}."
    else:
        text = "There are too few volumes to measure the noise level."
    if noise.already_denoised:
        text += " The scan seems to have been denoised already."
    return text + " It has no noise floor." * (not noise.n_coils)


def _shells(shells: list[dict[str, float]]) -> Html:
    shaped = len({shell["b_delta"] for shell in shells if shell["b"] > 50}) > 1
    shown = np.unique(np.linspace(0, len(shells) - 1, _MOST_SHELLS).round().astype(int))
    rows = [
        [
            f"{shell['b']:.0f}",
            *[f"{shell['b_delta']:g}"] * shaped,
            str(shell["volumes"]),
            f"{shell['snr']:.1f}",
        ]
        for shell in (shells[k] for k in shown)
    ]
    note = (
        "The SNR is the tissue's median signal, with its noise floor, over the noise."
    )
    if len(shown) < len(shells):
        note += f" report.json lists all {len(shells)} shells."
    head = ["b (s/mm²)", *["Shape"] * shaped, "Volumes", "SNR"]
    return html.join(html.table(head, rows), html.aside(note))


def _removed(scan: Scan, size: float) -> Html:
    sound = scan._used & ~scan.dropouts.any(axis=0)
    volume = np.argmax(scan._scheme.b + sound * scan._scheme.b_max, keepdims=True)
    images = {}
    for name, stage in ("before", scan._noisy), ("after", scan):
        voxels = ScanVoxels(stage)
        images[name] = voxels.zeros(dtype=np.float32)
        voxels.put(images[name], slice(None), voxels.values(slice(None), volume)[:, 0])
    images["removed"] = images["before"] - images["after"]
    caption = (
        f"Volume {scan.volumes[volume[0]]}, at b = {scan.gtab.bvals[volume[0]]:.0f} "
        "s/mm², before and after denoising. What was removed should look like noise, "
        "with no anatomy but for the noise floor in fluid. Over all volumes, its root "
        f"mean square in the median voxel is {number(size)}."
    )
    figure = plot_maps(images, scan.mask, affine=scan.affine)
    return html.picture(figure, "What the denoiser removed", caption)
