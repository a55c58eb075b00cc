"""A fit's maps.png and report.html."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dipy_design.viz.figures._maps import plot_maps
from dipy_design.viz.pages._fit_report import DrawnScan, Quality, draw_scan, fit_report
from dipy_design.workflows._flow import write_page
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.cohort._naming import Place


class FitPage:
    """Shows the maps that are `pictured`; `run` has more arguments of `fit_report`."""

    def __init__(self, checked: Checked, pictured: Sequence[str], **run: Any) -> None:
        self._scan, self._pictured, self._run = checked.scan, pictured, run
        self._quality = Quality(
            checked.check,
            checked.scan.gtab,
            checked.scan.volumes,
            checked.scan.slice_axis,
            checked.left_out,
            checked.kept,
            checked.levelled,
            checked.images.get("n_outliers"),
        )
        self._drawn: DrawnScan | None = None

    def draw_scan(self) -> DrawnScan:
        """Draw what does not wait for the fit."""
        if self._drawn is None:
            self._drawn = draw_scan(self._quality, self._scan.mask, self._scan.affine)
        return self._drawn

    def write(
        self, place: Place, images: Mapping[str, np.ndarray], results: Mapping[str, Any]
    ) -> None:
        scan, status = self._scan, images["status"]
        shown = {stem: images[stem] for stem in self._pictured if stem in images}
        figure = plot_maps(shown or {"status": status}, scan.mask, affine=scan.affine)
        figure.savefig(place("maps.png"), pil_kwargs={"compress_level": 3})
        text = fit_report(
            self._quality,
            self.draw_scan(),
            place("maps.png").read_bytes(),
            status,
            scan.mask,
            scan.affine,
            on_bound=results.get("on_bound", {}),
            **self._run,
        )
        write_page(place("report.html").parent, text, place("report.html").name)
