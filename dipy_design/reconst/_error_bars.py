"""The standard deviations of a least-squares fit's maps, from its own residuals.

With W the weights of the fit and Σ the variances of the log signal, the parameters
have the covariance ``inv(X'WX) X'WΣWX inv(X'WX)``. If all volumes have one noise
level and W is the squared signal, that is the inverse of the Fisher matrix.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dipy_design.core._samples import Samples
from dipy_design.core._status import Status
from dipy_design.core._threads import map_chunks, serial_blas
from dipy_design.core._voxels import Voxels
from dipy_design.reconst._nonlinearity import Nonlinearity
from dipy_design.signals._fisher import Information, Volumes, invert
from dipy_design.solvers._least_squares import Noise

_CHUNK = 256
#: The noise level needs this many more volumes than parameters.
_SPARE = 3
_MEANINGLESS = (Status.FAILED | Status.NOT_POSITIVE).value


class NoiseLog:
    """Gathers, chunk by chunk, what a `model`'s fit must keep for its error bars."""

    def __init__(self, model: Any, voxels: Voxels) -> None:
        self._solver, self._voxels, n_volumes = model._solver, voxels, len(voxels.used)
        self.arrays: dict[str, np.ndarray] | None = None
        if not model._measures_noise:
            return
        self.arrays = {
            "sigma": voxels.zeros(),
            "b0_sigma": voxels.zeros(),
            "left_out": voxels.zeros(-(-n_volumes // 8), dtype=np.uint8),
        }
        if voxels.has_weights:
            self.arrays["weights"] = voxels.zeros(n_volumes, dtype=np.float32)

    def room(self, samples: Samples) -> Noise | None:
        """What to give to the solver, and then to `put`."""
        return None if self.arrays is None else self._solver.noise(len(samples))

    def put(self, part: slice, samples: Samples, noise: Noise | None) -> None:
        if self.arrays is None or noise is None:
            return
        found = {"sigma": noise.sigmas[:, 0], "b0_sigma": noise.sigmas[:, 1]}
        if noise.left_out.any():
            found["left_out"] = noise.left_out
        for name, values in found.items():
            self._voxels.put(self.arrays[name], part, values)
        if "weights" in self.arrays:
            own = samples.relative_weights
            self._voxels.put(self.arrays["weights"], part, 1 if own is None else own)


class ErrorBars(Mapping[str, np.ndarray]):
    """``fit.std``: each metric's standard deviation, computed when it is asked for."""

    def __init__(self, fit: Any) -> None:
        self._fit, self._names = fit, fit.model._std_metrics()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise KeyError(f"this fit has no std of {name!r}; it has {', '.join(self)}")
        model, fit = self._fit.model, self._fit
        if model._solver.n_spare < _SPARE:
            raise ValueError(
                f"error bars need {_SPARE} more weighted volumes than parameters, to "
                f"measure the noise, and the table has {max(model._solver.n_spare, 0)}"
            )
        fits = fit if fit.shape else fit[np.newaxis]
        values = np.zeros(fits.shape)
        known = np.flatnonzero((fits.sigma > 0) & (fits.status & _MEANINGLESS == 0))

        def work(part: slice) -> None:
            where = np.unravel_index(known[part], fits.shape)
            with np.errstate(all="ignore"):
                variances = _variances(fits[where], name)
            values[where] = np.sqrt(np.where(np.isfinite(variances), variances, 0))

        with serial_blas():
            map_chunks(work, len(known), _CHUNK, model.num_threads, "error bars")
        unit = model._signal.unit(name, model._scheme.unit)
        return unit * values.reshape(fit.shape)


def _variances(fit: Any, name: str) -> np.ndarray:
    """For a list of n voxels, with diffusivities in µm²/ms."""
    model, noise = fit.model, fit._noise
    signal, scheme, theta = model._signal, model._scheme, fit._theta()
    gradients = signal.metric(name, theta)[1]
    if fit.grad_dev is not None:  # what was fitted are the apparent tensors
        nonlinearity = Nonlinearity.of(fit.grad_dev)
        theta = nonlinearity.apparent(signal, theta)
        gradients = nonlinearity.apparent_gradients(signal, gradients)
    information = Information(signal, theta, 1.0, "gaussian")
    (squared_signal,), products = information.volumes(scheme)
    counts = 1.0 - np.unpackbits(noise["left_out"], axis=1, count=len(scheme))
    counts *= noise.get("weights", 1)
    own = squared_signal if model._weighs_by_signal() else 1
    normal = information.matrices(Volumes([counts * own], products))
    if (null := model._solver.null).size:  # the fit holds these at 0
        normal += 1e3 * normal.max(axis=(1, 2), keepdims=True) * (null @ null.T)
    influence = np.einsum("nij,nj->ni", invert(normal)[0], gradients)
    influence = influence @ signal.rows(scheme).T * own
    low = model._solver.groups > 0
    sigma = np.where(low, noise["b0_sigma"][:, None], fit.sigma[:, None])
    sigma /= fit.S0_hat[:, None]
    return np.sum(counts * (influence * sigma) ** 2 / squared_signal, axis=1)
