"""Yan et al.'s alternating iteration scheme, direction by direction."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design._ext import ais, lanes
from dipy_design.core._samples import Samples
from dipy_design.core._scan import Scan, ScanVoxels
from dipy_design.core._scheme import Scheme
from dipy_design.core._sphere import group_axes
from dipy_design.core._status import STATUS, Status, flag_high_kurtosis, flag_no_decay
from dipy_design.core._threads import CHUNK, chunks, map_chunks, thread_pool
from dipy_design.core._validation import choice, positive, whole
from dipy_design.reconst._base import Model
from dipy_design.reconst._fit import Fit
from dipy_design.reconst._maps import S0_MAP, Map, attribute_maps
from dipy_design.reconst._smoothing import AIS_METHODS, check_grid, side_weight
from dipy_design.signals._dki import Dki, diffusivity_floor
from dipy_design.signals._resolution import merged_b

DIRECTIONAL_MAPS = attribute_maps("adc", "akc", "md", "mk") | S0_MAP
#: The kernels see every table as if it had the paper's b_max, in ms/µm², so that
#: one tolerance suits any tissue.
_B_MAX = 2.5
_START_B = 0.8
_ON_BOUND = 1e-4
#: Smoothed iterations between two looks at Ctrl-C, times the grid's size.
_SLICE_OF_WORK = 2e7


class _Limits(NamedTuple):
    """``D >= floor`` and ``0 <= K <= 3 / (b_max D)``; a b_max of 0 leaves both free."""

    floor: float
    b_max: float
    #: A voxel has settled when D and K change by less than this.
    tolerance: float


class _Direction(NamedTuple):
    """The volumes of one direction, and their columns in ``log S = -x1 D + x2 V``."""

    volumes: np.ndarray
    x1: np.ndarray
    x2: np.ndarray
    roles: np.ndarray
    #: The same two columns for the reference volumes, from which x1 and x2 count.
    origin: tuple[float, float]


class DirectionalAisFit(Fit):
    """Apparent diffusivity and kurtosis along each acquired direction.

    Attributes
    ----------
    adc : ndarray (..., n_directions)
        In the reciprocal of the table's unit.
    akc : ndarray (..., n_directions)
        Apparent kurtosis.
    S0_hat : ndarray (...)
        The signal at b=0.
    status : ndarray (...) of uint16
        Flags of :class:`dipy_design.core.Status`, for any of the directions.
    """

    _voxelwise = ("adc", "akc", "S0_hat", "status")

    def __init__(
        self,
        model: DirectionalAisModel,
        adc: np.ndarray,
        akc: np.ndarray,
        S0_hat: np.ndarray,
        status: np.ndarray,
    ) -> None:
        self.model, self.adc, self.akc = model, adc, akc
        self.S0_hat, self.status = S0_hat, status

    @property
    def directions(self) -> np.ndarray:
        """The unit vectors (n_directions, 3), in order of appearance."""
        return self.model.directions

    @property
    def md(self) -> np.ndarray:
        """The mean (...) of `adc`; MD, if the directions are even or orthogonal."""
        return self.adc.mean(axis=-1)

    def mk(self) -> np.ndarray:
        """The mean (...) of `akc`. With few directions it depends on orientation."""
        return self.akc.mean(axis=-1)

    @property
    def on_bound(self) -> dict[str, np.ndarray] | None:
        """From CAIS and SCAIS, the voxels (...) with a direction on a bound.

        "k_min" is K = 0, and "k_max" the upper bound.
        """
        model = self.model
        if not model.fit_method.endswith("CAIS"):
            return None
        # K as a share of its upper bound
        share = self.akc * self.adc * (model._scheme.b_max / model._scheme.unit / 3)
        found = {"k_min": (share < _ON_BOUND).any(axis=-1) & (self.S0_hat > 0)}
        if model.upper_bound:
            found["k_max"] = (share > 1 - _ON_BOUND).any(axis=-1)
        return found

    def _figures(self, mask: np.ndarray, maps: Collection[str]) -> dict[str, Any]:
        figures = {"model": "directional", "directions": self.directions}
        return figures | super()._figures(mask, maps)

    def predict(self, gtab: GradientTable, S0: ArrayLike = 1.0) -> np.ndarray:
        """As :meth:`KurtosisFit.predict`, at any b along the fitted directions."""
        scheme = Scheme.from_gtab(gtab)
        Dki().check_shapes(scheme)
        cosines = np.abs(scheme.directions @ self.directions.T)
        limit = np.cos(np.radians(2 * self.model.max_angle))
        astray = np.flatnonzero(scheme.weighted & (cosines.max(axis=1) < limit))
        if len(astray):
            raise ValueError(
                f"volume {astray[0]} is along none of the fitted directions; "
                "only AisDkiModel can predict others"
            )
        line = cosines.argmax(axis=1)
        decay = self.adc[..., line] * (scheme.b / self.model._scheme.unit)
        return np.asarray(S0)[..., None] * np.exp(
            decay**2 * self.akc[..., line] / 6 - decay
        )


class DirectionalAisModel(Model[DirectionalAisFit]):
    """The alternating iteration scheme (AIS) of Yan et al. 2014.

    D and K along each direction are updated in turn, in closed form, from a
    three-point start. The weights are the squares of the measured signal.

    Parameters
    ----------
    gtab : GradientTable
        Linear encoding along one or more directions, each with at least three
        b-values, counting b=0.
    fit_method : {"CAIS", "UAIS", "SCAIS", "SUAIS"}, optional
        UAIS is unconstrained. CAIS clips D to ``0.01 / b_max`` or more, and K to
        ``0 <= K <= 3 / (b_max D)``. The S forms compute K from a smoothed D, and
        report the unsmoothed D.
    fwhm, upper_bound, num_threads : optional
        As in :class:`AisDkiModel`.
    max_angle : float, optional
        Vectors within this many degrees of an axis, in either sign, share it.
    tolerance : float, optional
        Stop when K, and D times ``b_max / 2.5``, change by less. The paper's 1e-3
        stops well short of the optimum.
    max_iterations : int, optional
        A voxel that needs more is flagged.

    Attributes
    ----------
    directions : ndarray (n_directions, 3)
        The axes found in the table.

    Raises
    ------
    ValueError
        If a direction has too few b-values.
    """

    def __init__(
        self,
        gtab: GradientTable,
        fit_method: str = "CAIS",
        *,
        fwhm: float = 1.0,
        max_angle: float = 5.0,
        tolerance: float = 1e-6,
        max_iterations: int = 5000,
        upper_bound: bool = True,
        num_threads: int | None = None,
    ) -> None:
        super().__init__(gtab, num_threads)
        self.fit_method = choice("fit_method", fit_method, AIS_METHODS)
        self.fwhm = positive("fwhm", fwhm)
        self.max_angle = positive("max_angle", max_angle)
        self.tolerance = positive("tolerance", tolerance)
        self.max_iterations = whole("max_iterations", max_iterations, 1, 1_000_000)
        scheme = self._scheme
        self.directions, volumes = self._group(scheme)
        self._scale = _B_MAX / scheme.b_max
        self._lines = [self._line(own) for own in volumes]
        constrained = self.fit_method.endswith("CAIS")
        self.upper_bound = bool(upper_bound)
        bounding_b = _B_MAX if self.upper_bound else 1e-30
        self._limits = _Limits(
            diffusivity_floor(scheme.b_max) / self._scale,
            bounding_b if constrained else 0,
            self.tolerance,
        )

    def _group(self, scheme: Scheme) -> tuple[np.ndarray, list[np.ndarray]]:
        """The axes, and the weighted volumes of each, which must determine it."""
        Dki().check_shapes(scheme)
        weighted = np.flatnonzero(scheme.weighted)
        if not len(weighted):
            raise ValueError("the table has no diffusion-weighted volume")
        axes, labels = group_axes(scheme.directions[weighted], self.max_angle)
        volumes = [weighted[labels == k] for k in range(len(axes))]
        for own in volumes:
            part = scheme[own]
            part = part if scheme.jitter_counts else part.at_b(merged_b(part.b))
            count = len(np.unique(part.b_levels())) + (not scheme.weighted.all())
            if count < 3:
                raise ValueError(
                    f"the direction of volume {own[0]} has {count} distinct "
                    "b-values, counting b=0, and the directional model needs 3; it "
                    "suits tables with the same directions in two or more shells"
                )
        return axes, volumes

    def _check(self, scheme: Scheme) -> None:
        if len(self._group(scheme)[0]) < len(self.directions):
            raise ValueError("the table lacks one of the model's directions")

    def _maps(self, **settings: Any) -> dict[str, Map]:
        return DIRECTIONAL_MAPS

    def _suited(self, scan: Scan, threads: int) -> Scan:
        """Without the corrections that rest on tensors."""
        why = "in the directional fit, which has no tensors"
        if scan.grad_dev is not None:
            raise ValueError(f"`grad_dev` cannot be allowed for {why}")
        if scan._outliers is not None:
            message = f'`outliers="voxels"` leaves out only slices {why}'
            warnings.warn(message, stacklevel=3)
        if scan.b0_factors is not None:
            warnings.warn(f"`repair_dark=True` has no effect {why}", stacklevel=3)
        plain = scan._with(_outliers=None, _outliers_kept=False, b0_factors=None)
        return super()._suited(plain, threads)

    def _line(self, own: np.ndarray) -> _Direction:
        volumes = np.concatenate([np.flatnonzero(~self._scheme.weighted), own])
        part = self._scheme[volumes]
        level = np.where(part.weighted, part.b_levels(), 0) * self._scale
        levels = np.unique(level)
        middle = levels[1:-1][np.argmin(np.abs(levels[1:-1] - _START_B))]
        roles = np.where(
            np.isin(level, [middle, levels[-1]]), ais.Role.START, ais.Role.OTHER
        )
        roles[level == levels[0]] = ais.Role.REFERENCE
        b = part.b * self._scale
        origin = b[level == levels[0]].mean(), np.mean(b[level == levels[0]] ** 2) / 6
        return _Direction(
            volumes, b - origin[0], b**2 / 6 - origin[1], roles.astype(np.intc), origin
        )

    def _fit(self, voxels: ScanVoxels, threads: int) -> DirectionalAisFit:
        n = len(self._lines)
        status = voxels.zeros(dtype=STATUS)
        fit = DirectionalAisFit(
            self, voxels.zeros(n), voxels.zeros(n), voxels.zeros(), status
        )
        if self.fit_method.startswith("S"):
            check_grid(voxels.shape, self.fit_method)
            self._fit_smoothed(fit, voxels, threads)
        else:
            self._fit_plain(fit, voxels, threads)
        failed = status & Status.FAILED.value > 0
        fit.adc[failed], fit.akc[failed], fit.S0_hat[failed] = 0, 0, 0
        status[failed] = Status.FAILED
        flag_high_kurtosis(status, fit.mk())
        return fit

    def _fit_plain(
        self, fit: DirectionalAisFit, voxels: ScanVoxels, threads: int
    ) -> None:
        def work(part: slice) -> None:
            samples, found = voxels.samples(part), []
            for line in self._lines:
                state, reference, flags = self._start(
                    line, samples.of_volumes(line.volumes)
                )
                changes = np.empty(state.shape[1])
                ais.iterate(state, self._limits, self.max_iterations, changes)
                n = len(samples)
                found.append(
                    self._finish(line, state[:, :n], changes[:n], reference, flags)
                )
            adc, akc, s0, status = (np.transpose(x) for x in zip(*found, strict=True))
            voxels.put(fit.adc, part, adc)
            voxels.put(fit.akc, part, akc)
            voxels.put(fit.S0_hat, part, s0.mean(axis=1))
            voxels.put(fit.status, part, np.bitwise_or.reduce(status, axis=1))

        map_chunks(work, len(voxels), CHUNK, threads, self.fit_method)

    def _fit_smoothed(
        self, fit: DirectionalAisFit, voxels: ScanVoxels, threads: int
    ) -> None:
        """Iterate each direction on the mask's bounding box, with an empty border."""
        where = np.array(np.unravel_index(voxels.index, (*voxels.shape, 1)[:3]))
        where += 1 - where.min(axis=1, keepdims=True)
        box = where.max(axis=1) + 2
        strides = np.array([box[1] * box[2], box[2], 1], dtype=np.intp)
        cells, size, stop = strides @ where, _whole_lanes(box.prod()), threading.Event()
        n_steps = int(np.clip(_SLICE_OF_WORK / size, 1, self.max_iterations))
        side = side_weight(self.fwhm)

        def work(k: int) -> tuple[np.ndarray, ...]:
            line, grid = self._lines[k], np.zeros((ais.STATE_ROWS, size))
            reference = np.empty(len(cells))
            flags = np.empty(len(cells), dtype=STATUS)
            for part in chunks(len(cells), 8 * CHUNK):
                state, reference[part], flags[part] = self._start(
                    line, voxels.samples(part, line.volumes)
                )
                grid[:, cells[part]] = state[:, : part.stop - part.start]
            scratch = np.zeros((5, size))
            for _ in range(self.max_iterations // n_steps):
                if stop.is_set() or ais.iterate_smoothed(
                    grid, strides, side, self._limits, n_steps, scratch
                ):
                    break
            return self._finish(
                line, grid[:, cells], scratch[0, cells], reference, flags
            )

        everyone = slice(None)
        s0, status = np.zeros(len(cells)), np.zeros(len(cells), dtype=STATUS)
        for batch in chunks(len(self._lines), threads):
            with thread_pool(threads) as pool:
                try:
                    found = list(pool.map(work, range(batch.start, batch.stop)))
                except BaseException:
                    stop.set()
                    raise
            for k, (adc, akc, own_s0, flags) in enumerate(found, batch.start):
                fit.adc.reshape(-1, len(self._lines))[voxels.index, k] = adc
                fit.akc.reshape(-1, len(self._lines))[voxels.index, k] = akc
                s0 += own_s0 / len(self._lines)
                status |= flags
        voxels.put(fit.S0_hat, everyone, s0)
        voxels.put(fit.status, everyone, status)

    def _start(self, line: _Direction, samples: Samples) -> tuple[np.ndarray, ...]:
        """The kernels' state, the reference signal and the status."""
        state = np.zeros((ais.STATE_ROWS, _whole_lanes(len(samples))))
        reference = np.empty(len(samples))
        flags = np.zeros(len(samples), dtype=STATUS)
        ais.start(
            samples.values,
            samples.relative_weights,
            line.x1,
            line.x2,
            line.roles,
            self._limits,
            state,
            reference,
            flags,
        )
        return state, reference, flags

    def _finish(
        self,
        line: _Direction,
        state: np.ndarray,
        changes: np.ndarray,
        reference: np.ndarray,
        flags: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """ADC, AKC, S0 and the status."""
        d = np.maximum(state[ais.D_ROW], 0)
        flags[changes > self.tolerance] |= Status.NOT_CONVERGED.value
        flag_no_decay(flags, d, _B_MAX)
        k = np.where(flags & Status.NOT_POSITIVE.value, 0, state[ais.K_ROW])
        s0 = reference * np.exp(line.origin[0] * d - line.origin[1] * d * d * k)
        return d * (self._scale * self._scheme.unit), k, s0, flags


def _whole_lanes(count: int) -> int:
    return int(-(-count // lanes.N_LANES) * lanes.N_LANES)
