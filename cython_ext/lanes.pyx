"""The vector maths and the batched linear algebra, callable from Python."""

import numpy as np

from libc.math cimport NAN

from linalg cimport (
    MAX_PACKED, MAX_PARAMS, PANEL, cholesky, invert, load_lanes, log_determinant,
    packed, singular, solve, store_lanes,
)
from simd cimport LANES, lane, lane_sum, splat, vec, vexp, vlog, where_less

N_LANES = LANES
PANEL_WIDTH = PANEL


def exp_and_log(const double[::1] x):
    """The kernels' own exp(x) and log(x)."""
    cdef Py_ssize_t i
    cdef double[:, ::1] out = np.empty((2, x.shape[0]))
    for i in range(x.shape[0]):
        out[0, i] = lane(vexp(splat(x[i])), LANES - 1)
        out[1, i] = lane(vlog(splat(x[i])), LANES - 1)
    return np.asarray(out)


def multiply_add(Py_ssize_t repeats):
    """Run independent multiply-adds; return their flop count and their sum."""
    cdef vec sums[PANEL]
    cdef vec factor = splat(1 - 1.0 / repeats), total = splat(0)
    cdef Py_ssize_t i
    cdef int k
    with nogil:
        for k in range(PANEL):
            sums[k] = splat(k)
        for i in range(repeats):
            for k in range(PANEL):
                sums[k] = sums[k] * factor + factor
        for k in range(PANEL):
            total += sums[k]
    return 2 * LANES * PANEL * repeats, lane_sum(total)


def invert_positive(
    double[:, :, ::1] matrices,  # IN and OUT
    double[::1] log_dets,  # OUT
    double tolerance,
):
    """Invert symmetric matrices in place; those not positive definite become NaN."""
    cdef Py_ssize_t count = matrices.shape[0], n = matrices.shape[1]
    cdef Py_ssize_t block, first, i, j, m
    cdef int l
    cdef vec a[MAX_PACKED]
    cdef vec work[MAX_PACKED]
    cdef vec good, log_det
    cdef double* flat = <double*> a
    cdef double blank, value
    if n > MAX_PARAMS or matrices.shape[2] != n or log_dets.shape[0] != count:
        raise ValueError("the matrices have the wrong shape")
    with nogil:
        for block in range((count + LANES - 1) // LANES):
            first = block * LANES
            for l in range(LANES):
                m = min(first + l, count - 1)
                for i in range(n):
                    for j in range(i + 1):
                        flat[(packed(i) + j) * LANES + l] = matrices[m, i, j]
            good = cholesky(a, n, tolerance)
            log_det = log_determinant(a, n)
            invert(a, n, work)
            for l in range(min(<Py_ssize_t> LANES, count - first)):
                m = first + l
                blank = 0 if lane(good, l) else NAN
                log_dets[m] = lane(log_det, l) + blank
                for i in range(n):
                    for j in range(i + 1):
                        value = flat[(packed(i) + j) * LANES + l] + blank
                        matrices[m, i, j] = value
                        matrices[m, j, i] = value


def solve_packed(
    const double[:, :] matrices,  # IN
    double[:, ::1] vectors,  # IN and OUT
):
    """Replace each of `vectors` (n, P) by inv(matrix) @ vector; NaN if singular."""
    cdef Py_ssize_t p = vectors.shape[1], b, k
    cdef vec matrix[MAX_PACKED]
    cdef vec x[MAX_PARAMS]
    cdef vec good, blank = splat(NAN)
    if (
        p > MAX_PARAMS or matrices.shape[0] != vectors.shape[0]
        or matrices.shape[1] != packed(p)
    ):
        raise ValueError("the arrays do not agree in shape")
    with nogil:
        for b in range((vectors.shape[0] + LANES - 1) // LANES):
            load_lanes(matrices, b * LANES, matrix)
            load_lanes[double](vectors, b * LANES, x)
            good = cholesky(matrix, p, singular())
            solve(matrix, p, x)
            for k in range(p):
                x[k] = where_less(splat(0), good, x[k], blank)
            store_lanes(x, vectors, b * LANES)
