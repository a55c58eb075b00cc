"""What every model has in common."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

from dipy.core.gradients import GradientTable
from dipy.reconst.base import ReconstModel
from numpy.typing import ArrayLike

from dipy_design.core._samples import as_weights
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._threads import thread_count
from dipy_design.core._validation import choice
from dipy_design.core._voxels import as_mask
from dipy_design.preprocess import add_grad_dev, leave_out_dropouts
from dipy_design.preprocess._dark_repair import with_b0_repaired
from dipy_design.preprocess._outliers import wider_rows, without_outliers
from dipy_design.preprocess._prepare import OUTLIERS
from dipy_design.preprocess._restore import restored_like
from dipy_design.preprocess._steps import with_needed_slices
from dipy_design.reconst._fit import Fit
from dipy_design.reconst._maps import Map
from dipy_design.signals._base import SignalModel

_Fit = TypeVar("_Fit", bound=Fit)


class Model(ReconstModel, Generic[_Fit]):
    """A model keeps each of its arguments as an attribute, and nothing of a fit."""

    #: See Scheme.jitter_counts.
    _jitter_counts = False
    #: The signal model, or that of its tissue.
    _signal: SignalModel
    #: Whether its MK can go dark where that of CAIS, which `prepare` goes by, does not.
    _goes_darker = False
    #: What its cost compares: the "logs" of the signal, or "free logs" if its kurtosis
    #: has no constraints; the "signal" itself; or, by a likelihood that has the noise
    #: floor in it, the "magnitudes".
    _compares = "logs"
    #: The keys of a least-squares fit's `std`, and whether that fit weighs the log
    #: signal by the signal's square.
    _std_metrics: Sequence[str]
    _weighs_by_signal: bool
    repair_dark = False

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

    def fit(
        self,
        data: ArrayLike | Scan,
        mask: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        grad_dev: ArrayLike | None = None,
        num_threads: int | None = None,
    ) -> _Fit:
        """Fit each voxel.

        Parameters
        ----------
        data : Scan or array_like (..., N)
            The signal. Samples that are not finite and positive are left out. A Scan
            brings its mask, weights, corrections and noise model.
        mask : array_like (...), optional
            Voxels to fit; of a Scan's, if it is one.
        weights : array_like (..., N) or (N,), optional
            How often each sample counts; 0 leaves it out. They multiply the fit's
            own weights. An axis of length 1 stands for all its voxels.
        grad_dev : array_like (..., 9), optional
            Gradient nonlinearity, as in :func:`dipy_design.preprocess.prepare`.
        num_threads : int, optional
            By default, the model's.

        Returns
        -------
        ReconstFit
            Of the model's own class.
        """
        threads = self._threads(num_threads)
        scan = self._suited(self._scan(data, mask, weights, grad_dev), threads)
        fit = self._fit(voxels := ScanVoxels(scan), threads)
        fit._finish(voxels, data, threads)
        return fit

    def _fit(self, voxels: ScanVoxels, threads: int) -> _Fit:
        raise NotImplementedError

    def _check(self, scheme: Scheme) -> None:
        """Refuse a table, or a part of this model's, that does not determine it."""
        raise NotImplementedError

    def _maps(self, **settings: Any) -> dict[str, Map]:
        """The maps that its fits have, by the names of `save_metrics`."""
        raise NotImplementedError

    def _scan(
        self,
        data: ArrayLike | Scan,
        mask: ArrayLike | None,
        weights: ArrayLike | None,
        grad_dev: ArrayLike | None = None,
    ) -> Scan:
        """The arguments of `fit` as one scan, whose volumes determine the model."""
        scan = data if isinstance(data, Scan) else Scan(data, self.gtab)
        if not scan._scheme.is_same(self._scheme):
            raise ValueError("the scan has another table; give the model `scan.gtab`")
        if weights is not None:
            given = as_weights(weights, scan.shape)
            own = given if scan._weights is None else given * scan._weights
            scan = scan._with(_weights=own)
            scan = restored_like(scan, scan, "logs", self.num_threads)
        if mask is not None:
            inside = scan.mask & as_mask(mask, scan.mask.shape)
            scan = scan._with(mask=as_mask(inside, scan.mask.shape))
        if not scan._used.all():
            try:
                self._check(self._scheme[scan._used])
            except ValueError as error:
                raise ValueError(f"without the volumes of weight 0, {error}") from None
        elif self._jitter_counts:
            try:
                self._check(replace(self._scheme, jitter_counts=False))
            except ValueError as error:
                warnings.warn(f"this stored model is unsound: {error}", stacklevel=3)
        return scan if grad_dev is None else add_grad_dev(scan, grad_dev)

    def _suited(self, scan: Scan, threads: int) -> Scan:
        """`scan` after the steps that the model's own arguments ask for.

        `prepare` knows no model. So the slices that this one needs come back here, and
        a step is repeated if it has more terms or darker voxels than the step assumed.
        The noise floor is corrected as suits what the model `_compares`.
        """
        prepared, scan = scan, (noisy := scan._noisy)
        if self.outliers != "none":
            scan = leave_out_dropouts(scan, num_threads=threads)
        given, scan = scan, with_needed_slices(scan, self._check)
        if self.outliers == "voxels" or scan._outliers is not None:
            rows = wider_rows(self._scheme, self._signal.rows(self._scheme))
            if scan._outliers is None or rows is not None or scan is not given:
                scan = without_outliers(scan, rows, threads)
        changed = scan is not given
        by_fit = not (prepared.denoised or (scan.noise and scan.noise.already_denoised))
        if scan is noisy and (self._compares == "logs" or not by_fit):
            scan = prepared
        elif self._compares != "magnitudes" or not by_fit:
            scan = restored_like(scan, prepared, self._compares, threads)
        repaired = scan.b0_factors is not None
        if (self._goes_darker or changed) if repaired else self.repair_dark:
            scan = with_b0_repaired(scan, not self._goes_darker, threads)
        return scan

    def _threads(self, num_threads: int | None) -> int:
        return thread_count(self.num_threads if num_threads is None else num_threads)

    # A pickle holds the arguments alone, so that later releases can open it. Of a
    # subclass that does not keep its own as attributes, it holds those of our class,
    # and the attributes that the subclass has added.
    def __getstate__(self) -> dict[str, Any]:
        kept = all(
            hasattr(self, x.name) and x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)
            for x in inspect.signature(type(self)).parameters.values()
        )
        known = type(self) if kept else _our_class(self)
        names = *inspect.signature(known).parameters, "_jitter_counts"
        state = {name: getattr(self, name) for name in names}
        if not kept:
            plain = object.__new__(known)
            plain.__setstate__(dict(state))
            added = vars(self).keys() - vars(plain).keys()
            state["_added"] = {name: vars(self)[name] for name in added}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._jitter_counts = state.pop("_jitter_counts", True)
        added = state.pop("_added", None)
        (type(self) if added is None else _our_class(self)).__init__(self, **state)
        vars(self).update(added or {})


def _our_class(model: Model) -> type[Model]:
    return next(c for c in type(model).__mro__ if c.__module__.startswith(__package__))


def check_fit_of(fit: Fit, scan: Scan) -> None:
    """Refuse a user's `fit` unless it can be of their `scan`."""
    if not (isinstance(getattr(fit, "model", None), Model) and isinstance(scan, Scan)):
        raise TypeError("give a fit by one of dipy_design's models, and then its Scan")
    if fit.shape != scan.mask.shape or not fit.model._scheme.is_same(scan._scheme):
        raise ValueError("the fit is not of this scan: its grid or its table differs")
