"""The fits that the design commands run for each signal model."""

from typing import Any, NamedTuple

from dipy.core.gradients import GradientTable

from dipy_design import reconst
from dipy_design.workflows.design._options import StudyOptions


class Estimators(NamedTuple):
    """One model's fits."""

    #: The first is the default of the model's fit command.
    methods: tuple[str, ...]
    #: The method against which a CRLB can be checked, and the one for a pilot.
    least_biased: str
    for_pilot: str
    #: Simulated scans of each tissue sample.
    n_trials: int = 24


_QTI_METHODS = "CIWLLS3", "CIWLLS2", "CIWLLS1", "IWLLS", "WLLS", "LLS", "NLS"
ESTIMATORS = {
    "dki": Estimators(("CAIS", "UAIS", "WLS"), "UAIS", "CAIS"),
    "qti": Estimators(_QTI_METHODS, "IWLLS", "CIWLLS3"),
    "dki_fwe": Estimators(("BSP", "MAP", "ML", "NLS"), "ML", "MAP", n_trials=4),
    **dict.fromkeys(("dti", "hot", "msdki"), Estimators(("WLS",), "WLS", "WLS")),
}


def estimator(
    model: str,
    method: str,
    options: StudyOptions,
    gtab: GradientTable,
    sigma: float | None = None,
) -> Any:
    """The fitting model for one of the `methods`; without `sigma`, it measures that."""
    if model == "dki" and method == "WLS":  # the same fit as DIPY's, and much faster
        return reconst.AisDkiModel(gtab, "UAIS", n_reweights=1)
    if model == "dki":
        return reconst.AisDkiModel(gtab, method)
    if model == "msdki":
        return reconst.MeanSignalDkiModel(gtab)
    if model == "qti":
        return reconst.IwllsQtiModel(gtab, method, metrics=["md"])
    if model == "dki_fwe":
        settings = options.arguments("noise", "diso")
        return reconst.DkiFweModel(gtab, method, sigma, rng=options.seed, **settings)
    return reconst.HotModel(gtab, 2 if model == "dti" else options.order)
