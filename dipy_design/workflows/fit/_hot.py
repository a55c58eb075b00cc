"""``dipy_fit_hot``."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from dipy_design import reconst
from dipy_design.core._scan import Scan
from dipy_design.core._validation import choice, whole
from dipy_design.reconst._hot import HOT_MAPS
from dipy_design.signals._hot import Hot
from dipy_design.workflows._options import takes
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._options import N_REWEIGHTS, FitOptions, maps_help


@dataclass(kw_only=True)
class HotOptions(FitOptions):
    maps = HOT_MAPS

    order: Annotated[int, "The order of the tensor: 2, 4, 6 or 8."] = 4
    fit_method: Annotated[
        str, "IWLLS, or CIWLLS, which holds the diffusivity at 0 or above."
    ] = "IWLLS"
    n_reweights: Annotated[int, N_REWEIGHTS] = 2
    save_metrics: Annotated[Sequence[str] | None, maps_help(maps)] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fit_method = choice("fit_method", self.fit_method, ("IWLLS", "CIWLLS"))
        Hot(self.order)
        whole("n_reweights", self.n_reweights, 0, 100)


class FitHotFlow(FitFlow[HotOptions]):
    """The workflow of ``dipy_fit_hot``."""

    command = "dipy_fit_hot"
    cites = ("alipoor",)
    _options_class = HotOptions
    metric_names = tuple(HotOptions.maps)
    model_name = "HotModel"
    pictured = ("s0", "md", "ga")
    kurtosis = False

    @takes(HotOptions)
    def run(self, options: HotOptions) -> list[Path]:
        """Fit a diffusivity tensor of even order by reweighted least squares.

        ga is the generalised anisotropy. report.json names the elements of
        hot_tensors, and the 60 directions of the diffusivity profile, in order.
        """
        return self._run_subjects(options)

    def _model(self, scan: Scan, files: dict[str, str], options: HotOptions) -> Any:
        return reconst.HotModel(
            scan.gtab,
            options.order,
            non_negative=options.fit_method == "CIWLLS",
            n_reweights=options.n_reweights,
            num_threads=options.num_threads,
        )
