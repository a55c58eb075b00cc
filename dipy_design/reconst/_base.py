"""What every model and every fit has in common."""

import inspect
import warnings
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.base import ReconstFit, ReconstModel
from numpy.typing import ArrayLike

from dipy_design.core._scheme import Scheme
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import chunks, thread_count
from dipy_design.core._voxels import Voxels

#: Voxels that a thread takes at a time.
CHUNK = 2048


class Model(ReconstModel):
    """A model keeps each of its arguments as an attribute, and nothing of a fit."""

    #: See Scheme.jitter_counts.
    _jitter_counts = False

    def __init__(self, gtab: GradientTable, num_threads: int | None) -> None:
        super().__init__(gtab)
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
                signal = some.predict(gtab, S0=some.S0_hat)
                voxels.put(out, part, voxels.values(part) - signal)
        return out.reshape(shape)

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
        vars(part).update({name: take(getattr(self, name)) for name in self._voxelwise})
        return part


def ratio(numerator: np.ndarray, denominator: np.ndarray | float) -> np.ndarray:
    """The quotient, or 0 where the denominator is 0."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(
        numerator, denominator, out=out, where=np.not_equal(denominator, 0)
    )


def flag_no_decay(status: np.ndarray, diffusivity: np.ndarray, b_max: float) -> None:
    """Flag the fitted voxels whose `diffusivity` attenuates by under 2% at b_max."""
    still = (diffusivity * b_max < 0.02) & (status != Status.FAILED)
    status[still] |= Status.NOT_POSITIVE.value


def amplitude(log_s0: np.ndarray, status: np.ndarray) -> np.ndarray:
    """S0 from its logarithm; 0 where the fit failed."""
    return np.where(status & Status.FAILED.value, 0, np.exp(np.minimum(log_s0, 700)))
