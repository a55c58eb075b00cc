"""``dipy_fit_dki_fwe``."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from dipy_design import reconst
from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._scan import Scan
from dipy_design.core._validation import choice, positive, whole
from dipy_design.io._outputs import REPORT, read_report
from dipy_design.io.images._oriented import TENSOR_FORMATS
from dipy_design.io.images._scans import load_like
from dipy_design.reconst.free_water._fit import free_water_maps
from dipy_design.reconst.free_water._model import (
    F_MAX,
    METHODS,
    SHRINKAGES,
    check_f_max,
)
from dipy_design.signals._dki_fwe import check_diso
from dipy_design.workflows._options import File, takes
from dipy_design.workflows.cohort._pairing import named_parts
from dipy_design.workflows.fit._flow import FitFlow, warn_of_high_b
from dipy_design.workflows.fit._options import (
    REPAIR_DARK,
    TENSOR_FORMAT,
    FitOptions,
    maps_help,
    named_file,
)


@dataclass(kw_only=True)
class DkiFweOptions(FitOptions):
    maps = free_water_maps(water=True, sampled=True, te=1)

    fit_method: Annotated[
        str, "BSP (shrinkage prior, by MCMC), MAP (its fast mode), ML or NLS."
    ] = "BSP"
    sigma: Annotated[
        float | File | None,
        "The noise level, as a number or an image. By default it is --noise_map, or "
        "the smooth map that the checks measure.",
    ] = None
    noise: Annotated[
        str, "rician, or gaussian for real-valued or bias-corrected data."
    ] = "rician"
    diso: Annotated[float, "The diffusivity of free water, in mm²/s."] = 3e-3
    no_water: Annotated[bool, "Fit plain DKI with the same estimator."] = False
    shrinkage: Annotated[
        str,
        "The prior of MAP and BSP: adaptive, which widens for lesions, or "
        "gaussian, the paper's.",
    ] = "adaptive"
    labels: Annotated[
        File | None, "A label image; each label in the mask gets its own prior."
    ] = None
    prior: Annotated[
        File | None,
        "The output folder, or the JSON report, of an earlier MAP or BSP fit, whose "
        "priors to use.",
    ] = None
    n_burn: Annotated[int, "Sweeps of BSP that are discarded."] = 100
    n_samples: Annotated[int, "Sweeps of BSP that are kept."] = 400
    f_max: Annotated[float, "Tissue maps are 0 where f is above this."] = F_MAX
    te: Annotated[
        float | None, "Echo time in ms; with it, the volume fraction is written too."
    ] = None
    t2_tissue: Annotated[float, "T2 of tissue in ms, for the volume fraction."] = 69.0
    t2_water: Annotated[float, "T2 of water in ms, for the volume fraction."] = 1250.0
    seed: Annotated[int, "Seed of BSP."] = 0
    tensor_format: Annotated[str, TENSOR_FORMAT] = "dipy"
    repair_dark: Annotated[bool, REPAIR_DARK] = False
    save_metrics: Annotated[Sequence[str] | None, maps_help(maps)] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.tensor_format = choice("tensor_format", self.tensor_format, TENSOR_FORMATS)
        self.fit_method = choice("fit_method", self.fit_method, METHODS)
        choice("noise model", self.noise, NOISE_MODELS)
        self.shrinkage = choice("shrinkage", self.shrinkage, SHRINKAGES)
        check_diso(self.diso)
        whole("n_burn", self.n_burn)
        whole("n_samples", self.n_samples, 4)
        check_f_max(self.f_max)
        for name in ("t2_tissue", "t2_water"):
            if positive(name, getattr(self, name)) < 5:
                raise ValueError(f"{name} is in ms, not {getattr(self, name):g}")
        if self.te is not None and (positive("te", self.te) < 1 or self.no_water):
            raise ValueError("te is in ms, and is of use only with free water")

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if self.fit_method != "BSP":
            where = f"on {self.fit_method}, which draws no samples"
            yield from self.no_effect(where, "n_burn", "n_samples", "seed")
        if self.fit_method in ("NLS", "ML"):
            where = f"on {self.fit_method}, which has no prior"
            yield from self.no_effect(where, "shrinkage")
        elif self.prior is not None:
            where = "on a --prior, which stays as it was learnt"
            yield from self.no_effect(where, "shrinkage")
        if self.fit_method == "NLS" and self.noise.lower() != "gaussian":
            yield from self.no_effect("on NLS but for p_value; ML is Rician", "noise")
        if (
            self.fit_method != "NLS"
            and self.noise.lower() == "rician"
            and not self.noise_map
        ):
            where = f"on {self.fit_method}, whose likelihood has the floor"
            yield from self.no_effect(where, "rician")
        if self.sigma is not None:
            yield from self.no_effect(
                "on the likelihood, which has --sigma", "noise_map"
            )
        if self.no_water:
            yield from self.no_effect("with --no_water", "diso", "f_max")
        if self.te is None:
            yield from self.no_effect("without --te", "t2_tissue", "t2_water")
        elif "volume_fraction" not in self.chosen():
            yield from self.no_effect("unless volume_fraction is saved", "te")

    def inputs(self) -> dict[str, File | None]:
        return {
            **super().inputs(),
            "sigma": named_file(self.sigma),
            "labels": self.labels,
            "prior": self.prior,
        }


class FitDkiFweFlow(FitFlow[DkiFweOptions]):
    """The workflow of ``dipy_fit_dki_fwe``."""

    command = "dipy_fit_dki_fwe"
    cites = ("collier",)
    _options_class = DkiFweOptions
    metric_names = tuple(DkiFweOptions.maps)
    model_name = "DkiFweModel"
    pictured = ("f", "md", "fa", "mk", "f_std", "p_value")

    @takes(DkiFweOptions)
    def run(self, options: DkiFweOptions) -> list[Path]:
        """Fit diffusion kurtosis with free water elimination.

        It writes the tissue's maps as dipy_fit_dki_ais does, and the water's signal
        fraction f; from BSP, posterior standard deviations and R-hat; the p-value of
        f = 0; and the condition number of the Fisher matrix.
        """
        return self._run_subjects(options)

    def _model(self, scan: Scan, files: dict[str, str], options: DkiFweOptions) -> Any:
        sigma: Any = options.sigma
        if sigma is not None:
            sigma = (
                load_like(files["sigma"], scan) if "sigma" in files else float(sigma)
            )
        return reconst.DkiFweModel(
            scan.gtab,
            options.fit_method,
            sigma,
            noise=options.noise,
            diso=options.diso,
            free_water=not options.no_water,
            shrinkage=options.shrinkage,
            n_burn=options.n_burn,
            n_samples=options.n_samples,
            rng=options.seed,
            f_max=options.f_max,
            num_threads=options.num_threads,
        )

    def _fit_arguments(self, scan: Scan, files: dict[str, str]) -> dict[str, Any]:
        warn_of_high_b(scan)
        labels = load_like(files["labels"], scan) if "labels" in files else None
        if "prior" not in files:
            return {"labels": labels}
        prior = _read_priors(_report_in(files), labels is not None)
        return {"labels": labels, "prior": prior}


def _report_in(files: dict[str, str]) -> Path:
    """The report that `prior` names. Of a BIDS dataset's many, it is the scan's own."""
    path = Path(files["prior"])
    if not path.is_dir() or (path / REPORT).exists():
        return path / REPORT if path.is_dir() else path
    found = sorted(path.rglob("sub-*_model-dkifwe_provenance.json"))
    scan = named_parts(Path(files["input_files"]).name)
    own = [x for x in found if named_parts(x.name) == scan] or found
    if len(own) > 1:
        raise ValueError(f"{path} holds {len(own)} fits; give one's file, as {own[0]}")
    return own[0] if own else path / REPORT


def _read_priors(path: Path, by_label: bool) -> Any:
    """The priors in an earlier fit's report: all of them by label, or its only one."""
    try:
        stored = read_report(path.parent, path.name)["priors"].items()
        priors = {
            int(label): reconst.ShrinkagePrior(**prior) for label, prior in stored
        }
    except (KeyError, TypeError, AttributeError):
        priors = {}
    if len(priors) == 1:
        return priors.popitem()[1]
    if not priors:
        raise ValueError(f"{path} holds no prior; give the folder of a MAP or BSP fit")
    if not by_label:
        raise ValueError(
            f"{path} holds a prior for each of {len(priors)} labels; give --labels"
        )
    return priors
