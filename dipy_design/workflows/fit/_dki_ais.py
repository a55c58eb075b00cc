"""``dipy_fit_dki_ais``."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from dipy_design import reconst
from dipy_design.core._validation import choice, positive, whole
from dipy_design.io.images._scans import Scan
from dipy_design.reconst._smoothing import AIS_METHODS
from dipy_design.signals._dki import Dki
from dipy_design.workflows._dipy_dki import DipyDkiOptions, equivalent
from dipy_design.workflows._flow import warn_all
from dipy_design.workflows._kurtosis_maps import (
    KURTOSIS_MAPS,
    MORE_KURTOSIS_MAPS,
    warn_of_high_b,
    with_review,
)
from dipy_design.workflows._maps import Fitted, Map, error_maps
from dipy_design.workflows._options import takes
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._options import N_REWEIGHTS, maps_help

_DIRECTIONAL = "on the directional fit, which weights by the measured signal"
_DIRECTIONAL_MAPS = {
    "adc": Map("adc", lambda fit: fit.adc),
    "akc": Map("akc", lambda fit: fit.akc),
    **{name: KURTOSIS_MAPS[name] for name in ("md", "mk", "s0")},
}


@dataclass(kw_only=True)
class DkiAisOptions(DipyDkiOptions):
    on_request = (*MORE_KURTOSIS_MAPS, *error_maps(Dki.metrics))
    metric_names = (*KURTOSIS_MAPS | _DIRECTIONAL_MAPS, "pam", *on_request)

    fit_method: Annotated[
        str,
        "CAIS holds 0 <= K <= 3 / (b_max D); UAIS is unconstrained; SCAIS and SUAIS "
        "fit K against a smoothed D. DIPY's WLS and OLS give its result.",
    ] = "CAIS"
    fwhm: Annotated[float, "Width of the smoothing of SCAIS and SUAIS, in voxels."] = (
        1.0
    )
    n_reweights: Annotated[int, N_REWEIGHTS] = 2
    directional: Annotated[
        bool,
        "Fit each direction alone, as the paper does; this writes adc and akc, and no "
        "tensors.",
    ] = False
    no_upper_bound: Annotated[
        bool, "Drop the upper bound on K, which squeezes high kurtosis as b_max rises."
    ] = False
    save_metrics: Annotated[
        Sequence[str] | None, maps_help(metric_names, on_request)
    ] = None

    @classmethod
    def of(cls, **values: Any) -> Self:
        given = frozenset(name for name, value in values.items() if value)
        return super().of(**values | equivalent(values.get("fit_method", ""), given))

    def __post_init__(self) -> None:
        # DIPY's help has this one word for both.
        words = list(self.save_metrics or ())
        if "tensor" in words:
            words.remove("tensor")
            self.save_metrics = [*words, "dt_tensor", "dk_tensor"]
        super().__post_init__()
        self.fit_method = choice("fit_method", self.fit_method, AIS_METHODS)
        positive("fwhm", self.fwhm)
        whole("n_reweights", self.n_reweights, int(self.fit_method != "UAIS"), 100)

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not self.fit_method.startswith("S"):
            yield from self.no_effect(
                f"on {self.fit_method}; SCAIS and SUAIS smooth", "fwhm"
            )
        if self.fit_method.endswith("UAIS"):
            where = f"on {self.fit_method}, which has no bounds"
            yield from self.no_effect(where, "no_upper_bound")
        if self.directional:
            yield from self.no_effect(_DIRECTIONAL, "n_reweights")


class FitDkiAisFlow(FitFlow[DkiAisOptions]):
    """The workflow of ``dipy_fit_dki_ais``."""

    command = "dipy_fit_dki_ais"
    cites = ("yan",)
    _options_class = DkiAisOptions
    metric_names = DkiAisOptions.metric_names
    model_name = "AisDkiModel"
    pictured = ("md", "fa", "rgb", "mk", "ak", "rk")

    @takes(DkiAisOptions)
    def run(self, options: DkiAisOptions) -> list[Path]:
        """Fit diffusion kurtosis by constrained, weighted least squares.

        It takes the arguments of dipy_fit_dki and writes its files, in mm²/s.
        dti_tensors holds xx, xy, xz, yy, yz, zz; dki_tensors holds W as xxxx, yyyy,
        zzzz, xxxy, xxxz, xyyy, yyyz, xzzz, yzzz, xxyy, xxzz, yyzz, xxyz, xyyz, xyzz.
        A table that does not determine the tensors is fitted direction by direction.
        """
        return self._run_subjects(options)

    def _model(self, scan: Scan, files: dict[str, str], options: DkiAisOptions) -> Any:
        given = scan.gtab, options.fit_method
        shared: Any = {
            "fwhm": options.fwhm,
            "upper_bound": not options.no_upper_bound,
            "num_threads": options.num_threads,
        }
        needs_tensors = sorted(options.given & {"extract_pam_values", "grad_dev"})
        if options.directional:
            if needs_tensors:
                raise ValueError(
                    f"--{needs_tensors[0]} needs tensors, not --directional"
                )
            return reconst.DirectionalAisModel(*given, **shared)
        try:
            return reconst.AisDkiModel(
                *given, n_reweights=options.n_reweights, **shared
            )
        except ValueError as fault:
            if needs_tensors:
                raise
            try:
                model = reconst.DirectionalAisModel(*given, **shared)
            except ValueError:
                raise fault from None
            warnings.warn(f"{fault}; so each direction is fitted alone", stacklevel=1)
            warn_all(options.no_effect(_DIRECTIONAL, "n_reweights"))
            return model

    def _fit(
        self,
        model: Any,
        checked: Checked,
        files: dict[str, str],
        options: DkiAisOptions,
    ) -> Fitted:
        warn_of_high_b(model.gtab)
        if hasattr(model, "directions"):
            results = {"model": "directional", "directions": model.directions}
            fitted = Fitted(model, _DIRECTIONAL_MAPS, results)
        else:
            maps = KURTOSIS_MAPS | MORE_KURTOSIS_MAPS | error_maps(model._std_metrics())
            fitted = Fitted(
                model, maps, {"model": "tensor"}, exports=options.peak_exports()
            )
        n_bounds = model.fit_method.endswith("CAIS") * (1 + model.upper_bound)
        fitted = with_review(fitted, ("k_min", "k_max")[:n_bounds])
        if model.fit_method.startswith("S"):
            field = {} if checked.grad_dev is None else {"grad_dev": checked.grad_dev}
            whole_fit = model.fit(
                checked.data, checked.scan.mask, weights=checked.weights, **field
            )
            return fitted._replace(fit=whole_fit)
        return fitted
