"""Projection onto linear inequalities, by Goldfarb and Idnani's dual method.

Minimises ``(x - u)' H (x - u)`` subject to ``rows @ x >= bounds``, starting from
the unconstrained solution u. Voxels take different paths, so only H = L L' is
handled across lanes. After that a vec holds consecutive parameters of one voxel,
in the coordinates ``L' (x - u)``, where the cost is a plain squared length.
"""

import numpy as np

from libc.math cimport INFINITY, sqrt

from linalg cimport (
    MAX_PACKED, MAX_PARAMS, aligned, cholesky, invert_factor, packed
)
from simd cimport LANES, lane, lane_sum, splat, vec, vmin, where_less

cdef enum:
    GROUP = 6  # vecs of constraints that `scan` keeps in registers
    MAX_STEPS = 600

# A constraint holds if its slack is above minus this.
cdef double TOLERANCE = 1e-10
# A normal with less than this share of its square outside the active span is in it.
cdef double DEPENDENT = 1e-20


cdef struct Rows:
    Py_ssize_t count
    Py_ssize_t n_groups
    Py_ssize_t n_params
    const double* values  # (count, n_params)
    const vec* groups  # for each group and each column in its span, GROUP vecs
    const Py_ssize_t* spans  # each group's first column, and one past its last
    vec* bounds  # of the voxel in hand; padded with a bound that always holds


cdef struct State:
    Py_ssize_t n  # parameters
    Py_ssize_t width  # vecs that hold them
    Py_ssize_t n_active
    Py_ssize_t n_scans, n_additions
    vec* by_column  # inv(L)
    vec* by_row
    vec* basis  # orthonormal; the active normals are triangle' @ basis
    vec* start  # u
    vec* x
    vec* shift  # L' (x - u)
    vec* normal
    double triangle[MAX_PARAMS][MAX_PARAMS]  # [column][row], upper triangular
    double multipliers[MAX_PARAMS]
    int active[MAX_PARAMS]


cdef inline double inner(const vec* a, const vec* b, Py_ssize_t width) noexcept nogil:
    cdef vec total = a[0] * b[0]
    cdef Py_ssize_t i
    for i in range(1, width):
        total += a[i] * b[i]
    return lane_sum(total)


cdef inline void combine(
    const vec* vectors, Py_ssize_t width, const double* weights,
    Py_ssize_t first, Py_ssize_t stop, Py_ssize_t i, vec* out,
) noexcept nogil:
    """out[i] += the weighted sum of vec i of vectors `first` to `stop`."""
    cdef vec s0 = out[i], s1 = splat(0), s2 = splat(0), s3 = splat(0)
    cdef const vec* entry = vectors + first * width + i
    cdef Py_ssize_t j = first
    while j + 4 <= stop:
        s0 += entry[0] * weights[j]
        s1 += entry[width] * weights[j + 1]
        s2 += entry[2 * width] * weights[j + 2]
        s3 += entry[3 * width] * weights[j + 3]
        entry += 4 * width
        j += 4
    while j < stop:
        s0 += entry[0] * weights[j]
        entry += width
        j += 1
    out[i] = (s0 + s1) + (s2 + s3)


cdef inline Py_ssize_t scan(const Rows* rows, const double* x) noexcept nogil:
    """The most violated constraint, or -1."""
    cdef vec sums[GROUP]
    cdef vec lowest = splat(-TOLERANCE), where = splat(-1), value
    cdef const vec* entry = rows.groups
    cdef Py_ssize_t group, j
    cdef int k, best = 0
    for group in range(rows.n_groups):
        for k in range(GROUP):
            sums[k] = -rows.bounds[group * GROUP + k]
        for j in range(rows.spans[2 * group], rows.spans[2 * group + 1]):
            value = splat(x[j])
            for k in range(GROUP):
                sums[k] += entry[k] * value
            entry += GROUP
        for k in range(GROUP):
            where = where_less(sums[k], lowest, splat(group * GROUP + k), where)
            lowest = vmin(sums[k], lowest)
    for k in range(1, LANES):
        if lane(lowest, k) < lane(lowest, best):
            best = k
    if lane(where, best) < 0:
        return -1
    return <Py_ssize_t> lane(where, best) * LANES + best


cdef inline double slack(
    const Rows* rows, Py_ssize_t row, const double* x
) noexcept nogil:
    cdef const double* values = rows.values + row * rows.n_params
    cdef double total = -(<const double*> rows.bounds)[row]
    cdef Py_ssize_t j, whole = rows.n_params // LANES
    for j in range(whole * LANES, rows.n_params):
        total += values[j] * x[j]
    if whole:
        total += inner(<const vec*> values, <const vec*> x, whole)
    return total


cdef inline Py_ssize_t any_violated(
    const Rows* rows, const double* x, Py_ssize_t hint, Py_ssize_t* n_scans
) noexcept nogil:
    """The `hint` if that is violated, which spares a `scan`."""
    if 0 <= hint < rows.count and slack(rows, hint, x) < -TOLERANCE:
        return hint
    n_scans[0] += 1
    return scan(rows, x)


cdef inline double orthogonalise(State* s, double* overlap) noexcept nogil:
    """Move the active span from `normal` to `overlap`; return the square left."""
    cdef double minus[MAX_PARAMS]
    cdef Py_ssize_t i, j
    for j in range(s.n_active):
        minus[j] = -inner(s.basis + j * s.width, s.normal, s.width)
        overlap[j] -= minus[j]
    for i in range(s.width):
        combine(s.basis, s.width, minus, 0, s.n_active, i, s.normal)
    return inner(s.normal, s.normal, s.width)


cdef inline void drop(State* s, Py_ssize_t leaving, double* overlap) noexcept nogil:
    """Take a constraint out by Givens rotations, which `normal` follows."""
    cdef Py_ssize_t i, j, k = s.n_active - 1
    cdef double c, z, a, b, length
    cdef vec upper, lower
    for j in range(leaving, k):
        s.active[j], s.multipliers[j] = s.active[j + 1], s.multipliers[j + 1]
        a, b = s.triangle[j + 1][j], s.triangle[j + 1][j + 1]
        length = sqrt(a * a + b * b)
        c, z = a / length, b / length
        for i in range(j):
            s.triangle[j][i] = s.triangle[j + 1][i]
        s.triangle[j][j] = length
        for i in range(j + 2, k + 1):
            a, b = s.triangle[i][j], s.triangle[i][j + 1]
            s.triangle[i][j], s.triangle[i][j + 1] = c * a + z * b, c * b - z * a
        a, b = overlap[j], overlap[j + 1]
        overlap[j], overlap[j + 1] = c * a + z * b, c * b - z * a
        for i in range(j * s.width, (j + 1) * s.width):
            upper, lower = s.basis[i], s.basis[i + s.width]
            s.basis[i], s.basis[i + s.width] = (
                c * upper + z * lower, c * lower - z * upper
            )
    for i in range(s.width):
        s.normal[i] += overlap[k] * s.basis[k * s.width + i]
    s.n_active = k


cdef bint enforce(
    State* s, const Rows* rows, Py_ssize_t row, double gap
) noexcept nogil:
    """Close the `gap` of a violated constraint; False if that cannot be done."""
    cdef double overlap[MAX_PARAMS]
    cdef double pull[MAX_PARAMS]
    cdef double whole, square, step, value, multiplier = 0
    cdef Py_ssize_t i, j, leaving
    for i in range(s.width):
        s.normal[i] = splat(0)
        combine(
            s.by_column, s.width, rows.values + row * s.n,
            0, min(s.n, (i + 1) * LANES), i, s.normal,
        )
    whole = inner(s.normal, s.normal, s.width)
    for j in range(s.n_active):
        overlap[j] = 0
    square = orthogonalise(s, overlap)
    if square < 1e-3 * whole:  # cancellation has cost digits
        square = orthogonalise(s, overlap)
    for _ in range(s.n_active + 1):  # each round but the last drops an active row
        step, leaving = INFINITY, -1
        if square > DEPENDENT * whole and s.n_active < s.n:
            step = gap / square
        for j in range(s.n_active):
            pull[j] = overlap[j]
        for j in range(s.n_active - 1, -1, -1):
            value = pull[j] / s.triangle[j][j]
            pull[j] = value
            for i in range(j):
                pull[i] -= s.triangle[j][i] * value
            if value > 0 and s.multipliers[j] < step * value:
                step, leaving = s.multipliers[j] / value, j
        if not step < INFINITY:
            return False
        for j in range(s.n_active):
            s.multipliers[j] = max(s.multipliers[j] - step * pull[j], 0.0)
        for i in range(s.width):
            s.shift[i] += step * s.normal[i]
        multiplier += step
        if leaving < 0:
            break
        gap = max(gap - step * square, 0.0)
        drop(s, leaving, overlap)
        square += overlap[s.n_active] * overlap[s.n_active]
    j, s.n_additions = s.n_active, s.n_additions + 1
    for i in range(j):
        s.triangle[j][i] = overlap[i]
    s.triangle[j][j] = sqrt(square)
    value = 1 / s.triangle[j][j]
    s.active[j], s.multipliers[j], s.n_active = row, multiplier, j + 1
    for i in range(s.width):
        s.basis[j * s.width + i] = value * s.normal[i]
        s.x[i] = s.start[i]
        combine(s.by_row, s.width, <double*> s.shift, i * LANES, s.n, i, s.x)
    return True


cdef bint project(
    State* s, const Rows* rows, Py_ssize_t first, int* hints
) noexcept nogil:
    """Solve one voxel, starting with the `first` constraint, which it violates.

    `hints` lists other likely ones, and receives the active.
    """
    cdef const double* x = <double*> s.x
    cdef Py_ssize_t i, row
    cdef double gap
    s.n_active = 0
    for i in range(s.width):
        s.x[i], s.shift[i] = s.start[i], splat(0)
    if not enforce(s, rows, first, -slack(rows, first, x)):
        return False
    for i in range(s.n):
        if not 0 <= hints[i] < rows.count:
            break
        gap = -slack(rows, hints[i], x)
        if gap > TOLERANCE and not enforce(s, rows, hints[i], gap):
            return False
    for _ in range(MAX_STEPS):
        row, s.n_scans = scan(rows, x), s.n_scans + 1
        if row < 0:
            for i in range(s.n):
                hints[i] = s.active[i] if i < s.n_active else -1
            return inner(s.x, s.x, s.width) < INFINITY
        if not enforce(s, rows, row, -slack(rows, row, x)):
            return False
    return False


cdef class Projector:
    """The constraint `rows` (m, P), each of about unit length."""

    cdef Rows rows
    cdef object buffers

    def __init__(self, const double[:, ::1] rows):
        cdef Py_ssize_t size = GROUP * LANES, n = rows.shape[1]
        if not rows.shape[0] or n > MAX_PARAMS:
            raise ValueError("the constraint rows have the wrong shape")
        blocks = np.pad(rows, ((0, size), (0, 0)))
        blocks = blocks[: (len(rows) + size - 1) // size * size].reshape(-1, size, n)
        used = blocks.any(axis=1)
        cdef Py_ssize_t[:, ::1] spans = np.column_stack(
            [used.argmax(axis=1), n - used[:, ::-1].argmax(axis=1)]
        )
        cdef double[::1] flat = np.concatenate(
            [block[:, a:b].T.ravel() for block, (a, b) in zip(blocks, spans)]
        )
        buffer = np.empty(flat.shape[0] + 8)
        cdef double* groups = <double*> aligned(buffer)
        cdef Py_ssize_t i
        for i in range(flat.shape[0]):
            groups[i] = flat[i]
        self.buffers = rows, spans, buffer
        self.rows = Rows(
            rows.shape[0], len(blocks), n,
            &rows[0, 0], <vec*> groups, &spans[0, 0], NULL,
        )

    def project(
        self, const double[:, ::1] normal, const double[:, ::1] bounds,  # IN
        double[:, ::1] theta, int[:, ::1] hints,  # IN and OUT
        unsigned char[::1] pending,  # IN and OUT
    ):
        """Move each `pending` row of `theta` (n, P) from u to the optimum.

        `normal` (n, packed) is H, `bounds` is (n, m) or (1, m), and `hints`
        (n, P) is padded with -1. A voxel that is solved is no longer pending;
        any other keeps its u. Returns the numbers of scans and of rows added.
        """
        cdef Rows rows = self.rows
        cdef State s
        cdef vec factor[MAX_PACKED]
        cdef vec inverse[MAX_PACKED]
        cdef vec good
        cdef Py_ssize_t queue[LANES]
        cdef Py_ssize_t violated[LANES]
        cdef Py_ssize_t n = rows.n_params, count = theta.shape[0], following = 0
        cdef Py_ssize_t width = (n + LANES - 1) // LANES, filled, voxel, i, j, l
        cdef double value
        if (
            theta.shape[1] != n or pending.shape[0] != count
            or normal.shape[0] != count or normal.shape[1] != packed(n)
            or hints.shape[0] != count or hints.shape[1] != n
            or bounds.shape[0] not in (1, count) or bounds.shape[1] != rows.count
        ):
            raise ValueError("the arrays do not agree in shape")
        buffer = np.zeros(((3 * n + 4) * width + rows.n_groups * GROUP) * LANES + 8)
        s.n_scans, s.n_additions = 0, 0
        s.n, s.width, s.by_column = n, width, aligned(buffer)
        s.by_row, s.basis = s.by_column + n * width, s.by_column + 2 * n * width
        s.start = s.basis + n * width
        s.x, s.shift, s.normal = (
            s.start + width, s.start + 2 * width, s.start + 3 * width
        )
        rows.bounds = s.start + 4 * width
        with nogil:
            for i in range(rows.n_groups * GROUP * LANES):
                (<double*> rows.bounds)[i] = bounds[0, i] if i < rows.count else -1
            while following < count:
                filled = 0
                while following < count and filled < LANES:
                    if pending[following]:
                        take_bounds(&rows, bounds, following)
                        violated[filled] = any_violated(
                            &rows, &theta[following, 0], hints[following, 0], &s.n_scans
                        )
                        if violated[filled] < 0:
                            pending[following] = 0
                        else:
                            queue[filled] = following
                            filled += 1
                    following += 1
                if not filled:
                    break
                for l in range(LANES):
                    voxel = queue[min(l, filled - 1)]
                    for i in range(packed(n)):
                        (<double*> factor)[i * LANES + l] = normal[voxel, i]
                good = cholesky(factor, n, 1e-14)
                invert_factor(factor, n, inverse)
                for l in range(filled):
                    voxel = queue[l]
                    take_bounds(&rows, bounds, voxel)
                    for i in range(n):
                        (<double*> s.start)[i] = theta[voxel, i]
                        for j in range(i + 1):
                            value = (<double*> inverse)[(packed(i) + j) * LANES + l]
                            (<double*> (s.by_row + i * width))[j] = value
                            (<double*> (s.by_column + j * width))[i] = value
                    if lane(good, l) and project(
                        &s, &rows, violated[l], &hints[voxel, 0]
                    ):
                        pending[voxel] = 0
                        for i in range(n):
                            theta[voxel, i] = (<double*> s.x)[i]
        return s.n_scans, s.n_additions


cdef inline void take_bounds(
    Rows* rows, const double[:, ::1] bounds, Py_ssize_t voxel
) noexcept nogil:
    cdef Py_ssize_t i
    if bounds.shape[0] > 1:
        for i in range(rows.count):
            (<double*> rows.bounds)[i] = bounds[voxel, i]
