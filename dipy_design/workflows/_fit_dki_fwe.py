"""``dipy_fit_dki_fwe``."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from dipy_design import reconst
from dipy_design.core._checks import positive
from dipy_design.core._status import Status
from dipy_design.io._images import Scan, load_like
from dipy_design.io._outputs import REPORT, read_report
from dipy_design.workflows._fit import FIT_OPTIONS, FitFlow
from dipy_design.workflows._flow import File, Options, arguments, documented, logger
from dipy_design.workflows._kurtosis_maps import KURTOSIS_MAPS, warn_of_high_b
from dipy_design.workflows._maps import Fitted, Map, check_wanted

_STD = {f"{name}_std": name for name in ("f", "fa", "md", "mk")}
_OTHERS = ("f", "volume_fraction", *_STD, "r_hat", "condition", "p_value")


class FitDkiFweFlow(FitFlow):
    """The workflow of ``dipy_fit_dki_fwe``."""

    command = "dipy_fit_dki_fwe"
    cites = ("collier",)
    metric_names = (*KURTOSIS_MAPS, *_OTHERS)
    pictured = ("f", "md", "fa", "mk", "f_std", "p_value")

    @documented(
        FIT_OPTIONS,
        fit_method="string: BSP (shrinkage prior, by MCMC), MAP (its fast mode), ML "
        "or NLS.",
        sigma="string: The noise level, as a number or an image. By default it is "
        "estimated from the residuals of a fit.",
        noise="string: rician, or gaussian for real-valued or bias-corrected data.",
        diso="float: The diffusivity of free water, in mm²/s.",
        no_water="bool: Fit plain DKI with the same estimator.",
        labels="string: A label image; each label in the mask gets its own prior.",
        prior="string: The output folder of an earlier MAP or BSP fit, whose priors "
        "to use.",
        n_burn="int: Sweeps of BSP that are discarded.",
        n_samples="int: Sweeps of BSP that are kept.",
        f_max="float: Tissue maps are 0 where f is above this.",
        te="float: Echo time in ms; with it, the volume fraction is written too.",
        t2_tissue="float: T2 of tissue in ms, for the volume fraction.",
        t2_water="float: T2 of free water in ms, for the volume fraction.",
        seed="int: Seed of BSP.",
        save_metrics="variable string: Maps to write, by default all: "
        f"{' '.join(metric_names)}.",
    )
    def run(
        self,
        input_files: File,
        bvalues_files: File,
        bvectors_files: File,
        mask_files: File | None,
        *,
        fit_method: str = "BSP",
        sigma: float | File | None = None,
        noise: str = "rician",
        diso: float = 3e-3,
        no_water: bool = False,
        labels: File | None = None,
        prior: File | None = None,
        n_burn: int = 100,
        n_samples: int = 400,
        f_max: float = 0.85,
        te: float | None = None,
        t2_tissue: float = 69.0,
        t2_water: float = 1250.0,
        seed: int = 0,
        save_metrics: Sequence[str] | None = None,
        b_max: float | None = None,
        num_threads: int | None = None,
        scheduler: str | None = None,
        out_dir: File = "",
    ) -> list[Path]:
        """Fit diffusion kurtosis with free water elimination.

        It writes the tissue's maps as dipy_fit_dki_ais does, and the water's signal
        fraction f; from BSP, posterior standard deviations and R-hat; the p-value of
        f = 0; and the condition number of the Fisher matrix.
        """
        options = arguments(locals())
        for name in ("f_max", "t2_tissue", "t2_water", *["te"] * (te is not None)):
            positive(name, options[name])
        if f_max > 1:
            raise ValueError(f"f_max is a fraction, at most 1, not {f_max:g}")
        if te is not None and (no_water or te < 1):
            raise ValueError("te is in ms, and is of use only with free water")
        return self._run_subjects(options)

    def _inputs(self, options: Options) -> dict[str, Any]:
        image = None if _number(options["sigma"]) is not None else options["sigma"]
        more = {"sigma": image, "labels": options["labels"], "prior": options["prior"]}
        return {**super()._inputs(options), **more}

    def _fit(self, scan: Scan, files: dict[str, str], options: Options) -> Fitted:
        names = ("fit_method", "noise", "diso", "n_burn", "n_samples", "num_threads")
        sigma = (
            load_like(files["sigma"], scan)
            if "sigma" in files
            else _number(options["sigma"])
        )
        model = reconst.DkiFweModel(
            scan.gtab,
            sigma=sigma,
            free_water=not options["no_water"],
            rng=options["seed"],
            **{name: options[name] for name in names},
        )
        warn_of_high_b(scan.gtab)
        labels = load_like(files["labels"], scan) if "labels" in files else None
        prior = (
            _read_priors(files["prior"], labels is not None)
            if "prior" in files
            else None
        )
        maps, wanted = _maps(model, options), options["save_metrics"]
        check_wanted(wanted, [*maps, *["p_value"] * model.free_water])
        fit = model.fit(scan.data, scan.mask, labels=labels, prior=prior)
        fit.status[fit.f > options["f_max"]] |= Status.MOSTLY_WATER.value
        results = {
            "sigma": float(np.median(fit.sigma[scan.mask])),
            "priors": {label: prior.to_dict() for label, prior in fit.priors.items()},
        }
        if sigma is None:
            logger.info("Estimated sigma: %.4g", results["sigma"])
        if fit.acceptance is not None:
            results["acceptance"] = float(np.median(fit.acceptance[scan.mask]))
        images = {}
        if model.free_water and ("p_value" in wanted or not wanted):
            images["p_value"] = model.p_value(scan.data, scan.mask)
        return Fitted(model, maps, results, fit, images)


def _maps(model: Any, options: Options) -> dict[str, Map]:
    def of_tissue(values: Callable[[Any], np.ndarray]) -> Callable[[Any], np.ndarray]:
        return lambda fit: (values(fit).T * (fit.f <= options["f_max"])).T

    def std(name: str) -> Callable[[Any], np.ndarray]:
        return lambda fit: fit.std[name]

    maps = {
        name: Map(stem, of_tissue(values))
        for name, (stem, values) in KURTOSIS_MAPS.items()
    }
    maps["s0"] = KURTOSIS_MAPS["s0"]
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
        if options["te"] is not None:
            times = {name: options[name] for name in ("te", "t2_tissue", "t2_water")}
            maps["volume_fraction"] = Map(
                "volume_fraction", lambda fit: fit.volume_fraction(**times)
            )
    return maps


def _number(value: Any) -> float | None:
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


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
