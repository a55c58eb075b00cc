"""Least squares for S = exp(X theta), by Levenberg and Marquardt's method."""

import numpy as np

from cython cimport floating
from libc.float cimport DBL_MAX

from block cimport Block, build, finish, prepare, screen
from flags cimport FAILED, NOT_CONVERGED
from linalg cimport (
    MAX_PARAMS, cholesky, dot, load_lanes, multiply, packed, singular, solve
)
from simd cimport (
    LANES, any_less, exp_each, lane, splat, vec, vmax, vmin, vsqrt, where_less
)

# A voxel has settled when a step is expected to gain under this share of its cost.
cdef double TOLERANCE = 1e-11
cdef int STEPS = 200


cdef inline vec squared_error(Block* block, const vec* theta) noexcept nogil:
    """The cost at `theta`; leaves the prediction in `weights`."""
    cdef Py_ssize_t i
    multiply(&block.design.rows, theta, block.weights)
    for i in range(block.design.n_volumes):
        block.weights[i] = vmin(block.weights[i], splat(100))
    exp_each(block.weights, block.design.n_volumes)
    for i in range(block.design.n_volumes):
        block.weights[i] *= block.used[i]
        block.residuals[i] = block.y[i] - block.weights[i]
    return dot(block.residuals, block.residuals, block.design.n_volumes)


cdef vec levenberg_marquardt(Block* block) noexcept nogil:
    """Minimise the squared error of the signal; return 1 where it has not settled."""
    cdef Py_ssize_t i, k, p = block.design.n_params
    cdef vec trial[MAX_PARAMS]
    cdef vec zero = splat(0), busy = splat(1), damping = splat(1e-6)
    cdef vec cost, after, expected_gain, better
    for _ in range(STEPS):
        cost = squared_error(block, block.theta)
        for i in range(block.design.n_volumes):
            block.residuals[i] *= block.weights[i]
            block.weights[i] *= block.weights[i]
        build(block, block.weights)
        multiply(&block.design.columns, block.residuals, block.work)
        for k in range(p):
            block.matrix[packed(k) + k] *= 1.0 + damping
            trial[k] = block.work[k]
        better = cholesky(block.matrix, p, singular())
        solve(block.matrix, p, trial)
        expected_gain = where_less(
            zero, better, dot(trial, block.work, p), splat(DBL_MAX)
        )
        for k in range(p):
            trial[k] += block.theta[k]
        after = squared_error(block, trial)
        better = where_less(after, cost, better * busy, zero)
        for k in range(p):
            block.theta[k] = where_less(zero, better, trial[k], block.theta[k])
        damping = where_less(
            zero, better, vmax(0.2 * damping, splat(1e-9)), 10.0 * damping
        )
        busy = where_less(expected_gain, TOLERANCE * cost + 1e-24, zero, busy)
        if not any_less(zero, busy):
            break
    return busy


def refine(
    regressors,  # IN
    const floating[:, :] samples,  # IN
    const double[:, :] weights,  # IN, or None
    double[:, ::1] theta,  # IN and OUT
    unsigned short[::1] status,  # IN and OUT
):
    """Nonlinear least squares on the signal itself, from a ``wls.fit``.

    Samples at or below 0 count here, so their flag is cleared.
    """
    cdef Block block
    cdef bint weighted = weights is not None
    buffer = prepare(
        &block, regressors, np.asarray(samples), weights, np.asarray(theta), status
    )
    cdef Py_ssize_t b, i, first
    cdef vec scale, busy
    with nogil:
        for b in range((samples.shape[0] + LANES - 1) // LANES):
            first = b * LANES
            load_lanes(samples, first, block.y)
            load_lanes[double](theta, first, block.theta)
            scale = screen(&block)
            for i in range(block.design.n_volumes):
                block.y[i] = vmax(block.y[i] * scale, splat(-1e100))
            if weighted:  # the root of a weight scales a sample and its prediction
                load_lanes[double](weights, first, block.weights)
                for i in range(block.design.n_volumes):
                    block.used[i] *= vsqrt(block.weights[i])
                    block.y[i] *= block.used[i]
            block.theta[0] -= block.shift
            busy = levenberg_marquardt(&block)
            for i in range(min(<Py_ssize_t> LANES, samples.shape[0] - first)):
                status[first + i] &= FAILED
                if lane(busy, i):
                    status[first + i] |= NOT_CONVERGED
            finish(&block, theta, status, first)
