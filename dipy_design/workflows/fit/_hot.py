"""``dipy_fit_hot``."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

from dipy_design import reconst
from dipy_design.core._sphere import even_directions
from dipy_design.core._validation import choice, whole
from dipy_design.io.images._scans import Scan
from dipy_design.signals._hot import Hot
from dipy_design.workflows._maps import Fitted, Map, error_maps
from dipy_design.workflows._options import takes
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._options import N_REWEIGHTS, FitOptions, maps_help

_N_PROFILE = 60
_MAPS = {
    "md": Map("md", attrgetter("md")),
    "ga": Map("ga", attrgetter("ga")),
    "s0": Map("s0", attrgetter("S0_hat")),
    "tensor": Map("hot_tensors", attrgetter("coefficients")),
    "profile": Map("profile", lambda fit: fit.adc(even_directions(_N_PROFILE))),
    **error_maps(Hot.metrics),
}


@dataclass(kw_only=True)
class HotOptions(FitOptions):
    metric_names = tuple(_MAPS)
    stems = {"tensor": "hot_tensors"}
    on_request = ("profile", *error_maps(Hot.metrics))

    order: Annotated[int, "The order of the tensor: 2, 4, 6 or 8."] = 4
    fit_method: Annotated[
        str, "IWLLS, or CIWLLS, which holds the diffusivity at 0 or above."
    ] = "IWLLS"
    n_reweights: Annotated[int, N_REWEIGHTS] = 2
    save_metrics: Annotated[
        Sequence[str] | None, maps_help(metric_names, on_request)
    ] = None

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
    metric_names = HotOptions.metric_names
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

    def _fit(
        self, model: Any, checked: Checked, files: dict[str, str], options: HotOptions
    ) -> Fitted:
        results = {}
        results["elements"] = [
            "x" * x + "y" * y + "z" * z for x, y, z in model.exponents
        ]
        if options.wanted.has("profile"):
            results["directions"] = even_directions(_N_PROFILE).tolist()
        return Fitted(model, _MAPS, results)
