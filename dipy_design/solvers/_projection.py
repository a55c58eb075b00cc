"""The one constrained solver: from an unconstrained fit to the constrained one.

A weighted least-squares cost is ``(theta - u)' H (theta - u)`` plus a constant,
where u is the unconstrained solution. Each voxel goes to the cheapest method
that can finish it: an active set for the linear rows, an interior point if a
cone matters too, and Clarabel if that fails.
"""

import numpy as np

from dipy_design._ext import interior
from dipy_design._ext.active_set import Projector
from dipy_design.core._panels import DesignMatrix, packed_index
from dipy_design.core._status import Status
from dipy_design.core._threads import serial_blas
from dipy_design.signals._base import Constraints

#: Bounds are tightened by more than the solvers' tolerance, so that a quantity
#: which is constrained to be positive is never written as -1e-12.
_MARGIN = 4e-9
#: A row's stiffness over that of the data, which leaves an estimate on a single bound
#: the variance of a half-normal one; and the standard deviations over which it fades.
_SPRING, _REACH = 0.7, 0.25


class Projection:
    """Projection of parameters onto `constraints`."""

    def __init__(self, constraints: Constraints, margin: float = _MARGIN) -> None:
        self._lengths = np.linalg.norm(constraints.rows, axis=1)
        self._rows = np.ascontiguousarray(constraints.rows / self._lengths[:, None])
        self._bounds, self._margin = constraints.bounds, margin
        self._cones = [c._replace(floor=c.floor + margin) for c in constraints.cones]
        self._projector = Projector(self._rows) if len(self._rows) else None
        with serial_blas():
            self._matrix = DesignMatrix(self._rows)

    def no_hints(self, count: int) -> np.ndarray:
        """For each voxel's active rows, which speed up a like problem."""
        return np.full((count, self._rows.shape[1]), -1, dtype=np.intc)

    def stiffness(self, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """What the linear rows add to the inverse of a `covariance` (n, P, P).

        In repeats, a row stops some of the estimates that scatter about `theta` (n, P).
        So it acts as a spring, which is the stiffer the nearer it is.
        """
        products = np.einsum("ri,rj->rij", self._rows, self._rows)
        variances = np.tensordot(covariance, products, ((1, 2), (1, 2)))
        slack = theta @ self._rows.T - self._bounds / self._lengths
        springs = (
            _SPRING * np.exp(-0.5 * slack**2 / (_REACH**2 * variances)) / variances
        )
        return np.tensordot(springs, products, 1)

    def apply(
        self,
        normal: np.ndarray,
        theta: np.ndarray,
        status: np.ndarray,
        *,
        bounds: np.ndarray | None = None,
        hints: np.ndarray | None = None,
    ) -> None:
        """Move `theta` (n, P) in place, in the metric of the packed `normal`.

        `bounds` (n, m) replace those of the constraints. A voxel that no method
        solves becomes FAILED; none is left unconstrained.
        """
        given = np.atleast_2d(self._bounds if bounds is None else bounds)
        bounds = np.ascontiguousarray(given / self._lengths + self._margin)
        alive = (status & Status.FAILED.value == 0).view(np.uint8)
        start, pending = theta.copy(), np.zeros_like(alive)
        if self._projector is not None:
            hints = self.no_hints(len(theta)) if hints is None else hints
            pending = alive.copy()
            self._projector.project(normal, bounds, theta, hints, pending)
        if self._cones:
            interior.mark_outside(self._cones, theta, pending)
        rest = np.flatnonzero(pending & alive)
        if not len(rest):
            return
        bounds = np.broadcast_to(bounds, (len(theta), len(self._rows)))[rest]
        found, solved = start[rest], np.zeros(len(rest), dtype=np.uint8)
        interior.project(self._matrix, self._cones, normal[rest], bounds, found, solved)
        theta[rest] = found
        for voxel, own in zip(rest[solved == 0], bounds[solved == 0], strict=True):
            optimum = self._by_clarabel(normal[voxel], start[voxel], own)
            theta[voxel] = 0 if optimum is None else optimum
            status[voxel] |= Status.FALLBACK.value
            if optimum is None:
                status[voxel] = Status.FAILED

    def _by_clarabel(
        self, normal: np.ndarray, start: np.ndarray, bounds: np.ndarray
    ) -> np.ndarray | None:
        import clarabel
        from scipy import sparse

        if not (np.isfinite(normal).all() and np.isfinite(start).all()):
            return None
        n = len(start)
        rows, limits = [self._rows], [bounds]
        cones = [clarabel.NonnegativeConeT(len(bounds))]
        for cone in self._cones:
            diagonal = np.equal(*np.tril_indices(cone.size))
            scale = cone.scale * np.where(diagonal, 1, np.sqrt(2))
            rows.append(np.eye(n)[cone.index] * scale[:, None])
            limits.append(cone.floor * diagonal)
            cones.append(clarabel.PSDTriangleConeT(cone.size))
        matrix = np.vstack(rows)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_feas = 1e-10
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(normal[packed_index(n)])),
            np.zeros(n),
            sparse.csc_matrix(-matrix),
            matrix @ start - np.concatenate(limits),
            cones,
            settings,
        ).solve()
        if str(found.status) not in ("Solved", "AlmostSolved"):
            return None
        return start + np.array(found.x)


def holding(constraints: Constraints, held: slice) -> tuple[Projection, np.ndarray]:
    """The projection of the other parameters, and the rows that it keeps.

    Held at `values` (n, k), a kept row's bound falls by ``values @ row[held]``.
    """
    free = np.delete(np.arange(constraints.rows.shape[1]), held)
    kept = np.unique(constraints.rows[:, free].nonzero()[0])
    cones = tuple(
        cone._replace(index=np.searchsorted(free, cone.index))
        for cone in constraints.cones
        if np.isin(cone.index, free).all()
    )
    rest = Constraints(constraints.rows[kept][:, free], constraints.bounds[kept], cones)
    # A smaller margin leaves room around the fit from which the values came.
    return Projection(rest, _MARGIN / 4), kept
