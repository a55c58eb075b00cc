"""The standard deviations of a least-squares fit's maps.

With W the weights of the fit and Σ the variances of the log signal, the parameters
have the covariance ``inv(X'WX) X'WΣWX inv(X'WX)``. If all volumes have one noise
level and W is the squared signal, that is the inverse of the Fisher matrix. Constraints
that are near add to X'WX.

No formula holds for data that have been denoised or freed of their floor. Their scatter
is measured on simulated repeats, as a smooth share of what the formula gives.
"""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dipy_design.core._samples import Samples
from dipy_design.core._scan import Scan, ScanVoxels, is_binary
from dipy_design.core._status import NO_TISSUE, Status
from dipy_design.core._threads import CHUNK, map_chunks
from dipy_design.preprocess._noise import local_mean
from dipy_design.reconst._nonlinearity import Nonlinearity
from dipy_design.signals._fisher import Information, Volumes, invert
from dipy_design.solvers._least_squares import Residuals

_CHUNK = 256
#: The noise level needs this many more volumes than parameters.
_SPARE = 3
#: There are enough repeats for this many fitted voxels, within these limits.
_VOXELS, _REPEATS = 50_000, (3, 12)
#: No voxel counts with more than this many times the median share.
_WILD = 8
_MEANINGLESS = (Status.FAILED | Status.NOT_POSITIVE).value


def is_measured(scan: Scan) -> bool:
    """Whether its noise has been changed, so that the scatter must be measured."""
    return scan._restored is not None or bool(
        scan.noise and scan.noise.already_denoised
    )


class NoiseLog:
    """Gathers, chunk by chunk, the `arrays` that a fit keeps for its error bars."""

    def __init__(self, voxels: ScanVoxels) -> None:
        scan, n_volumes = voxels.scan, voxels.scan.shape[-1]
        self._voxels = voxels
        # The voxels of a list need not have their noise in common.
        known = scan.noise is not None and scan.mask.ndim > 1 and scan.noise.sigma.any()
        self._sigma = scan.noise.sigma if scan.noise and known else None
        self._b0_scatter = None
        if is_measured(scan) and scan.noise:  # its own residuals tell nothing
            self._sigma = scan.noise.sigma * scan.noise.known
            self._b0_scatter = np.fmax(scan.noise.b0_scatter, 1)
        self.arrays = {
            "sigma": voxels.zeros(),
            "b0_sigma": voxels.zeros(),
            "left_out": voxels.zeros(-(-n_volumes // 8), dtype=np.uint8),
        }
        # A stored fit without this keeps the error bars that it had: a free fit's.
        self.arrays["with_constraints"] = voxels.mask
        if scan.noise and scan.noise.from_map:
            self._sigma, self.arrays["from_map"] = scan.noise.sigma, voxels.mask
        if not is_binary(scan._weights):
            self.arrays["weights"] = voxels.zeros(n_volumes, dtype=np.float32)

    def put_known(self, part: slice, samples: Samples) -> None:
        """For a fit that has no residuals, of a scan that has a noise model."""
        noise = self._voxels.scan.noise
        assert noise
        levels = [1, np.fmax(noise.b0_scatter, 1)]
        sigmas = np.outer(self._voxels.get(noise.sigma, part), levels)
        left_out = np.packbits(~np.isfinite(samples.values), axis=1)
        self.put(part, samples, Residuals(np.empty(0), 0, sigmas, left_out))

    def put(self, part: slice, samples: Samples, residuals: Residuals) -> None:
        sigma, b0_sigma = residuals.sigmas.T
        if self._sigma is not None:
            told = (sigma > 0) | ("from_map" in self.arrays)
            sigma = self._voxels.get(self._sigma, part) * told
            b0_sigma = np.where(b0_sigma > 0, b0_sigma, sigma)
        if self._b0_scatter is not None:
            b0_sigma = self._b0_scatter * sigma
        found = {"sigma": sigma, "b0_sigma": b0_sigma}
        if residuals.left_out.any():
            found["left_out"] = residuals.left_out
        if "weights" in self.arrays:
            found["weights"] = (
                1 if samples.weights is None else samples.relative_weights
            )
        for name, values in found.items():
            self._voxels.put(self.arrays[name], part, values)


class ErrorBars(Mapping[str, np.ndarray]):
    """``fit.std``: the metrics' standard deviations, computed together when needed."""

    def __init__(self, fit: Any, names: Sequence[str] | None = None) -> None:
        self._fit, self._names = fit, names or fit.model._std_metrics

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(f"this fit has no std of {name!r}; it has {', '.join(self)}")
        model, values = self._fit.model, self._values[list(self).index(name)]
        unit = model._signal.unit(name, model._scheme.unit)
        return unit * values.reshape(self._fit.shape)

    @cached_property
    def _values(self) -> np.ndarray:
        variances, fit = self.variances(), self._fit
        if (shares := fit._shares) is not None:
            # A fit that was stored without the share of MKT has that of MK.
            known = list(fit.model._std_metrics)[: shares.values.shape[-1]]
            own = [known.index(x if x in known else "mk") for x in self._names]
            variances *= shares.values[..., own].reshape(-1, len(own)).T
        return np.sqrt(variances)

    def variances(self) -> np.ndarray:
        """Those (k, n) of the formula, for the flattened grid."""
        model, fit = self._fit.model, self._fit
        if model._solver.n_spare < _SPARE and "from_map" not in fit._noise:
            raise ValueError(
                f"error bars need {_SPARE} more weighted volumes than parameters, to "
                f"measure the noise, and the table has {max(model._solver.n_spare, 0)}"
                "; give `noise_map`"
            )
        fits = fit if fit.shape else fit[np.newaxis]
        values = np.zeros((len(self), fits.status.size))
        known = np.flatnonzero((fits.sigma > 0) & (fits.status & _MEANINGLESS == 0))

        def work(part: slice) -> None:
            some = fits[np.unravel_index(known[part], fits.shape)]
            with np.errstate(all="ignore"):
                variances = _variances(some, self._names)
            values[:, known[part]] = np.nan_to_num(variances, posinf=0)

        map_chunks(work, len(known), _CHUNK, model.num_threads, "error bars")
        return values


class MeasuredShares:
    """Stands for the measured variances over the formula's (..., k), of all metrics.

    They take several fits, so they are measured when they are first read. Indexing
    keeps that for later too.
    """

    def __init__(self, measure: Callable[[], np.ndarray]) -> None:
        self._measure, self._lock = measure, threading.Lock()
        self._values: np.ndarray | None = None

    def __getitem__(self, index: Any) -> "MeasuredShares":
        return MeasuredShares(lambda: self.values[index])

    @property
    def values(self) -> np.ndarray:
        with self._lock:
            if self._values is None:
                self._values = self._measure()
            return self._values


def measured_shares(fit: Any, scan: Scan, threads: int) -> np.ndarray:
    """The values of `MeasuredShares`, for the `scan` as it was fitted."""
    model, voxels = fit.model, ScanVoxels(scan)
    shares = voxels.zeros(len(model._std_metrics), dtype=np.float32)
    formula = ErrorBars(fit).variances()[:, voxels.index]
    if not formula.any():
        return shares

    def metrics(again: Any) -> np.ndarray:
        def work(part: slice) -> np.ndarray:
            theta = again._listed(voxels.where(part))._theta()
            with np.errstate(all="ignore"):
                return np.array(
                    [model._signal.metric(x, theta)[0] for x in model._std_metrics]
                )

        fits = map_chunks(work, len(voxels), CHUNK, threads)
        return np.hstack(fits).astype(np.float32)

    count = int(np.clip(_VOXELS // len(voxels), *_REPEATS))
    found = [metrics(again) for again in fit._refits(scan, count, threads, False)]
    with np.errstate(all="ignore"):
        ratios = np.var(found, axis=0, ddof=1) / formula
    tissue = voxels.get(fit.status, slice(None)) & NO_TISSUE == 0
    for k, own in enumerate(ratios):
        if (known := tissue & np.isfinite(own)).any():
            own = np.minimum(own[known], _WILD * np.median(own[known]))
            index = voxels.index[known]
            shares[..., k] = local_mean(scan.mask, index, own, np.ones(len(own)))
    return np.maximum(shares, 0)


def _variances(fit: Any, names: Sequence[str]) -> np.ndarray:
    """Of k metrics in a list of n voxels (k, n), with diffusivities in µm²/ms."""
    model, noise = fit.model, fit._noise
    signal, scheme, theta = model._signal, model._scheme, fit._theta()
    gradients = [signal.metric(name, theta)[1] for name in names]
    if fit.grad_dev is not None:  # what was fitted are the apparent tensors
        nonlinearity = Nonlinearity.of(fit.grad_dev)
        theta = nonlinearity.apparent(signal, theta)
        gradients = [nonlinearity.apparent_gradients(signal, x) for x in gradients]
    information = Information(signal, theta, 1.0, "gaussian")
    (squared_signal,), products = information.volumes(scheme)
    counts = 1.0 - np.unpackbits(noise["left_out"], axis=1, count=len(scheme))
    counts *= noise.get("weights", 1)
    own = squared_signal if model._weighs_by_signal else 1
    normal = information.matrices(Volumes([counts * own], products))
    if (null := model._solver.null).size:  # the fit holds these at 0
        normal += 1e3 * normal.max(axis=(1, 2), keepdims=True) * (null @ null.T)
    inverse = invert(normal)[0]
    if model._projection is not None and "with_constraints" in noise:
        variance = (fit.sigma / fit.S0_hat)[:, None, None] ** 2
        springs = model._projection.stiffness(theta, variance * inverse)
        inverse = invert(normal + variance * springs)[0]
    steps = np.stack(gradients, axis=1) @ inverse
    influence = steps.transpose(1, 0, 2) @ signal.rows(scheme).T
    low = model._solver.groups > 0
    sigma = np.where(low, noise["b0_sigma"][:, None], fit.sigma[:, None])
    shares = counts * (own * sigma / fit.S0_hat[:, None]) ** 2 / squared_signal
    return np.einsum("kni,kni,ni->kn", influence, influence, shares)
