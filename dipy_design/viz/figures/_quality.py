"""Figures of a scan's quality: its decay, its drift, and its slices' residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dipy_design.core._findings import ScanCheck
from dipy_design.core._scan import Scan
from dipy_design.core._scheme import Scheme, shape_name
from dipy_design.viz.figures._canvas import (
    COLOURS,
    FONT,
    GREY,
    colours,
    dress,
    legend,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The colours of residuals end at this share of the fitted signal.
_REACH = 0.3


class Quality(NamedTuple):
    """A checked scan, and the slices (n_slices, N) that its fit did without."""

    scan: Scan
    check: ScanCheck
    left_out: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        return self.scan.dropouts & ~self.left_out


def plot_signal(quality: Quality) -> Figure:
    """Each volume's signal against b, and the b=0 volumes' through the scan."""
    figure, (decay, drift) = panels(2, 2, (3.8, 2.8), (0.7, 0.15, 0.5, 0.35))
    _draw_decay(decay, quality)
    _draw_drift(drift, quality)
    return figure


def _draw_decay(ax: Axes, quality: Quality) -> None:
    scheme, signal = Scheme.from_gtab(quality.scan.gtab), quality.check.signal
    levels = scheme.shape_levels()
    shapes = np.unique(levels)[::-1]
    marks = [
        ax.plot(
            quality.scan.gtab.bvals[own], signal[own], ".", color=colour, alpha=0.6
        )[0]
        for own, colour in zip(
            levels == shapes[:, None], colours(len(shapes)), strict=True
        )
    ]
    if 1 < len(shapes) <= 4:
        legend(ax, marks, [shape_name(shape) for shape in shapes], len(shapes))
    # A logarithmic axis would take longer to draw than all the rest.
    ax.set_ylim(0, 1.08 * signal.max())
    dress(ax, "b (s/mm²)", "Signal over that at the lowest b")


def _draw_drift(ax: Axes, quality: Quality) -> None:
    b0, check = ~Scheme.from_gtab(quality.scan.gtab).weighted, quality.check
    dress(ax, "Volume", "Change of the b=0 signal (%)")
    ax.set_xlim(quality.scan.volumes[0] - 2, quality.scan.volumes[-1] + 2)
    if not b0.any():
        ax.text(
            0.5, 0.5, "No b=0 volume", ha="center", size=FONT, transform=ax.transAxes
        )
        return
    measured = 100 * (
        check.signal[b0] / np.median((check.signal / check.level)[b0]) - 1
    )
    (line,) = ax.plot(quality.scan.volumes, 100 * (check.level - 1), color=GREY)
    (dots,) = ax.plot(
        quality.scan.volumes[b0], measured, "o", color=COLOURS[0], markersize=4
    )
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, -5), max(high, 5))
    fate = "not removed" if quality.scan.drift is None else "removed"
    legend(ax, [dots, line], ["b=0 volumes", f"drift ({fate})"], 2)


def plot_residuals(quality: Quality) -> Figure:
    """Measured over fitted signal by slice and volume, with the outliers marked."""
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator

    ratios, volumes = quality.check.slice_ratios, quality.scan.volumes
    grid = np.full((len(ratios), volumes[-1] + 1), np.nan)
    grid[:, volumes] = 100 * (ratios - 1)
    height = float(np.clip(1.5 + 0.04 * len(ratios), 2, 4.5))
    figure, (ax,) = panels(1, 1, (7.6, height), (0.6, 0.9, 0.5, 0.35))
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
        ("left out", quality.left_out, "o"),
        ("outlier, still in the fit", quality.kept, "X"),
    ):
        if outliers.any():
            slices, own = np.nonzero(outliers)
            style: Any = {"color": "#ffd92f", "edgecolors": "black", "linewidths": 0.5}
            marks[name] = ax.scatter(volumes[own], slices, 16, marker=marker, **style)
    if marks:
        legend(ax, list(marks.values()), list(marks), 2)
    dress(ax, "Volume", f"Slice along axis {quality.scan.slice_axis}")
    ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    box = ax.get_position()
    scale = figure.add_axes((box.x1 + 0.015, box.y0, 0.015, box.height))
    bar = figure.colorbar(image, cax=scale, extend="both")
    bar.ax.tick_params(labelsize=FONT - 1, length=2)
    bar.set_label("Residual (%)", fontsize=FONT)
    return figure
