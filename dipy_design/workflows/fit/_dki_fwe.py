"""``dipy_fit_dki_fwe``."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from dipy_design import reconst
from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._status import Status
from dipy_design.core._validation import choice, positive, whole
from dipy_design.io._outputs import REPORT, read_report
from dipy_design.io.images._scans import Scan, load_like
from dipy_design.reconst.free_water._model import METHODS, SHRINKAGES
from dipy_design.signals._dki_fwe import check_diso
from dipy_design.workflows._flow import logger
from dipy_design.workflows._kurtosis_maps import (
    KURTOSIS_MAPS,
    MORE_KURTOSIS_MAPS,
    KurtosisOptions,
    warn_of_high_b,
    with_review,
)
from dipy_design.workflows._maps import Fitted, Map
from dipy_design.workflows._options import File, takes
from dipy_design.workflows._scan_checks import Checked
from dipy_design.workflows.fit._flow import FitFlow
from dipy_design.workflows.fit._options import maps_help

_STD = {f"{name}_std": name for name in ("f", "fa", "md", "mk")}
_OTHERS = ("f", "volume_fraction", *_STD, "r_hat", "condition", "p_value")


@dataclass(kw_only=True)
class DkiFweOptions(KurtosisOptions):
    on_request = (*MORE_KURTOSIS_MAPS, "sigma")
    metric_names = (*KURTOSIS_MAPS, *_OTHERS, *on_request)

    fit_method: Annotated[
        str, "BSP (shrinkage prior, by MCMC), MAP (its fast mode), ML or NLS."
    ] = "BSP"
    sigma: Annotated[
        float | File | None,
        "The noise level, as a number or an image. By default it is estimated from the "
        "residuals of a fit.",
    ] = None
    noise: Annotated[
        str, "rician, or gaussian for real-valued or bias-corrected data."
    ] = "rician"
    diso: Annotated[float, "The diffusivity of free water, in mm²/s."] = 3e-3
    no_water: Annotated[bool, "Fit plain DKI with the same estimator."] = False
    shrinkage: Annotated[
        str,
        "The prior of MAP and BSP: adaptive, which leaves room for lesions, or "
        "gaussian, the paper's.",
    ] = "adaptive"
    labels: Annotated[
        File | None, "A label image; each label in the mask gets its own prior."
    ] = None
    prior: Annotated[
        File | None,
        "The output folder of an earlier MAP or BSP fit, whose priors to use.",
    ] = None
    n_burn: Annotated[int, "Sweeps of BSP that are discarded."] = 100
    n_samples: Annotated[int, "Sweeps of BSP that are kept."] = 400
    f_max: Annotated[float, "Tissue maps are 0 where f is above this."] = 0.85
    te: Annotated[
        float | None, "Echo time in ms; with it, the volume fraction is written too."
    ] = None
    t2_tissue: Annotated[float, "T2 of tissue in ms, for the volume fraction."] = 69.0
    t2_water: Annotated[float, "T2 of free water in ms, for the volume fraction."] = (
        1250.0
    )
    seed: Annotated[int, "Seed of BSP."] = 0
    save_metrics: Annotated[
        Sequence[str] | None, maps_help(metric_names, on_request)
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.fit_method = choice("fit_method", self.fit_method, METHODS)
        choice("noise model", self.noise, NOISE_MODELS)
        self.shrinkage = choice("shrinkage", self.shrinkage, SHRINKAGES)
        check_diso(self.diso)
        whole("n_burn", self.n_burn)
        whole("n_samples", self.n_samples, 4)
        if positive("f_max", self.f_max) > 1:
            raise ValueError(f"f_max is a fraction, at most 1, not {self.f_max:g}")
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
        if self.no_water:
            yield from self.no_effect("with --no_water", "diso", "f_max")
        if self.te is None:
            yield from self.no_effect("without --te", "t2_tissue", "t2_water")
        elif not self.wanted.has("volume_fraction"):
            yield from self.no_effect("unless volume_fraction is saved", "te")

    def inputs(self) -> dict[str, File | None]:
        image = (
            None if self.sigma is None or _is_number(self.sigma) else str(self.sigma)
        )
        return {
            **super().inputs(),
            "sigma": image,
            "labels": self.labels,
            "prior": self.prior,
        }


class FitDkiFweFlow(FitFlow[DkiFweOptions]):
    """The workflow of ``dipy_fit_dki_fwe``."""

    command = "dipy_fit_dki_fwe"
    cites = ("collier",)
    _options_class = DkiFweOptions
    metric_names = DkiFweOptions.metric_names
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
            num_threads=options.num_threads,
        )

    def _fit(
        self,
        model: Any,
        checked: Checked,
        files: dict[str, str],
        options: DkiFweOptions,
    ) -> Fitted:
        scan, data, weights = checked.scan, checked.data, checked.weights
        warn_of_high_b(scan.gtab)
        labels = load_like(files["labels"], scan) if "labels" in files else None
        prior = (
            _read_priors(files["prior"], labels is not None)
            if "prior" in files
            else None
        )
        maps, wanted = _maps(model, options), options.wanted
        wanted.check([*maps, *(["p_value"] if model.free_water else [])])
        fit = model.fit(
            data,
            scan.mask,
            weights=weights,
            labels=labels,
            prior=prior,
            grad_dev=checked.grad_dev,
        )
        fit.status[fit.f > options.f_max] |= Status.MOSTLY_WATER.value
        results = {
            "sigma": float(np.median(fit.sigma[scan.mask])),
            "priors": {label: prior.to_dict() for label, prior in fit.priors.items()},
        }
        if options.sigma is None:
            logger.info("Estimated sigma: %.4g", results["sigma"])
        if fit.acceptance is not None:
            results["acceptance"] = float(np.median(fit.acceptance[scan.mask]))
        images = {}
        if model.free_water and wanted.has("p_value"):
            images["p_value"] = model.p_value(data, scan.mask, weights=weights)
        return with_review(Fitted(model, maps, results, fit, images))


def _maps(model: Any, options: DkiFweOptions) -> dict[str, Map]:
    def of_tissue(values: Callable[[Any], np.ndarray]) -> Callable[[Any], np.ndarray]:
        return lambda fit: (values(fit).T * (fit.f <= options.f_max)).T

    def std(name: str) -> Callable[[Any], np.ndarray]:
        return lambda fit: fit.std[name]

    maps = {
        name: Map(one.stem, of_tissue(one.values))
        for name, one in (KURTOSIS_MAPS | MORE_KURTOSIS_MAPS).items()
    }
    maps["s0"] = KURTOSIS_MAPS["s0"]
    maps["sigma"] = Map("sigma", attrgetter("sigma"))
    maps["condition"] = Map("condition", lambda fit: fit.condition_number())
    if model.fit_method == "BSP":
        maps["r_hat"] = Map("r_hat", attrgetter("r_hat"))
        maps |= {
            stem: Map(stem, of_tissue(std(name)))
            for stem, name in _STD.items()
            if name != "f"
        }
    if model.free_water:
        maps["f"] = Map("f", attrgetter("f"))
        if model.fit_method == "BSP":
            maps["f_std"] = Map("f_std", std("f"))
        if options.te is not None:
            times = {
                name: getattr(options, name) for name in ("te", "t2_tissue", "t2_water")
            }
            maps["volume_fraction"] = Map(
                "volume_fraction", lambda fit: fit.volume_fraction(**times)
            )
    return maps


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True


def _read_priors(path: str, by_label: bool) -> Any:
    """The priors in an earlier fit's report: all of them by label, or its only one."""
    folder = Path(path).parent if Path(path).name == REPORT else path
    try:
        stored = read_report(folder)["priors"].items()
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
