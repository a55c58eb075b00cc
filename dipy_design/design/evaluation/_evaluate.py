"""The precision that a scheme can reach: Cramér-Rao bounds of the metrics."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import map_chunks
from dipy_design.core._validation import positive
from dipy_design.design._scanner import Scanner
from dipy_design.design._study import Study
from dipy_design.design.search._problem import complete_matrices, singular
from dipy_design.design.tissue._fits import FitReader
from dipy_design.design.tissue._prior import TissuePrior
from dipy_design.design.tissue._repair import repair_floor, repaired
from dipy_design.signals._fisher import Information, invert
from dipy_design.signals._registry import DIFFUSIVITIES, signal_model

_CHUNK = 512


class Evaluation(dict[str, float]):
    """Each metric's predicted standard deviation: the root of its mean CRLB.

    A dictionary by metric name. Diffusivities are in the reciprocal of the
    table's unit, so mm²/s for s/mm².

    Attributes
    ----------
    crlb : dict of ndarray (n_samples,)
        The bound on each metric's variance in each tissue sample.
    median : dict of float
        The standard deviation in the median sample. A few samples can dominate
        the mean: AD, RD, AK and RK are ill defined in nearly isotropic tissue.
    diffusivities : frozenset of str
        The metrics that have a unit.
    """

    diffusivities = DIFFUSIVITIES

    def __init__(self, crlb: dict[str, np.ndarray]) -> None:
        super().__init__({name: float(np.sqrt(v.mean())) for name, v in crlb.items()})
        self.crlb = crlb
        self.median = {name: float(np.sqrt(np.median(v))) for name, v in crlb.items()}


def evaluate(
    gtab: GradientTable,
    prior: TissuePrior,
    snr: float = 20.0,
    *,
    metrics: Sequence[str] | None = None,
    noise: str = "rician",
    scanner: Scanner | None = None,
) -> Evaluation:
    """Predict the standard deviation of each metric.

    Parameters
    ----------
    gtab : GradientTable
        The protocol.
    prior, snr, noise, scanner
        As in :func:`optimize`.
    metrics : sequence of str, optional
        By default, all that the protocol determines and that have a gradient in
        this tissue.

    Returns
    -------
    Evaluation
        A dictionary from metric to standard deviation.

    Raises
    ------
    ValueError
        If the protocol does not determine the model or a requested metric.
    """
    study = Study.of(prior, snr, noise=noise, scanner=scanner)
    scheme = study.admit(gtab)
    return evaluated(study, scheme, study.snr_for(scheme), metrics)


def evaluated(
    study: Study, scheme: Scheme, snr: float, metrics: Sequence[str] | None = None
) -> Evaluation:
    """`evaluate` for the first model of a study, at the scheme's own `snr`."""
    names = study.model.usable_metrics(scheme, metrics)

    def work(part: slice) -> np.ndarray:
        return variances(study.information(study.samples, snr, part), scheme, names)

    parts = map_chunks(work, len(study.prior), _CHUNK)
    crlb = dict(zip(names, np.hstack(parts), strict=True))
    finite = {
        name: values for name, values in crlb.items() if np.isfinite(values).all()
    }
    if not finite:
        raise singular(study.model)
    if metrics is not None and len(finite) < len(crlb):
        missing = ", ".join(sorted(set(crlb) - set(finite)))
        raise ValueError(f"{missing} has no gradient, and so no CRLB, in this tissue")
    result = Evaluation(finite)
    result.diffusivities = frozenset(study.model.diffusivities)
    return result


def precision_maps(
    gtab: GradientTable,
    fit: Any,
    snr: float = 20.0,
    *,
    mask: ArrayLike | None = None,
    model: str | None = None,
    metrics: Sequence[str] | None = None,
    noise: str = "rician",
    num_threads: int | None = None,
    scanner: Scanner | None = None,
) -> dict[str, np.ndarray]:
    """Predict the standard deviation of each metric in each voxel of a fit.

    Voxels are repaired as in :class:`TissuePrior`, but not rotated. Poot's log
    ratio (eq. 28) of two protocols is ``2 * log(first / second)``.

    Parameters
    ----------
    gtab : GradientTable
        The protocol, in the axes of the fit.
    fit : object
        A pilot's fit, ours or DIPY's.
    snr, noise, scanner : optional
        As in :func:`optimize`, and the same in each voxel.
    mask : array_like, optional
        Voxels to predict, of the fit's shape.
    model : str, optional
        The signal model, by default the fit's.
    metrics : sequence of str, optional
        By default, all that the protocol determines.
    num_threads : int, optional
        By default, all cores.

    Returns
    -------
    dict of ndarray
        A map of the fit's shape for each metric, in the units of
        :class:`Evaluation`; 0 where there is no prediction.
    """
    scheme, reader = Scheme.from_gtab(gtab), FitReader(fit, mask)
    signal = signal_model(model or reader.model, order=reader.order, diso=reader.diso)
    names = signal.usable_metrics(scheme, metrics)
    b_max = min(signal.defaults.b_repair, reader.b_fitted)
    floor = repair_floor(reader.md)
    scanner = scanner or Scanner()
    snr = positive("snr", snr) * scanner._signal(scanner._echo_time(scheme))
    maps = np.zeros((len(names), int(np.prod(reader.shape))))

    def work(part: slice) -> None:
        theta = repaired(signal, reader.tissue(part), b_max, floor)
        information = Information(
            signal, theta, snr, noise, b_falls=b_max, b0_scatter=scanner.b0_scatter
        )
        found = variances(information, scheme, names)
        maps[:, reader.index[part]] = np.sqrt(np.where(np.isfinite(found), found, 0))

    map_chunks(work, len(reader), _CHUNK, num_threads, "predicting")
    return dict(zip(names, maps.reshape(-1, *reader.shape), strict=True))


@np.errstate(all="ignore")
def log_variance_ratio(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Poot's eq. 28, of two `precision_maps`; not finite where either is 0."""
    return 2 * np.log(first / second)


def variances(
    information: Information, scheme: Scheme, names: Sequence[str]
) -> np.ndarray:
    """CRLBs (n_metrics, M) in the table's unit; NaN where there is none."""
    model, theta = information.model, information.theta
    inverses = invert(complete_matrices(information, scheme))[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        gradients = np.stack([model.metric(name, theta)[1] for name in names], axis=1)
    found = np.sum(gradients @ inverses * gradients, axis=2)
    units = [model.unit(name, scheme.unit) ** 2 for name in names]
    return (np.where(found > 0, found, np.nan) * units).T
