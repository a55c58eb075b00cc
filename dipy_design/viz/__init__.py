"""Figures of protocols, their precision, and fitted maps.

Each function returns a matplotlib Figure that pyplot does not know of, so none
needs a display. Save one with its ``savefig`` method.
"""

from dipy_design.viz.figures._maps import plot_maps
from dipy_design.viz.figures._precision import plot_precision, plot_scan_length
from dipy_design.viz.figures._schemes import plot_directions, plot_shells
from dipy_design.viz.figures._study_size import plot_study_size
from dipy_design.viz.figures._trade_off import plot_b_max_choice

__all__ = [
    "plot_b_max_choice",
    "plot_directions",
    "plot_maps",
    "plot_precision",
    "plot_scan_length",
    "plot_shells",
    "plot_study_size",
]
