"""The tissue options of the design commands: built in, or fitted to a pilot scan."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design import reconst
from dipy_design.core._rician import NOISE_MODELS
from dipy_design.core._scheme import S_PER_MM2, Scheme
from dipy_design.core._validation import choice, positive
from dipy_design.design import TissuePrior
from dipy_design.design.tissue._prior import check_f_range
from dipy_design.io._files import naming
from dipy_design.io.images._scans import Scan, load_series
from dipy_design.signals._base import SignalModel
from dipy_design.signals._dki_fwe import check_diso
from dipy_design.signals._registry import signal_model
from dipy_design.workflows._flow import logger
from dipy_design.workflows._mending import mend
from dipy_design.workflows._options import File, in_groups
from dipy_design.workflows._scan_checks import ScanOptions, examine
from dipy_design.workflows.design._estimators import ESTIMATORS, Settings

F_RANGE = "The lowest and highest free-water fraction in the tissue."
DISO = "The diffusivity of free water, in mm²/s."
BDELTAS = (
    "The pilot's b-tensor shapes, if they are not in a .bdelta beside its b-values."
)
#: A pilot is fitted up to this multiple of the protocol's b_max, if that will do.
_B_REACH = 1.3
#: Voxels from which a pilot's shrinkage prior can be learnt.
_FOR_A_PRIOR = 200


@dataclass(kw_only=True)
class TissueOptions(ScanOptions):
    """The tissue and the noise for which protocols are scored.

    The options of a scan are for the pilot. Commands whose model has a use for one of
    the last four attributes make it an option.
    """

    snr: Annotated[
        float, "S0 / sigma in one b=0 volume, at the first of --echo_times."
    ] = 20.0
    criterion: Annotated[
        str, "metrics, or the trace or determinant of the whole CRLB."
    ] = "metrics"
    tissue: Annotated[
        str,
        "brain, white_matter, grey_matter or zero_kurtosis; with a pilot, which of its "
        "voxels to use.",
    ] = "brain"
    pilot: Annotated[
        Sequence[File] | None,
        "DWI BVAL BVEC MASK of a scan to take the tissue from; it is checked as the "
        "fit commands check a scan. By default the tissue is built in.",
    ] = None
    n_tissue: Annotated[int, "The number of tissue samples."] = 400
    noise: Annotated[str, "rician or gaussian."] = "rician"
    seed: Annotated[int, "Seed."] = 0
    bdeltas: File | None = None
    f_range: Sequence[float] = (0.0, 0.6)
    diso: float = 3e-3
    order: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        positive("snr", self.snr)
        choice("noise model", self.noise, NOISE_MODELS)
        check_diso(self.diso)
        check_f_range(self.f_range)

    def unused(self) -> Iterator[str]:
        yield from super().unused()
        if not self.pilot:
            names = "outliers", "eddy_outliers", "exclude", "level", "no_checks"
            yield from self.no_effect("without --pilot", *names)

    def fit_settings(self, sigma: float | None = None) -> Settings:
        return Settings(self.noise, self.diso, self.order, self.seed, sigma)


class Pilot(NamedTuple):
    """The volumes that were fitted, their check and fit, and the whole scan's table."""

    scan: Scan
    check: "reconst.ScanCheck"
    fit: Any
    scheme: Scheme


def least_biased(
    model: str, gtab: GradientTable, snr: float, options: TissueOptions
) -> Any:
    """Our least biased model, against which a CRLB can be checked; S0 is 1."""
    fits = ESTIMATORS[model]
    return fits.make(gtab, fits.least_biased, options.fit_settings(1 / snr))


def builtin_prior(model: str, options: TissueOptions, **changes: Any) -> TissuePrior:
    """Built-in tissue as the options describe it, but for the `changes`."""
    return TissuePrior.builtin(model, **_settings(options) | changes)


def tissue_priors(
    models: Sequence[str], b_max: float, options: TissueOptions
) -> tuple[list[TissuePrior], Pilot | None]:
    """Each model's prior for b up to `b_max` (s/mm²), and the pilot if there is one."""
    pilot = None
    if options.pilot:
        # The first model with kurtosis gives the tissue of all.
        fitted = max(models, key=lambda name: signal_model(name).n_b_values > 2)
        pilot = _fit_pilot(fitted, b_max, options)
        fit, mask = pilot.fit, pilot.scan.mask
        if hasattr(fit, "f"):  # as in Collier's design, water is added over a range
            mask = mask & (fit.f < 0.5)
            if not mask.any():
                raise ValueError(
                    "the pilot has no tissue: every voxel is mostly free water"
                )
            fit = reconst.KurtosisFit(fit.model, fit.model_params, status=fit.status)
        settings = _settings(options)
        priors = [TissuePrior.from_fit(fit, mask, model=m, **settings) for m in models]
    else:
        priors = [builtin_prior(model, options) for model in models]
    logger.info("Tissue: %s", priors[0].description)
    return priors, pilot


def _settings(options: TissueOptions) -> dict[str, Any]:
    return {
        "tissue": options.tissue,
        "n_samples": options.n_tissue,
        "rng": options.seed,
        "diso": options.diso,
        "order": options.order,
        "f_range": tuple(options.f_range),
    }


def _fit_pilot(name: str, b_max: float, options: TissueOptions) -> Pilot:
    files = in_groups("pilot", options.pilot, ("DWI", "BVAL", "BVEC", "MASK"))
    if len(files) > 1:
        raise ValueError("--pilot takes one scan: DWI BVAL BVEC MASK")
    dwi, bval, bvec, mask = files[0]
    scan = load_series(
        [(dwi, bval, bvec, options.bdeltas)],
        None if mask == "None" else mask,
        exclude=options.excluded(),
        keep_b=options.keep_b,
    )
    signal, scheme = (
        signal_model(name, order=options.order),
        Scheme.from_gtab(scan.gtab),
    )
    if name == "dki_fwe" and (_fault(signal, scheme) or scan.mask.sum() < _FOR_A_PRIOR):
        logger.info(
            "The pilot is too small to part tissue from water, and gets plain DKI"
        )
        name, signal = "dki", signal_model("dki")
    whole_table = scheme
    near = np.flatnonzero(scheme.b <= _B_REACH * b_max * S_PER_MM2)
    if len(near) < len(scheme) and not _fault(signal, scheme[near]):
        scheme = scheme[near]
        logger.info("The pilot is fitted up to b = %.0f", scheme.b_max / S_PER_MM2)
        scan = scan._replace(data=scan.data[..., near], volumes=scan.volumes[near])
    if fault := _fault(signal, scheme):
        raise ValueError(f"the pilot cannot be fitted: {fault}")
    scan = scan._replace(gtab=scheme.to_gtab())
    model: Any
    if name == "qti":
        model = reconst.IwllsQtiModel(scan.gtab)
    elif name == "dki_fwe":
        model = reconst.DkiFweModel(
            scan.gtab, "MAP", noise=options.noise, diso=options.diso
        )
    else:
        model = least_biased(name, scan.gtab, options.snr, options)
    kurtosis = signal.n_b_values > 2
    with naming(dwi):
        checked = examine(
            scan,
            options,
            model._check,
            kurtosis=kurtosis,
            eddy_file=options.eddy_outliers,
        )
    checked = mend(checked, model, outliers=options.outliers)
    with warnings.catch_warnings():  # a prior leaves dark voxels out
        warnings.filterwarnings("ignore", ".* are dark")
        fit = model.fit(checked.data, scan.mask, weights=checked.weights)
    return Pilot(scan, checked.check, fit, whole_table)


def _fault(signal: SignalModel, scheme: Scheme) -> str | None:
    """Why `scheme` does not determine the model's usual metrics, if it does not."""
    try:
        signal.usable_metrics(scheme, signal.defaults.metrics)
    except ValueError as error:
        return str(error)
    return None
