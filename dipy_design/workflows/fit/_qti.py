"""``dipy_fit_qti_iwlls``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from dipy_design import reconst
from dipy_design.core._scan import Scan
from dipy_design.core._validation import choice, whole
from dipy_design.reconst._iwlls_qti import METHODS
from dipy_design.reconst._qti_fit import QTI_MAPS, metric_of
from dipy_design.signals._qti import CONSTRAINTS
from dipy_design.workflows._options import File, in_groups, takes
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._options import (
    N_REWEIGHTS,
    SERIES_FIELDS,
    FitOptions,
    maps_help,
)


@dataclass(kw_only=True)
class QtiOptions(FitOptions):
    maps = QTI_MAPS

    bdeltas: Annotated[
        File | None,
        "The b-tensor shapes: a file with a b_delta (or LTE, PTE, STE) for each "
        "volume, or one of those for all. By default the .bdelta beside the "
        "b-values.",
    ] = None
    series: Annotated[
        Sequence[File] | None,
        "More series to join to the first, each as DWI BVAL BVEC SHAPE, where SHAPE is "
        "as for bdeltas.",
    ] = None
    fit_method: Annotated[
        str,
        "LLS, WLLS, IWLLS, NLS, CIWLLS1 (D and C positive semidefinite), CIWLLS2 "
        "(positive and decaying along 100 axes) or CIWLLS3 (also MKi, MKa >= 0).",
    ] = "CIWLLS3"
    n_reweights: Annotated[int, N_REWEIGHTS] = 2
    constraints: Annotated[
        Sequence[str] | None, f"Constraints to add: {' '.join(CONSTRAINTS)}."
    ] = None
    min_mk_i: Annotated[float | None, "A lower bound on MKi."] = None
    limit_ufa: Annotated[bool, "Keep µFA at or below 1."] = False
    save_metrics: Annotated[Sequence[str] | None, maps_help(maps)] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fit_method = choice("fit_method", self.fit_method, METHODS)
        whole("n_reweights", self.n_reweights, 1, 100)

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if self.fit_method in ("LLS", "WLLS"):
            yield from self.no_effect(f"on {self.fit_method}", "n_reweights")

    def inputs(self) -> dict[str, File | None]:
        shapes = None if self.bdeltas is None else str(self.bdeltas)
        return {**super().inputs(), "bdeltas": shapes}

    def _more_series(self) -> list[tuple[Any, ...]]:
        return in_groups("series", self.series, SERIES_FIELDS)


class FitQtiIwllsFlow(FitFlow[QtiOptions]):
    """The workflow of ``dipy_fit_qti_iwlls``."""

    command = "dipy_fit_qti_iwlls"
    cites = ("morez",)
    _options_class = QtiOptions
    metric_names = tuple(QtiOptions.maps)
    model_name = "IwllsQtiModel"
    pictured = ("md", "fa", "ufa", "mk_i", "mk_a", "op")

    @takes(QtiOptions)
    def run(self, options: QtiOptions) -> list[Path]:
        """Fit q-space trajectory imaging by constrained, reweighted least squares.

        mk_i and mk_a are DIPY's k_bulk and k_shear; k_mu is what some tools call MKa.
        qti_params holds log S0, D (xx, yy, zz, then yz, xz, xy times the root of 2) in
        mm²/s, and the 21 elements of C, as DIPY's QtiFit takes them.
        """
        return self._run_subjects(options)

    def _model(self, scan: Scan, files: dict[str, str], options: QtiOptions) -> Any:
        settings = options.arguments("n_reweights", "min_mk_i", "limit_ufa")
        if options.save_metrics and "default" not in options.save_metrics:
            settings["metrics"] = [metric_of(name) for name in options.save_metrics]
        return reconst.IwllsQtiModel(
            scan.gtab,
            options.fit_method,
            constraints=options.constraints or (),
            num_threads=options.num_threads,
            **settings,
        )
