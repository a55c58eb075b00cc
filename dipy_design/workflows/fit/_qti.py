"""``dipy_fit_qti_iwlls``."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

from dipy_design import reconst
from dipy_design.core._validation import choice, whole
from dipy_design.io.images._scans import Scan
from dipy_design.reconst._iwlls_qti import METHODS
from dipy_design.signals._qti import CONSTRAINTS, Qti
from dipy_design.workflows._maps import Fitted, Map, error_maps
from dipy_design.workflows._options import File, in_groups, takes
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._options import (
    N_REWEIGHTS,
    FitOptions,
    Series,
    maps_help,
)

#: Each map, and the metric that the table must determine for it.
_NEEDS = {
    **{name: name for name in ("md", "fa", "ufa", "mk", "mk_i", "mk_a", "op")},
    "k_mu": "mk_a",
    "c_md": "mk_i",
}
_MAPS = {
    **{name: Map(name, attrgetter(name)) for name in _NEEDS},
    "s0": Map("s0", attrgetter("S0_hat")),
    "params": Map("qti_params", attrgetter("params")),
}
_NEEDS |= {f"{name}_std": name for name in Qti.metrics}
_MAPS |= error_maps(Qti.metrics)
_FIELDS = ("DWI", "BVAL", "BVEC", "SHAPE")


@dataclass(kw_only=True)
class QtiOptions(FitOptions):
    metric_names = tuple(_MAPS)
    stems = {"params": "qti_params"}
    on_request = tuple(error_maps(Qti.metrics))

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
    save_metrics: Annotated[
        Sequence[str] | None, maps_help(metric_names, on_request)
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fit_method = choice("fit_method", self.fit_method, METHODS)
        whole("n_reweights", self.n_reweights, 1, 100)

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if self.fit_method in ("LLS", "WLLS"):
            yield from self.no_effect(f"on {self.fit_method}", "n_reweights")

    def inputs(self) -> dict[str, File | None]:
        more = {
            f"series_{k}_{field.lower()}": str(value)
            for k, group in enumerate(in_groups("series", self.series, _FIELDS), 2)
            for field, value in zip(_FIELDS, group, strict=True)
        }
        shapes = None if self.bdeltas is None else str(self.bdeltas)
        return {**super().inputs(), "bdeltas": shapes, **more}

    def all_series(self, files: dict[str, str]) -> list[Series]:
        more = [path for name, path in files.items() if name.startswith("series_")]
        return super().all_series(files) + in_groups("series", more, _FIELDS)


class FitQtiIwllsFlow(FitFlow[QtiOptions]):
    """The workflow of ``dipy_fit_qti_iwlls``."""

    command = "dipy_fit_qti_iwlls"
    cites = ("morez",)
    _options_class = QtiOptions
    metric_names = QtiOptions.metric_names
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
        settings: dict[str, Any] = {}
        asked, defaults = options.wanted
        if not defaults:
            settings["metrics"] = [_NEEDS.get(name, "md") for name in asked]
        try:
            return reconst.IwllsQtiModel(
                scan.gtab,
                options.fit_method,
                n_reweights=options.n_reweights,
                constraints=options.constraints or (),
                min_mk_i=options.min_mk_i,
                limit_ufa=options.limit_ufa,
                num_threads=options.num_threads,
                **settings,
            )
        except ValueError as error:
            if scan.gtab.btens is not None or "one b-tensor shape" not in str(error):
                raise
            raise ValueError(f"{error}, and give the shapes with --bdeltas") from None

    def _fit(
        self, model: Any, checked: Checked, files: dict[str, str], options: QtiOptions
    ) -> Fitted:
        maps = {
            name: map
            for name, map in _MAPS.items()
            if _NEEDS.get(name, "md") in model.determined
        }
        if model.rank < 28 and options.wanted.has("params"):
            warnings.warn(
                f"the table has rank {model.rank} of 28: it determines "
                f"{', '.join(model.determined)}, but not every element of C in "
                "qti_params",
                stacklevel=1,
            )
        results = {"rank": model.rank, "determined": model.determined}
        return Fitted(model, maps, results)
