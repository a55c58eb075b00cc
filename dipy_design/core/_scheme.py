"""Gradient tables in the kernels' unit, ms/µm², with their shells and shapes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from numpy.typing import ArrayLike

from dipy_design.core._sphere import group_axes

#: One s/mm² in ms/µm².
S_PER_MM2 = 1e-3
UNIT_NAMES = {1.0: "ms/µm²", S_PER_MM2: "s/mm²", 1e-9: "s/m²"}
SHAPES = {"LTE": 1.0, "PTE": -0.5, "STE": 0.0}
#: The words that are read as shapes. CTE is DIPY's cigar.
SHAPE_WORDS = {**SHAPES, "CTE": 0.5}
#: DIPY's b=0 threshold of 50 s/mm².
B0_THRESHOLD = 0.05
#: b-tensors whose b_delta differ by less than this have the same shape.
SHAPE_TOLERANCE = 0.03
#: Echo times within this many ms are the same: the signal differs by under 1%.
SAME_ECHO_TIME = 0.5
#: The most volumes that a table or a scan may have.
MAX_VOLUMES = 10_000
_SAME_AXIS_DEGREES = 3.0


def b_unit(bvals: ArrayLike) -> float:
    """The factor from `bvals` to ms/µm², recognised by their largest value."""
    largest = np.max(bvals, initial=0.0)
    if 0 < largest < 50:
        return 1.0
    return 1e-9 if largest > 1e6 else S_PER_MM2


class Shell(NamedTuple):
    """Volumes of one b-value (ms/µm²) and one b-tensor shape."""

    b: float
    b_delta: float
    volumes: np.ndarray


@dataclass(frozen=True, eq=False)
class Scheme:
    """A gradient table inside the package.

    Attributes
    ----------
    b : ndarray (N,)
        b-values in ms/µm².
    directions : ndarray (N, 3)
        Unit vectors; zero is allowed where the direction has no effect.
    b_delta : ndarray (N,)
        b-tensor shapes, from -0.5 (planar) to 1 (linear).
    unit : float
        The factor that took the user's b-values to ms/µm². It also takes a
        diffusivity from µm²/ms to the reciprocal of the user's unit.
    exact_btens : ndarray (N, 3, 3) or None
        b-tensors in ms/µm², if the user gave them. They need not be axisymmetric.
    jitter_counts : bool
        Judge the table by `nominal` alone, as format version 1 did, so that every
        model which that stored still opens.
    """

    b: np.ndarray
    directions: np.ndarray
    b_delta: np.ndarray
    unit: float = S_PER_MM2
    exact_btens: np.ndarray | None = None
    jitter_counts: bool = False

    @classmethod
    def of(
        cls, b: ArrayLike, directions: ArrayLike, b_delta: ArrayLike = 1.0
    ) -> Scheme:
        """A scheme of trusted values; `b` (ms/µm²) and `b_delta` broadcast."""
        directions = np.array(directions, dtype=float).reshape(-1, 3)
        ones = np.ones(len(directions))
        return cls(ones * np.asarray(b), directions, ones * np.asarray(b_delta))

    @classmethod
    def join(cls, *schemes: Scheme) -> Scheme:
        """The volumes of `schemes`, one after the other."""
        exact = any(scheme.exact_btens is not None for scheme in schemes)
        return cls(
            np.concatenate([scheme.b for scheme in schemes]),
            np.concatenate([scheme.directions for scheme in schemes]),
            np.concatenate([scheme.b_delta for scheme in schemes]),
            exact_btens=np.concatenate([s.btens for s in schemes]) if exact else None,
        )

    @classmethod
    def from_arrays(
        cls, bvals: ArrayLike, bvecs: ArrayLike, b_delta: ArrayLike = 1.0
    ) -> Scheme:
        """Check a user's table, in any unit, and normalise its vectors."""
        b = np.array(bvals, dtype=float)
        vectors = np.array(bvecs, dtype=float)
        if b.ndim != 1 or not b.size or vectors.shape != (b.size, 3):
            raise ValueError(
                "a table needs N b-values and N x 3 vectors, "
                f"not shapes {b.shape} and {vectors.shape}"
            )
        _refuse(~(np.isfinite(b) & (b >= 0)), "has a negative or non-finite b-value")
        shapes = parse_shapes(b_delta)
        if shapes.shape not in ((), b.shape):
            raise ValueError(f"there are {shapes.size} b_delta for {b.size} b-values")
        shapes = shapes * np.ones_like(b)
        unit = b_unit(b)
        b = b * unit
        vectors[~np.isfinite(vectors).all(axis=1)] = 0
        length = np.linalg.norm(vectors, axis=1)
        undirected = length < 1e-6
        _refuse(
            undirected & (b > B0_THRESHOLD) & (np.abs(shapes) > SHAPE_TOLERANCE),
            "is diffusion weighted but has a zero or NaN vector",
        )
        vectors[undirected] = 0
        vectors[~undirected] /= length[~undirected, None]
        # Without a direction, a linear or planar volume can only be a true b=0.
        b[undirected & (np.abs(shapes) > SHAPE_TOLERANCE)] = 0
        return cls(b, vectors, shapes, unit)

    @classmethod
    def from_gtab(cls, gtab: GradientTable) -> Scheme:
        """Check and convert a DIPY table. Its `b0s_mask` is not trusted."""
        if not isinstance(gtab, GradientTable):
            raise TypeError(f"expected a DIPY GradientTable, not {type(gtab).__name__}")
        if gtab.btens is None:
            b = gtab.bvals * b_unit(gtab.bvals)
            traces = are_traces(b, ~np.nan_to_num(gtab.bvecs).any(axis=1))
            b_delta = np.where(traces & (b > B0_THRESHOLD), 0.0, 1.0)
            return cls.from_arrays(gtab.bvals, gtab.bvecs, b_delta)
        btens = np.asarray(gtab.btens, dtype=float)
        _refuse(~np.isfinite(btens).all(axis=(1, 2)), "has a non-finite b-tensor")
        btens = (btens + btens.transpose(0, 2, 1)) / 2
        trace = np.trace(btens, axis1=1, axis2=2)
        unit = b_unit(gtab.bvals)
        _refuse(
            np.abs(trace - gtab.bvals) > 0.05 * gtab.bvals + B0_THRESHOLD / unit,
            "has a b-tensor whose trace is not its b-value; give both in one unit",
        )
        values, vectors = np.linalg.eigh(btens)
        _refuse(
            values[:, 0] < -0.02 * np.abs(trace), "has a b-tensor that is not positive"
        )
        # The symmetry axis belongs to the eigenvalue that lies apart from the others.
        prolate = values[:, 2] - values[:, 1] >= values[:, 1] - values[:, 0]
        axial = np.where(prolate, values[:, 2], values[:, 0])
        axis = np.where(prolate[:, None], vectors[:, :, 2], vectors[:, :, 0])
        share = np.divide(axial, trace, out=np.ones_like(trace), where=trace > 0)
        b_delta = np.clip(1.5 * share - 0.5, -0.5, 1).round(9) + 0.0
        given = np.nan_to_num(gtab.bvecs)
        axis[np.sum(axis * given, axis=1) < 0] *= -1
        axis = np.where(((b_delta == 0) | (trace == 0))[:, None], given, axis)
        scheme = cls.from_arrays(trace, axis, b_delta)
        return replace(scheme, exact_btens=btens * scheme.unit)

    def to_gtab(self, *, btens: bool | None = None) -> GradientTable:
        """A DIPY table in the user's unit; by default with b-tensors if needed."""
        # Twelve digits undo the rounding error of the change of unit.
        bvals = np.array([float(f"{b:.12g}") for b in self.b / self.unit])
        with_btens = not self.is_linear if btens is None else btens
        gtab = GradientTable(
            bvals[:, None] * self.directions,
            b0_threshold=B0_THRESHOLD / self.unit,
            btens=self.btens / self.unit if with_btens else None,
        )
        gtab.bvals = bvals
        gtab.bvecs = self.directions.copy()
        return gtab

    def __len__(self) -> int:
        return len(self.b)

    def __getitem__(self, index: Any) -> Scheme:
        exact = None if self.exact_btens is None else self.exact_btens[index]
        return Scheme(
            self.b[index], self.directions[index], self.b_delta[index], self.unit, exact
        )

    def is_same(self, other: Scheme) -> bool:
        """Whether the two have the same b-tensors, but for rounding."""
        same = len(self) == len(other)
        return same and np.allclose(self.btens, other.btens, atol=2e-3 * self.b_max)

    @property
    def b_max(self) -> float:
        return float(self.b.max(initial=0.0))

    @property
    def weighted(self) -> np.ndarray:
        """True for each volume that is not a b=0."""
        return self.b > B0_THRESHOLD

    @property
    def is_linear(self) -> bool:
        return bool(np.all(self.b_delta[self.weighted] > 1 - SHAPE_TOLERANCE))

    @property
    def is_trace(self) -> bool:
        """Whether it is of trace images. They are held as spherical b-tensors."""
        return are_traces(self.b, np.linalg.norm(self.directions, axis=1) == 0)

    def along_xyz(self) -> list[Scheme]:
        """The three scans whose geometric mean a trace image is."""
        return [Scheme.of(self.b, np.tile(x, (len(self), 1))) for x in np.eye(3)]

    @cached_property
    def btens(self) -> np.ndarray:
        """b-tensors (N, 3, 3) in ms/µm²."""
        if self.exact_btens is not None:
            return self.exact_btens
        delta = self.b_delta[:, None, None]
        outer = self.directions[:, :, None] * self.directions[:, None, :]
        return self.b[:, None, None] * ((1 - delta) / 3 * np.eye(3) + delta * outer)

    @property
    def is_skewed(self) -> bool:
        """Whether any b-tensor is far from having an axis of symmetry."""
        axisymmetric = replace(self, exact_btens=None).btens
        misfit = np.abs(self.btens - axisymmetric).max()
        return bool(misfit > SHAPE_TOLERANCE * self.b_max)

    def at_b(self, b: np.ndarray) -> Scheme:
        """The same shapes and directions at other b-values (N,)."""
        if self.exact_btens is None:
            return replace(self, b=b)
        scale = np.divide(b, self.b, out=np.zeros_like(b), where=self.b > 0)
        return replace(self, b=b, exact_btens=self.btens * scale[:, None, None])

    def b_levels(self) -> np.ndarray:
        """For each volume, the mean b of the volumes that differ only by jitter."""
        levels, weighted = self.b.copy(), self.weighted
        levels[~weighted] = _levels(self.b[~weighted], B0_THRESHOLD, 0)
        levels[weighted] = _levels(self.b[weighted], 0.02 * min(self.b_max, 3), 0.03)
        return levels

    def b0_groups(self) -> list[np.ndarray]:
        """The b=0 volumes by their true b, since blood fades even below 50 s/mm²."""
        b0 = np.flatnonzero(~self.weighted)
        levels = _levels(self.b[b0], 0.006, 0.1)
        return [b0[levels == level] for level in np.unique(levels)]

    @property
    def repeated_b0(self) -> np.ndarray:
        """The one of the `b0_groups` that spans most of the scan; it may be empty."""
        return max(self.b0_groups(), key=np.ptp, default=np.arange(0))

    def shape_levels(self) -> np.ndarray:
        """For each volume, the mean b_delta of its shape; 1 at b=0."""
        levels = np.ones(len(self))
        levels[self.weighted] = _levels(self.b_delta[self.weighted], SHAPE_TOLERANCE, 0)
        return levels

    def shells(self) -> list[Shell]:
        """The shells, by rising b. All b=0 volumes form one."""
        levels = np.column_stack([self.b_levels(), self.shape_levels()])
        keys, labels = np.unique(levels, axis=0, return_inverse=True)
        members = [np.flatnonzero(labels.ravel() == k) for k in range(len(keys))]
        return [
            Shell(float(self.b[volumes].mean()), float(key[1]), volumes)
            for key, volumes in zip(keys, members, strict=True)
        ]

    @cached_property
    def nominal(self) -> Scheme:
        """The scheme with its shells, shapes and axes free of rounding errors."""
        b = self.b_levels()
        b[b <= B0_THRESHOLD] = 0
        if self.is_skewed:
            return self.at_b(b)
        shapes = self.shape_levels()
        for value in SHAPES.values():
            shapes[np.abs(shapes - value) <= SHAPE_TOLERANCE] = value
        directed = (b > 0) & (shapes != 0)
        axes, labels = group_axes(self.directions[directed], _SAME_AXIS_DEGREES)
        directions = np.zeros_like(self.directions)
        directions[directed] = axes[labels]
        return Scheme(b, directions, shapes, self.unit)


def are_traces(b: np.ndarray, undirected: np.ndarray) -> bool:
    """Whether there are weighted volumes, by `b` in ms/µm², and none has a vector."""
    return bool(np.any(b > B0_THRESHOLD) and undirected[b > B0_THRESHOLD].all())


def parse_shapes(shapes: ArrayLike) -> np.ndarray:
    """b_delta from numbers, or from the words LTE, PTE, STE and CTE."""
    values = np.asarray(shapes)
    if values.dtype.kind in "US":
        words = [str(word).upper() for word in values.astype(str).ravel()]
        try:
            numbers = [SHAPE_WORDS[w] if w in SHAPE_WORDS else float(w) for w in words]
        except ValueError as error:
            raise ValueError(
                f"a b-tensor shape is LTE, PTE, STE or a number: {error}"
            ) from None
        values = np.reshape(numbers, values.shape)
    values = values.astype(float)
    _refuse(
        ~((values >= -0.501) & (values <= 1.001)).ravel(),
        "has a b_delta outside -0.5 (planar) to 1 (linear)",
    )
    return np.clip(values, -0.5, 1)


def shape_name(b_delta: float) -> str:
    """LTE, PTE or STE, or else the number."""
    for name, value in SHAPES.items():
        if abs(b_delta - value) <= SHAPE_TOLERANCE:
            return name
    return f"{b_delta:.2f}"


def btensor_table(
    bvals: ArrayLike, bvecs: ArrayLike, b_delta: ArrayLike
) -> GradientTable:
    """Build a gradient table of axisymmetric b-tensors.

    ``B = b ((1 - b_delta) / 3 I + b_delta g g')``.

    Parameters
    ----------
    bvals : array_like (N,)
        b-values, usually in s/mm². The table keeps their unit.
    bvecs : array_like (N, 3)
        Symmetry axes; for a planar volume, the plane's normal. They are
        normalised, and may be zero at b=0 and for spherical volumes.
    b_delta : float, str or array_like (N,)
        Shapes from -0.5 (planar) through 0 (spherical) to 1 (linear), or the
        words ``"PTE"``, ``"STE"``, ``"CTE"`` (0.5) and ``"LTE"``.

    Returns
    -------
    GradientTable
        With `btens` of shape (N, 3, 3).
    """
    return Scheme.from_arrays(bvals, bvecs, b_delta).to_gtab(btens=True)


def _levels(values: np.ndarray, absolute: float, relative: float) -> np.ndarray:
    """Replace each value by the mean of its group; groups have a bounded width."""
    order = np.argsort(values)
    ordered = values[order]
    levels = np.empty(len(values))
    start = 0
    while start < len(ordered):
        reach = ordered[start] + absolute + relative * abs(ordered[start])
        stop = int(np.searchsorted(ordered, reach, side="right"))
        levels[order[start:stop]] = ordered[start:stop].mean()
        start = stop
    return levels


def _refuse(bad: np.ndarray, fault: str) -> None:
    if bad.any():
        raise ValueError(f"volume {np.flatnonzero(bad)[0]} (counting from 0) {fault}")
