"""What every fit has in common."""

import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from dipy.reconst.base import ReconstFit
from numpy.typing import ArrayLike

from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._status import STATUS, Status
from dipy_design.core._threads import CHUNK, chunks
from dipy_design.core._voxels import Listed
from dipy_design.preprocess._replicates import replicates
from dipy_design.reconst._error_bars import (
    ErrorBars,
    MeasuredShares,
    is_measured,
    measured_shares,
)
from dipy_design.reconst._nonlinearity import Nonlinearity

#: What a fit remembers of its scan, and of the arguments that come with plain arrays.
_OF_SCANS = Scan.__annotations__.keys() - {"_image", "_selected", "_source", "affine"}
_OF_ARRAYS = {"mask", "_weights", "grad_dev"}
#: With more than this, the floor adds about 0.03 to the mean kurtosis of CAIS.
_FLOOR_BIAS = 0.06


class Parameters:
    """A fit's parameters (..., P). `Listed` ones become an image when they are read."""

    def __get__(self, fit: "Fit | None", owner: type) -> Any:
        if fit is None:
            return self
        if isinstance(values := fit._parameters, Listed):
            self.__set__(fit, values := values[...])
        return values

    def __set__(self, fit: "Fit", values: np.ndarray | Listed) -> None:
        vars(fit)[fit._voxelwise[0]] = values


class Fit(ReconstFit):
    """Indexing and residuals; a fit lists its per-voxel arrays in `_voxelwise`."""

    _voxelwise: ClassVar[tuple[str, ...]]
    _shared: ClassVar[tuple[str, ...]] = ("model",)
    status: np.ndarray
    #: For each voxel too, if the fit has them.
    _optional: tuple[str, ...] = ("n_outliers", "b0_factors", "grad_dev", "_noise")
    n_outliers: np.ndarray | None = None
    b0_factors: np.ndarray | None = None
    grad_dev: np.ndarray | None = None
    _noise: dict[str, np.ndarray] | None = None
    #: Its scan's attributes as they were fitted, without the image. No pickle has them.
    _fitted: Mapping[str, Any] = {}

    @property
    def _parameters(self) -> Any:
        """The first of `_voxelwise`, as it is held."""
        return vars(self)[self._voxelwise[0]]

    def _finish(self, voxels: ScanVoxels, given: object, threads: int) -> None:
        """Record what was made of the data as `given`, and give a fit's warnings."""
        scan = voxels.scan
        self.b0_factors, self.grad_dev = scan.b0_factors, scan.grad_dev
        names = _OF_SCANS if isinstance(given, Scan) else _OF_ARRAYS
        self._fitted = {x: getattr(scan, x) for x in names}
        if scan._outliers is not None or self.model.outliers != "none":
            self.n_outliers = scan._n_outliers
        self.status |= scan.status
        if failed := np.count_nonzero(self.status & Status.FAILED.value):
            warnings.warn(
                f"{failed} of {scan.mask.sum()} voxels could not be fitted (too few "
                "usable samples, or constraints that cannot be met); their maps are 0 "
                "and the status marks them",
                stacklevel=3,
            )
        uncorrected = not scan.floor_removed and self.model._compares != "magnitudes"
        if uncorrected and scan.noise and scan.noise.floor_bias > _FLOOR_BIAS:
            warnings.warn(
                "the signal at high b is near the noise floor, which raises kurtosis "
                "and lowers diffusivity; `rician=True` corrects that, and so does "
                "`denoise=True`",
                stacklevel=3,
            )

    def _refits(
        self, scan: Scan, count: int, threads: int, for_regions: bool
    ) -> Iterator[Self]:
        """The fits of `replicates` of its `scan`, as that was fitted."""
        fit, restored = self, scan._restored
        if scan.denoised and restored and not np.array_equal(restored.mask, scan.mask):
            scan = scan._with(mask=restored.mask)  # the denoiser had these neighbours
            fit = self._refit(scan, threads)

        def fitted(where: tuple[np.ndarray, ...]) -> np.ndarray:
            return fit._listed(where)._fitted_signal()

        compares = self.model._compares
        for copy in replicates(scan, fitted, count, compares, threads, for_regions):
            yield self._refit(copy, threads)

    def _listed(self, where: tuple[np.ndarray, ...]) -> Self:
        """The voxels of ``Voxels.where``, which gives a single one an axis."""
        return (self if self.shape else self[np.newaxis])[where]

    def _refit(self, scan: Scan, threads: int) -> Self:
        return self.model._fit(ScanVoxels(scan), threads)

    def _as_fitted(self, scan: Scan) -> Scan:
        """Any stage of its scan, with the mask and corrections that the fit had."""
        if not self._fitted:  # it was stored or indexed, but its voxels still show
            fitted = (self.S0_hat > 0) | (self.status > 0)  # type: ignore[attr-defined]
            return scan._with(mask=scan.mask & fitted)
        return scan._with(**self._fitted)

    def _figures(self, mask: np.ndarray, maps: Collection[str]) -> dict[str, Any]:
        """What report.json says of this kind of fit, beside its `maps`."""
        bounds = getattr(self, "on_bound", None) or {}
        shares = {name: float(where[mask].mean()) for name, where in bounds.items()}
        return {"on_bound": shares} if shares else {}

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the voxel grid."""
        return self.status.shape

    def residuals(self, data: ArrayLike | Scan) -> np.ndarray:
        """The measured minus the fitted signal.

        Parameters
        ----------
        data : Scan or array_like (..., N)
            The signal that was fitted, or another on the same grid and table.

        Returns
        -------
        ndarray (..., N)
            In the data's unit, and in float32 if they are. It is 0 outside the mask
            and where the fit failed. Samples that were left out have one too.
        """
        data = data.data if isinstance(data, Scan) else data
        image, gtab = np.atleast_2d(data), self.model.gtab
        shape = (*self.shape, len(gtab.bvals))
        if np.shape(data) != shape:
            raise ValueError(f"the data have shape {np.shape(data)}, not {shape}")
        out = np.zeros(image.shape, np.float32 if image.dtype == np.float32 else float)
        fits: Any = self if self.shape else self[np.newaxis]
        fitted = fits.S0_hat > 0
        if fitted.any():
            voxels = ScanVoxels(Scan(image, gtab, fitted))
            for part in chunks(len(voxels), CHUNK):
                some = fits[voxels.where(part)]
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
        state = {k: v for k, v in vars(self).items() if not isinstance(v, ErrorBars)}
        state.pop("_fitted", None)
        return {k: v[...] if isinstance(v, Listed) else v for k, v in state.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.status = self.status.astype(STATUS, copy=False)  # version 1 had 8 bits

    def __getitem__(self, index: Any) -> Self:
        index = index if isinstance(index, tuple) else (index,)
        self.status[index]  # too many indices must not reach the parameters' axis

        def take(values: Any) -> Any:
            if values is None:
                return None
            if isinstance(values, Listed):
                return values[index]
            if isinstance(values, dict):
                return {name: take(part) for name, part in values.items()}
            trailing = (slice(None),) * (values.ndim - self.status.ndim)
            return np.asarray(values[index + trailing])

        part = object.__new__(type(self))
        vars(part).update({name: getattr(self, name) for name in self._shared})
        for name in (*self._voxelwise, *self._optional):
            vars(part)[name] = take(vars(self).get(name))
        return part


class LeastSquaresFit(Fit):
    """A fit of the log signal, which has error bars."""

    #: Of its error bars, if they are measured.
    _shares: MeasuredShares | None = None

    def _finish(self, voxels: ScanVoxels, given: object, threads: int) -> None:
        super()._finish(voxels, given, threads)
        if self._noise is not None and is_measured(scan := voxels.scan):
            twin = object.__new__(type(self))  # a cycle would keep the scan in memory
            vars(twin).update(vars(self))
            self._shares = MeasuredShares(lambda: measured_shares(twin, scan, threads))

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if (shares := state.pop("_shares", None)) is not None:
            with suppress(ValueError):  # the table has no error bars
                state["_shares"] = shares.values
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if (values := state.get("_shares")) is not None:
            self._shares = MeasuredShares(lambda: values)

    def __getitem__(self, index: Any) -> Self:
        part = super().__getitem__(index)
        if self._shares is not None:
            index = index if isinstance(index, tuple) else (index,)
            part._shares = self._shares[(*index, slice(None))]
        return part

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
        """The noise level (...), in the data's unit, from the weighted volumes.

        It is that of the scan's noise model. Without one, and in a list of voxels, it
        comes from each voxel's own residuals. It is 0 where too few samples are to
        spare, and None for a fit that was built by hand, or stored without it.
        """
        return None if self._noise is None else self._noise["sigma"]

    @cached_property
    def std(self) -> Mapping[str, np.ndarray] | None:
        """Each metric's standard deviation (...), by name, as ``fit.std["md"]``.

        It is the scatter that noise would give in repeats, and leaves out the bias of
        constraints and the blur of a denoiser. It follows from :attr:`sigma`, the own
        scatter of the volumes of low b and the samples that were used. For a scan that
        is denoised or freed of its floor it takes a few more fits, when it is first
        read. It is 0 where it is unknown: outside the mask, without a sigma or a decay,
        and in a scan that was denoised already and has no `noise_map`.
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
