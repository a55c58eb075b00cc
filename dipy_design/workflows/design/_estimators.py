"""The fits that the design commands run for each signal model."""

from collections.abc import Callable
from typing import Any, NamedTuple

from dipy.core.gradients import GradientTable

from dipy_design import reconst


class Settings(NamedTuple):
    """The options that a fit may need; `sigma` is None where it must be estimated."""

    noise: str
    diso: float
    order: int
    seed: int
    sigma: float | None = None


class Estimators(NamedTuple):
    """One model's fits."""

    #: The model for a table and one of `methods`.
    make: Callable[[GradientTable, str, Settings], Any]
    #: The first is the default of the model's fit command.
    methods: tuple[str, ...]
    #: The method against which a CRLB can be checked.
    least_biased: str
    #: Simulated scans of each tissue sample.
    n_trials: int = 24


def _dki(gtab: GradientTable, method: str, _: Settings) -> Any:
    if method == "WLS":  # the same fit as DIPY's, and much faster
        return reconst.AisDkiModel(gtab, "UAIS", n_reweights=1)
    return reconst.AisDkiModel(gtab, method)


def _qti(gtab: GradientTable, method: str, _: Settings) -> Any:
    return reconst.IwllsQtiModel(gtab, method, metrics=["md"])


def _dki_fwe(gtab: GradientTable, method: str, given: Settings) -> Any:
    return reconst.DkiFweModel(
        gtab, method, given.sigma, noise=given.noise, diso=given.diso, rng=given.seed
    )


_QTI_METHODS = "CIWLLS3", "CIWLLS2", "CIWLLS1", "IWLLS", "WLLS", "LLS", "NLS"
ESTIMATORS = {
    "dki": Estimators(_dki, ("CAIS", "UAIS", "WLS"), "UAIS"),
    "qti": Estimators(_qti, _QTI_METHODS, "IWLLS"),
    "dki_fwe": Estimators(_dki_fwe, ("BSP", "MAP", "ML", "NLS"), "ML", n_trials=4),
    "dti": Estimators(lambda gtab, *_: reconst.HotModel(gtab, 2), ("WLS",), "WLS"),
    "hot": Estimators(
        lambda gtab, _, given: reconst.HotModel(gtab, given.order), ("WLS",), "WLS"
    ),
}
