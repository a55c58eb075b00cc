"""The figure of what each b_max costs each metric."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dipy_design.viz import _labels as labels
from dipy_design.viz.figures import _canvas as canvas
from dipy_design.viz.figures._canvas import Figure

if TYPE_CHECKING:
    from dipy_design.design import BMaxChoice


def plot_b_max_choice(choice: BMaxChoice) -> Figure:
    """Draw each metric's simulated errors against b_max.

    Parameters
    ----------
    choice : BMaxChoice
        From :func:`~dipy_design.design.choose_b_max`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each metric, beginning with those that decided. The calibrated
        error is a solid line, the standard deviation a dashed one, and the size of the
        bias a dotted one. A grey line marks the choice.
    """
    candidates = choice.candidates
    known = [
        m for m in candidates[0].accuracy if all(m in c.accuracy for c in candidates)
    ]
    names = list(dict.fromkeys([*choice.metrics, *known]))
    figure, axes = canvas.panels(len(names), 3, (2.5, 2.15), (0.6, 0.15, 0.5, 0.3))
    b = [one.b_max for one in candidates]
    for ax, name in zip(axes, names, strict=True):
        errors = np.abs(
            [one.accuracy[name] for one in candidates]
        ) * labels.display_scale(name)
        bias, std, calibrated = errors.T
        decides = name in choice.metrics
        colour = canvas.COLOURS[0 if decides else 1]
        ax.plot(b, calibrated, "o-", c=colour, ms=3.5)
        ax.plot(b, std, "--", c=colour, lw=1.1)
        ax.plot(b, bias, ":", c=colour, lw=1.3)
        ax.axvline(choice.b_max, c=canvas.GREY, lw=0.8, zorder=0)
        ax.set_ylim(0, 1.1 * np.nanmax(errors) or None)
        ax.locator_params(nbins=4)
        unit = f" ({labels.DIFFUSIVITY_UNIT})" if labels.is_diffusivity(name) else ""
        canvas.heading(
            ax, f"{labels.symbol(name)}{unit}" + (", which decides" if decides else "")
        )
        canvas.dress(ax, "b_max (s/mm²)")
    return figure
