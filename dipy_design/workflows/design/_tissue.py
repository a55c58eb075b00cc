"""The tissue of the design commands: built in, or fitted to a pilot scan."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from dipy.core.gradients import GradientTable

from dipy_design import io, preprocess, reconst
from dipy_design.core._messages import logger
from dipy_design.core._scan import Scan
from dipy_design.core._scheme import Scheme
from dipy_design.design import TissuePrior
from dipy_design.io._files import naming
from dipy_design.preprocess._dark import DarkVoxelsWarning
from dipy_design.signals._base import SignalModel
from dipy_design.signals._registry import signal_model
from dipy_design.workflows._options import in_groups
from dipy_design.workflows.design._estimators import ESTIMATORS, estimator
from dipy_design.workflows.design._options import StudyOptions

#: A pilot is fitted up to this multiple of the protocol's b_max, if that will do.
_B_REACH = 1.3
#: Voxels from which a pilot's shrinkage prior can be learnt.
_FOR_A_PRIOR = 200


class Pilot(NamedTuple):
    """The prepared volumes that were fitted, their fit, and the whole scan's table."""

    scan: Scan
    fit: Any
    gtab: GradientTable


def builtin_prior(model: str, options: StudyOptions, **changes: Any) -> TissuePrior:
    """Simulated tissue as the options describe it, but for the `changes`."""
    settings = _settings(options) | changes
    if values := options.values():
        del settings["tissue"]
        return TissuePrior.from_values(model, **settings | values)
    return TissuePrior.builtin(model, **settings)


def tissue_priors(
    models: Sequence[str], b_max: float, options: StudyOptions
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
    return priors, pilot


def _settings(options: StudyOptions) -> dict[str, Any]:
    return {
        "tissue": options.tissue,
        "n_samples": options.n_tissue,
        "rng": options.seed,
        "diso": options.diso,
        "order": options.order,
        "f_range": tuple(options.f_range),
    }


def _fit_pilot(name: str, b_max: float, options: StudyOptions) -> Pilot:
    files = in_groups("pilot", options.pilot, ("DWI", "BVAL", "BVEC", "MASK"))
    if len(files) > 1:
        raise ValueError("--pilot takes one scan: DWI BVAL BVEC MASK")
    dwi, bval, bvec, mask = files[0]
    scan = io.load_scan(
        dwi,
        bval,
        bvec,
        None if mask == "None" else mask,
        masked=True,
        **options.arguments("bdeltas", "keep_b", "b0_threshold"),
    )
    scan = whole = preprocess.select_volumes(scan, exclude=options.exclude)
    signal, scheme = (
        signal_model(name, order=options.order),
        Scheme.from_gtab(scan.gtab),
    )
    if name == "dki_fwe" and (_fault(signal, scheme) or scan.mask.sum() < _FOR_A_PRIOR):
        logger.info(
            "The pilot is too small to part tissue from water, and gets plain DKI"
        )
        name, signal = "dki", signal_model("dki")
    near = scan.gtab.bvals <= _B_REACH * b_max
    if not near.all() and near.any() and not _fault(signal, scheme[near]):
        scan = preprocess.select_volumes(scan, exclude=scan.volumes[~near])
        logger.info("The pilot is fitted up to b = %.0f", scan.gtab.bvals.max())
    elif fault := _fault(signal, scheme):
        raise ValueError(f"the pilot cannot be fitted: {fault}")
    model = estimator(name, ESTIMATORS[name].for_pilot, options, scan.gtab)
    with naming(dwi):
        scan = preprocess.prepare(
            scan,
            eddy_outliers=options.eddy_outliers,
            kurtosis=signal.n_b_values > 2,
            **options.for_prepare(),
        )
    # A prior leaves dark voxels out.
    with warnings.catch_warnings(action="ignore", category=DarkVoxelsWarning):
        return Pilot(scan, model.fit(scan), whole.gtab)


def _fault(signal: SignalModel, scheme: Scheme) -> str | None:
    """Why `scheme` does not determine the model's usual metrics, if it does not."""
    try:
        signal.usable_metrics(scheme, signal.defaults.metrics)
    except ValueError as error:
        return str(error)
    return None
