"""Figures of a scan's quality: its decay, its drift, and its slices' residuals."""

from typing import Any

import numpy as np

from dipy_design.core._findings import ScanCheck
from dipy_design.core._scan import Scan
from dipy_design.core._scheme import shape_name
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Axes, Figure

#: The colours of residuals end at this share of the fitted signal.
_REACH = 0.3


def plot_signal(scan: Scan, check: ScanCheck) -> Figure:
    """Each volume's signal against b, and the b=0 volumes' through the scan."""
    figure, (decay, drift) = canvas.panels(2, 2, (3.8, 2.8), (0.7, 0.15, 0.5, 0.35))
    _draw_decay(decay, scan, check.signal)
    _draw_drift(drift, scan, check)
    return figure


def _draw_decay(ax: Axes, scan: Scan, signal: np.ndarray) -> None:
    levels = scan._scheme.shape_levels()
    shapes = np.unique(levels)[::-1]
    marks = [
        ax.plot(scan.gtab.bvals[own], signal[own], ".", color=colour, alpha=0.6)[0]
        for own, colour in zip(
            levels == shapes[:, None], canvas.colours(len(shapes)), strict=True
        )
    ]
    if 1 < len(shapes) <= 4:
        canvas.legend(ax, marks, [shape_name(shape) for shape in shapes], len(shapes))
    # A logarithmic axis would take longer to draw than all the rest.
    ax.set_ylim(0, 1.08 * signal.max())
    canvas.dress(ax, "b (s/mm²)", "Signal over that at the lowest b")


def _draw_drift(ax: Axes, scan: Scan, check: ScanCheck) -> None:
    b0 = ~scan._scheme.weighted
    canvas.dress(ax, "Volume", "Change of the b=0 signal (%)")
    ax.set_xlim(scan.volumes[0] - 2, scan.volumes[-1] + 2)
    if not b0.any():
        ax.text(
            0.5,
            0.5,
            "No b=0 volume",
            ha="center",
            size=canvas.FONT,
            transform=ax.transAxes,
        )
        return
    measured = 100 * (
        check.signal[b0] / np.median((check.signal / check.level)[b0]) - 1
    )
    (line,) = ax.plot(scan.volumes, 100 * (check.level - 1), color=canvas.GREY)
    (dots,) = ax.plot(
        scan.volumes[b0], measured, "o", color=canvas.COLOURS[0], markersize=4
    )
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -5), max(high, 5))
    fate = "not removed" if scan.drift is None else "removed"
    canvas.legend(ax, [dots, line], ["b=0 volumes", f"drift ({fate})"], 2)


def plot_residuals(scan: Scan, ratios: np.ndarray, left_out: np.ndarray) -> Figure:
    """Measured over fitted signal by slice and volume, with the outliers marked."""
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    volumes = scan.volumes
    grid = np.full((len(ratios), volumes[-1] + 1), np.nan)
    grid[:, volumes] = 100 * (ratios - 1)
    height = float(np.clip(1.5 + 0.04 * len(ratios), 2, 4.5))
    figure, (ax,) = canvas.panels(1, 1, (7.6, height), (0.6, 0.9, 0.5, 0.35))
    image = ax.imshow(
        grid,
        cmap=colormaps["RdBu_r"].with_extremes(bad="0.8"),
        vmin=-100 * _REACH,
        vmax=100 * _REACH,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    marks = {}
    for name, outliers, marker in (
        ("left out", left_out, "o"),
        ("outlier, still in the fit", scan.dropouts & ~left_out, "X"),
    ):
        if outliers.any():
            slices, own = np.nonzero(outliers)
            style: Any = {"color": "#ffd92f", "edgecolors": "black", "linewidths": 0.5}
            marks[name] = ax.scatter(volumes[own], slices, 16, marker=marker, **style)
    if marks:
        canvas.legend(ax, list(marks.values()), list(marks), 2)
    canvas.dress(ax, "Volume", f"Slice along axis {scan.slice_axis}")
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    box = ax.get_position()
    scale = figure.add_axes((box.x1 + 0.015, box.y0, 0.015, box.height))
    bar = figure.colorbar(image, cax=scale, extend="both")
    bar.ax.tick_params(labelsize=canvas.FONT - 1, length=2)
    bar.set_label("Residual (%)", fontsize=canvas.FONT)
    return figure
