"""The figure of a study's size against the length of its scans."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Figure

if TYPE_CHECKING:
    from dipy_design.design import Power


def plot_study_size(result: Power) -> Figure:
    """Draw the subjects and the scanner hours against the minutes of each scan.

    Parameters
    ----------
    result : Power
        From :func:`~dipy_design.design.power`, with its `lengths`.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels. A grey line marks the protocol as it is.
    """
    figure, axes = canvas.panels(2, 2, (3.4, 2.5), (0.65, 0.15, 0.5, 0.3))
    minutes = [one.minutes for one in result.by_length]
    curves: dict[str, list[float]] = {
        "Subjects per group": [one.subjects_per_group for one in result.by_length],
        "Scanner hours in all": [one.hours for one in result.by_length],
    }
    for ax, (title, values) in zip(axes, curves.items(), strict=True):
        ax.plot(minutes, values, "o-", c=canvas.COLOURS[0], ms=3.5)
        ax.axvline(result.size.minutes, c=canvas.GREY, lw=0.8, zorder=0)
        ax.set(xlim=(0, None), ylim=(0, 1.1 * max(values)))
        ax.locator_params(nbins=5, integer=True)
        canvas.heading(ax, title)
        canvas.dress(ax, "Minutes for each scan")
    return figure
