"""What a user allows a protocol to be, checked and turned into a problem."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_design.core._messages import counted
from dipy_design.core._scheme import S_PER_MM2, Scheme, b_unit, parse_shapes
from dipy_design.core._validation import positive, whole
from dipy_design.design._study import Study
from dipy_design.design.search._problem import Problem
from dipy_design.design.search._shells import CONSOLE_STEP
from dipy_design.design.tissue._samples import TissueSamples
from dipy_design.signals._base import SignalModel
from dipy_design.signals._msdki import Msdki

MAX_VOLUMES = 2000
_MAX_SAMPLES = 10_000
_LEAST_RANGE = 0.2


@dataclass(frozen=True, kw_only=True, eq=False)
class Request:
    """The arguments of `optimize` that limit the protocol, in the user's unit."""

    n_volumes: int | None = None
    minutes: float | None = None
    b_min: float = 0.0
    b_max: float | None = None
    n_shells: int | None = None
    shell_sizes: Sequence[int] | None = None
    free: bool = False
    shapes: Sequence[float | str] | None = None
    full_rank: bool = True
    min_b0: int | None = None
    fixed: GradientTable | None = None
    n_directions: int | None = None

    def problem(self, study: Study) -> tuple[Problem, int]:
        """The problem at the longest echo time, and how many volumes are the user's.

        Those come first in its fixed volumes, before the b=0 volumes of `min_b0`.
        """
        models = study.models
        for samples in study.all_samples:
            name = "the number of tissue samples in a design"
            whole(name, len(samples.theta), 1, _MAX_SAMPLES)
        kept = Scheme.of(0, np.empty((0, 3)))
        if self.fixed is not None:
            kept = Scheme.from_gtab(self.fixed)
        low, high = self._b_range(study.all_samples)
        shapes = _shapes(study.model, self.shapes)
        self._check_together(models, shapes)
        min_b0 = self.min_b0
        if min_b0 is None:
            min_b0 = int(low == 0 and self.shell_sizes is None)
        n_b0 = max(0, whole("min_b0", min_b0) - int(np.sum(~kept.weighted)))
        fixed = Scheme.join(kept, Scheme.of(0, np.zeros((n_b0, 3))))

        tops = Scheme.of(high, np.tile([0, 0, 1], (len(shapes), 1)), shapes)
        slowest = Scheme.join(kept, tops)
        if fault := study.scanner._beyond(slowest):
            raise ValueError(fault)
        n_free = self._length(study, slowest, len(fixed)) - len(fixed)
        if size := self._directions(models):
            n_free = self._whole_averages(n_free, size, low)
        goals = study.goals(study.snr_for(slowest))
        problem = Problem(goals, fixed, n_free, low, high, shapes, n_directions=size)
        return problem, len(kept)

    def _directions(self, models: Sequence[SignalModel]) -> int | None:
        """Those of each average, if the protocol is for the mean signal alone."""
        if list(models) != [Msdki()]:
            if self.n_directions is not None:
                raise ValueError("n_directions is for the mean signal (msdki) alone")
            return None
        if self.free:
            raise ValueError("the mean signal is of shells, so it cannot go with free")
        given = 3 if self.n_directions is None else self.n_directions
        return whole("n_directions", given, 1, MAX_VOLUMES // 3)

    def _whole_averages(self, n_free: int, size: int, low: float) -> int:
        """`n_free`, or fewer if no b=0 may make up the rest."""
        unasked = self.n_volumes is self.minutes is self.shell_sizes is None
        n_free = max(n_free, 4 * size) if unasked else n_free
        rest = n_free % size if low and self.shell_sizes is None else 0
        if rest and self.n_volumes is not None:
            warnings.warn(
                f"the protocol is {counted(rest, 'volume')} shorter than n_volumes, "
                f"as it takes whole averages of {size} directions",
                stacklevel=5,
            )
        if n_free < size:
            raise ValueError(f"{n_free} volumes are too few for {size} directions")
        return n_free - rest

    def _b_range(self, tissues: Sequence[TissueSamples]) -> tuple[float, float]:
        """The range of b in ms/µm², up to a b that a console takes."""
        if self.b_max is None:
            unit, high = S_PER_MM2, default_b_max(tissues)
        else:
            unit = b_unit(positive("b_max", self.b_max))
            high = round(int(self.b_max * unit / CONSOLE_STEP + 1e-6) * CONSOLE_STEP, 9)
        low = self.b_min * unit
        if not 0 <= low <= high - _LEAST_RANGE:
            raise ValueError(
                f"b_min must be 0 or more, and b_max {_LEAST_RANGE / unit:g} or more "
                f"above it, not {self.b_min:g} and {high / unit:g}"
            )
        return low, high

    def _check_together(
        self, models: Sequence[SignalModel], shapes: tuple[float, ...]
    ) -> None:
        for model in models if self.n_shells is not None else ():
            name = f"n_shells, which counts b=0, for {model.label}"
            whole(name, self.n_shells or 0, model.n_b_values)
        if self.shell_sizes is not None and (
            self.n_shells is not None or self.free or len(shapes) > 1
        ):
            raise ValueError(
                "shell_sizes cannot go with n_shells, free or several shapes"
            )
        if self.minutes is not None and not (
            self.n_volumes is self.shell_sizes is None
        ):
            raise ValueError(
                "minutes sets the length, so it cannot go with n_volumes or shell_sizes"
            )
        if self.free and len(models) > 1:
            raise ValueError("free anneals for one model, so it cannot go with also")

    def _length(self, study: Study, slowest: Scheme, n_fixed: int) -> int:
        """The number of volumes, with the `n_fixed` that are given."""
        models = study.models
        model = max(models, key=lambda model: model.n_params)
        n_volumes = self.n_volumes
        if self.minutes is not None:
            n_volumes = study.scanner._volumes_in(self.minutes, slowest)
            fewest = max(model.n_params, n_fixed + 1)
            if not fewest <= n_volumes <= MAX_VOLUMES:
                raise ValueError(
                    f"{self.minutes:g} minutes are too "
                    f"{'few' if n_volumes < fewest else 'many'}: they hold {n_volumes} "
                    f"volumes, and this {model.label} protocol takes {fewest} to "
                    f"{MAX_VOLUMES}"
                )
        elif self.shell_sizes is not None:
            n_volumes = _total_of(model, self.shell_sizes, n_fixed, n_volumes)
        elif n_volumes is None:
            n_volumes = max(model.defaults.n_volumes for model in models)
        if whole("n_volumes", n_volumes, 1, MAX_VOLUMES) < model.n_params:
            raise ValueError(
                f"{n_volumes} volumes are too few: {model.label} has {model.n_params} "
                "parameters, and needs at least as many volumes"
            )
        if n_volumes <= n_fixed:
            raise ValueError(
                f"n_volumes ({n_volumes}) counts the {n_fixed} fixed and b=0 volumes "
                "too, so none is left to design"
            )
        return n_volumes


def default_b_max(tissues: Sequence[TissueSamples]) -> float:
    """That of the first model with kurtosis, or else of the first, in ms/µm²."""
    return max(tissues, key=lambda one: one.model.n_b_values > 2).default_b_max


def _shapes(
    model: SignalModel, shapes: Sequence[float | str] | None
) -> tuple[float, ...]:
    if shapes is None:
        return model.defaults.shapes
    values = np.unique(parse_shapes(shapes))[::-1]
    if len(model.defaults.shapes) == 1 and values.tolist() != [1]:
        raise ValueError(f"{model.label} needs linear encoding; give no other shapes")
    if not 1 <= len(values) <= 8:
        raise ValueError(f"give 1 to 8 b-tensor shapes, not {len(values)}")
    return tuple(values.tolist())


def _total_of(
    model: SignalModel, sizes: Sequence[int], n_fixed: int, n_volumes: int | None
) -> int:
    total = n_fixed + sum(whole("a shell's size", size, 1) for size in sizes)
    if len(sizes) < (1 if n_fixed else model.n_b_values):
        raise ValueError(
            f"{model.label} needs at least {model.n_b_values} distinct b-values, "
            f"counting b=0, but {len(sizes)} shell sizes were given"
        )
    if n_volumes not in (None, total):
        raise ValueError(
            f"the shells hold {total} volumes, but n_volumes is {n_volumes}"
        )
    return total
