"""What every model and every fit has in common."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.base import ReconstFit, ReconstModel
from numpy.typing import ArrayLike

from dipy_design.core._samples import Corrected
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import CHUNK, chunks, thread_count
from dipy_design.core._validation import choice
from dipy_design.core._voxels import Voxels
from dipy_design.preprocess._outliers import without_outliers
from dipy_design.preprocess.checks._check import without_dropouts
from dipy_design.reconst._error_bars import ErrorBars
from dipy_design.reconst._nonlinearity import Nonlinearity
from dipy_design.signals._base import SignalModel

OUTLIERS = ("none", "slices", "voxels")


class Model(ReconstModel):
    """A model keeps each of its arguments as an attribute, and nothing of a fit."""

    #: See Scheme.jitter_counts.
    _jitter_counts = False
    #: A command that writes no error bars spares a least-squares fit a tenth so.
    _measures_noise = True
    #: The signal model, or that of its tissue.
    _signal: SignalModel

    def __init__(
        self, gtab: GradientTable, num_threads: int | None, outliers: str | None = None
    ) -> None:
        super().__init__(gtab)
        self.outliers = choice("outliers", outliers or "none", OUTLIERS)
        thread_count(num_threads)
        self.num_threads = num_threads
        self._scheme = replace(
            Scheme.from_gtab(gtab), jitter_counts=self._jitter_counts
        )

    def _check(self, scheme: Scheme) -> None:
        """Refuse a table, or a part of this model's, that does not determine it."""
        raise NotImplementedError

    def _voxels(
        self,
        data: ArrayLike,
        mask: ArrayLike | None,
        weights: ArrayLike | None,
        c_order: bool = False,
    ) -> Voxels:
        """The voxels to fit, if the volumes that have a weight determine the model."""
        voxels = Voxels(data, mask, len(self._scheme), weights=weights, c_order=c_order)
        if not voxels.used.all():
            try:
                self._check(self._scheme[voxels.used])
            except ValueError as error:
                raise ValueError(f"without the volumes of weight 0, {error}") from None
        elif self._jitter_counts:
            try:
                self._check(replace(self._scheme, jitter_counts=False))
            except ValueError as error:
                warnings.warn(f"this stored model is unsound: {error}", stacklevel=3)
        return voxels

    def _without_outliers(self, voxels: Voxels, threads: int) -> Voxels:
        if self.outliers != "none":
            voxels = without_dropouts(voxels, self._scheme, self._check, threads)
        if self.outliers == "voxels":
            voxels = self._without_voxel_outliers(voxels, threads)
        return voxels

    def _without_voxel_outliers(self, voxels: Voxels, threads: int) -> Voxels:
        rows = self._signal.rows(self._scheme)
        return without_outliers(voxels, self._scheme, rows, threads)

    def _std_metrics(self) -> Sequence[str]:
        """The keys of a least-squares fit's `std`."""
        return list(self._signal.metrics)

    def _weighs_by_signal(self) -> bool:
        """Whether a least-squares fit weighs the log signal by the signal's square."""
        return True

    def _threads(self, num_threads: int | None) -> int:
        return thread_count(self.num_threads if num_threads is None else num_threads)

    # A pickle holds the arguments alone, so that later releases can open it.
    def __getstate__(self) -> dict[str, Any]:
        names = inspect.signature(type(self)).parameters
        return {name: getattr(self, name) for name in (*names, "_jitter_counts")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._jitter_counts = state.pop("_jitter_counts", True)
        type(self).__init__(self, **state)


class Fit(ReconstFit):
    """Indexing and residuals; a fit lists its per-voxel arrays in `_voxelwise`."""

    _voxelwise: ClassVar[tuple[str, ...]]
    _shared: ClassVar[tuple[str, ...]] = ("model",)
    status: np.ndarray
    #: For each voxel too, if the fit has them.
    _optional: ClassVar[tuple[str, ...]] = (
        "n_outliers",
        "b0_factors",
        "grad_dev",
        "_noise",
    )
    n_outliers: np.ndarray | None = None
    b0_factors: np.ndarray | None = None
    grad_dev: np.ndarray | None = None
    _noise: dict[str, np.ndarray] | None = None

    def _note(self, data: Corrected) -> None:
        """Record how the `data` were corrected."""
        self.n_outliers, self.b0_factors = data.n_outliers, data.b0_factors
        if data.flags is not None:
            self.status |= data.flags

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the voxel grid."""
        return self.status.shape

    def residuals(self, data: ArrayLike) -> np.ndarray:
        """The measured minus the fitted signal.

        Parameters
        ----------
        data : array_like (..., N)
            The signal that was fitted, or another on the same grid and table.

        Returns
        -------
        ndarray (..., N)
            In the data's unit, and in float32 if they are. It is 0 outside the mask
            and where the fit failed. Samples that were left out have one too.
        """
        image, gtab = np.atleast_2d(data), self.model.gtab
        shape = (*self.shape, len(gtab.bvals))
        if np.shape(data) != shape:
            raise ValueError(f"the data have shape {np.shape(data)}, not {shape}")
        out = np.zeros(image.shape, np.float32 if image.dtype == np.float32 else float)
        fits: Any = self if self.shape else self[np.newaxis]
        fitted = fits.S0_hat > 0
        if fitted.any():
            voxels = Voxels(image, fitted, shape[-1])
            for part in chunks(len(voxels), CHUNK):
                some = fits[np.unravel_index(voxels.index[part], fits.shape)]
                voxels.put(out, part, voxels.values(part) - some._fitted_signal())
        return out.reshape(shape)

    def _by_columns(self) -> Self:
        """Lay out a list of voxels so that NumPy computes its maps twice as fast."""
        for name in self._voxelwise:
            if isinstance(values := getattr(self, name), np.ndarray):
                setattr(self, name, np.asfortranarray(values))
        return self

    def _fitted_signal(self: Any) -> np.ndarray:
        """The signal (n, N) of a list of voxels, as the scanner would measure it."""
        return self.predict(self.model.gtab, S0=self.S0_hat)

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if not isinstance(v, ErrorBars)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.status = self.status.astype(STATUS, copy=False)  # version 1 had 8 bits

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        self.status[index]  # too many indices must not reach the parameters' axis

        def take(values: Any) -> Any:
            if values is None:
                return None
            if isinstance(values, dict):
                return {name: take(part) for name, part in values.items()}
            trailing = (slice(None),) * (values.ndim - self.status.ndim)
            return np.asarray(values[index + trailing])

        part = object.__new__(type(self))
        vars(part).update({name: getattr(self, name) for name in self._shared})
        for name in (*self._voxelwise, *self._optional):
            vars(part)[name] = take(getattr(self, name))
        return part


class LeastSquaresFit(Fit):
    """A fit of the log signal, which has error bars."""

    def _theta(self) -> np.ndarray:
        """The signal model's parameters (n, P) of a list of voxels, with S0 = 1."""
        raise NotImplementedError

    def _fitted_signal(self: Any) -> np.ndarray:
        if self.grad_dev is None:
            return Fit._fitted_signal(self)
        signal, scheme = self.model._signal, self.model._scheme
        decay = Nonlinearity.of(self.grad_dev).log_signal(signal, self._theta(), scheme)
        return self.S0_hat[:, None] * np.exp(decay)

    # Unlike a property, this lets a subclass set the attribute.
    @cached_property
    def sigma(self) -> np.ndarray | None:
        """Each voxel's noise level (...), from its weighted volumes' residuals.

        It is in the data's unit, and 0 where too few samples are to spare. It is
        None for a fit that was built by hand, or stored without it.
        """
        return None if self._noise is None else self._noise["sigma"]

    @cached_property
    def std(self) -> Mapping[str, np.ndarray] | None:
        """Each metric's standard deviation (...), by name, as ``fit.std["md"]``.

        It follows from :attr:`sigma`, the own scatter of the volumes of low b and the
        samples that were used, and is that of the fit without constraints. Where one is
        active, the estimate scatters less than this, but is biased. It is 0 where it
        is unknown: outside the mask, or without a sigma or a decay.
        """
        return None if self._noise is None else ErrorBars(self)


def ratio(numerator: np.ndarray, denominator: np.ndarray | float) -> np.ndarray:
    """The quotient, or 0 where the denominator is 0."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(
        numerator, denominator, out=out, where=np.not_equal(denominator, 0)
    )


def amplitude(log_s0: np.ndarray, status: np.ndarray) -> np.ndarray:
    """S0 from its logarithm; 0 where the fit failed."""
    return np.where(status & Status.FAILED.value, 0, np.exp(np.minimum(log_s0, 700)))
