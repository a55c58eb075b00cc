"""Gradient nonlinearity: in each voxel the gradient is ``A g``, with ``A = I + L``.

A b-tensor B becomes ``A B A'``. In DTI, DKI and QTI the signal is then that of the
nominal table and of an *apparent* tissue, whose D is ``A' D A``, and likewise for the
tensors of fourth order. So a fit finds the apparent tensors, and they are mapped back.

Two terms have no such apparent form: a diffusivity of order 4 or more, and free water.
For them the fit is repeated on signals from which the part that the nominal table
cannot give, as the last fit predicts it, has been taken away.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dipy_design.core._samples import Samples
from dipy_design.core._scan import ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._status import Status
from dipy_design.core._threads import map_chunks
from dipy_design.signals import _tensors as tensors
from dipy_design.signals._base import SignalModel
from dipy_design.signals._dki_fwe import WATER
from dipy_design.signals._hot import Hot
from dipy_design.signals._qti import Qti

#: Each repeat shrinks the error by a factor of the order of L.
N_REPEATS = 3
#: Water is fitted until its amplitude moves by less than this many sigma, or so often.
_SETTLED, _MOST_REPEATS = 0.2, 8


@dataclass(frozen=True)
class Nonlinearity:
    """The matrices A (n, 3, 3) of some voxels. Parameters `theta` are (n, P)."""

    matrices: np.ndarray

    @classmethod
    def of(cls, grad_dev: np.ndarray) -> Nonlinearity:
        """From the columns (n, 9) of L."""
        return cls(np.eye(3) + grad_dev.reshape(-1, 3, 3).transpose(0, 2, 1))

    @property
    def _transposed(self) -> np.ndarray:
        return self.matrices.transpose(0, 2, 1)

    def b_factors(self, directions: np.ndarray) -> np.ndarray:
        """``|A g|²`` (n, m), the factor on b along unit `directions` (m, 3)."""
        squares = tensors.from_matrix(self._transposed @ self.matrices)
        factors = squares @ tensors.profile_rows(directions, 2).T
        return np.where(directions.any(axis=1), factors, 1)

    def true(self, signal: SignalModel, theta: np.ndarray) -> np.ndarray:
        """The tissue's parameters, from the apparent ones."""
        # `rotate` gives R D R' for any matrix R.
        inverse = np.linalg.inv(self._transposed)
        return signal.rotate(self._rescaled(signal, theta, 1), inverse)

    def apparent(self, signal: SignalModel, theta: np.ndarray) -> np.ndarray:
        """The reverse of `true`."""
        return self._rescaled(signal, signal.rotate(theta, self._transposed), -1)

    def apparent_gradients(
        self, signal: SignalModel, gradients: np.ndarray
    ) -> np.ndarray:
        """A metric's gradients by the true parameters, as by the apparent ones."""
        # This is the transpose of the linear map `true`.
        counts = _multiplicities(signal)
        inverse = np.linalg.inv(self.matrices)
        gradients = signal.rotate(gradients / counts, inverse) * counts
        if order := _higher_order(signal):
            directions, fit = tensors.interpolation(order)
            profile = gradients[:, 1:] @ fit.T * self._excess(signal, directions)
            gradients[:, 1:] = profile @ tensors.profile_rows(directions, order)
        return gradients

    def log_signal(
        self, signal: SignalModel, theta: np.ndarray, scheme: Scheme
    ) -> np.ndarray:
        """``log(S / S0)`` (n, N) of true parameters, when `scheme` is played."""
        turned = signal.rotate(theta, self._transposed)
        nominal = turned[:, 1:] @ signal.rows(scheme)[:, 1:].T
        return nominal / self._excess(signal, scheme.directions)

    def as_nominal(
        self, signal: Hot, samples: Samples, theta: np.ndarray, scheme: Scheme
    ) -> Samples:
        """The `samples`, less what a tensor like the apparent `theta` cannot give."""
        rows = signal.rows(scheme)[:, 1:]
        actual = self._rescaled(signal, theta, 1)[:, 1:] @ rows.T
        actual /= self._excess(signal, scheme.directions)
        # A fit of mere noise can predict anything.
        change = np.clip(theta[:, 1:] @ rows.T - actual, -1, 1)
        return Samples(samples.values * np.exp(change), samples.weights)

    def water_signal(self, scheme: Scheme, diso: float) -> np.ndarray:
        """That of free water (n, N), with S0 = 1 and `diso` in µm²/ms."""
        return np.exp(-diso * scheme.b * self.b_factors(scheme.directions))

    def _excess(self, signal: SignalModel, directions: np.ndarray) -> np.ndarray | int:
        """``|A g|^(order - 2)``, by which ``b D(A g)`` exceeds the true decay."""
        order = _higher_order(signal)
        return self.b_factors(directions) ** (order // 2 - 1) if order else 1

    def _rescaled(
        self, signal: SignalModel, theta: np.ndarray, power: int
    ) -> np.ndarray:
        """The tensor nearest to `theta`'s profile times a `power` of `_excess`."""
        if not (order := _higher_order(signal)):
            return theta
        directions, fit = tensors.interpolation(order)
        profile = theta[:, 1:] @ tensors.profile_rows(directions, order).T
        profile *= self._excess(signal, directions) ** power
        return np.column_stack([theta[:, 0], profile @ fit])


class NominalWater(ScanVoxels):
    """`voxels`, with their free water's signal changed to that of the nominal table."""

    def __init__(self, voxels: ScanVoxels, grad_dev: np.ndarray, diso: float) -> None:
        vars(self).update(vars(voxels))
        self._grad_dev, self._scheme, self._diso = grad_dev, voxels.scan._scheme, diso
        #: Each voxel's signal of water at b=0, as far as it is known.
        self._amplitudes = np.zeros(len(voxels))

    def find(
        self,
        solve: Callable[[Samples, np.ndarray], tuple[np.ndarray, np.ndarray]],
        sigma: np.ndarray,
        threads: int,
    ) -> None:
        """Find the water by `solve`, which fits each voxel alone, in units of sigma."""

        def work(part: slice) -> None:
            moving = np.arange(part.start, part.stop)
            for _ in range(_MOST_REPEATS):
                theta, status = solve(self.samples(moving), sigma[moving])
                failed = status & Status.FAILED.value > 0
                found = np.where(failed, 0, theta[:, WATER]) * sigma[moving]
                step = np.abs(found - self._amplitudes[moving])
                self._amplitudes[moving] = found
                if not (moving := moving[step > _SETTLED * sigma[moving]]).size:
                    break

        map_chunks(work, len(self), 1024, threads, "water under nonlinearity")

    def values(
        self, chunk: slice | np.ndarray, volumes: np.ndarray | None = None
    ) -> np.ndarray:
        scheme = self._scheme if volumes is None else self._scheme[volumes]
        nonlinearity = Nonlinearity.of(self.get(self._grad_dev, chunk))
        change = np.exp(-self._diso * scheme.b) - nonlinearity.water_signal(
            scheme, self._diso
        )
        return super().values(chunk, volumes) + self._amplitudes[chunk, None] * change


def _higher_order(signal: SignalModel) -> int:
    """The order of a diffusivity tensor, if it is above 2; else 0."""
    return signal.order if isinstance(signal, Hot) and signal.order > 2 else 0


def _multiplicities(signal: SignalModel) -> np.ndarray:
    """How often each parameter occurs in its full tensor; in Voigt's form, once."""
    if isinstance(signal, Qti):
        return np.ones(signal.n_params)
    orders = (signal.order,) if isinstance(signal, Hot) else (2, 4)
    return np.concatenate([[1], *map(tensors.multiplicities, orders)])
