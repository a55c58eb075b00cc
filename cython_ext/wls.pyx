"""Least squares for log S = X theta, with one voxel to a lane."""

import numpy as np

from cython cimport floating
from libc.float cimport DBL_MAX, DBL_MIN

from flags cimport FAILED, NOT_CONVERGED, SAMPLES_LEFT_OUT, least_share
from linalg cimport (
    MAX_PACKED, MAX_PARAMS, Panels, aligned, as_panels, bordered_cholesky, cholesky,
    dot, load_lanes, multiply, packed, padded, solve, solve_upper, store_lanes,
)
from normal cimport Design, as_design, normal_matrix
from simd cimport (
    LANES, any_less, lane, splat, vabs, vec, vexp, vlog, vmax, vmin, vsqrt, where_less
)

cpdef enum Start:
    UNWEIGHTED  # ordinary least squares
    MEASURED  # weights from the measured signal
    GIVEN  # the theta that is passed in

cdef double SINGULAR = 1e-13
# Samples that are left out may shrink a pivot's root by this factor at most.
cdef double MOST_INFLATION = 30
# Limits of a predicted log signal in a weight, from the voxel's largest sample.
cdef double LOWEST = -15, HIGHEST = 5
# The few volumes of low b borrow this many degrees of freedom of the others' noise.
cdef double LOW_BORROWS = 1
cdef double NLS_TOLERANCE = 1e-11
cdef int NLS_STEPS = 200


cdef struct Block:
    Design design
    Panels pseudo_inverse
    const double* ridge
    const double* pivots
    # For each volume:
    vec* y
    vec* used  # the caller's weight, or 1; 0 for a sample that is left out
    vec* weights
    vec* residuals
    # For each voxel:
    vec* theta  # with S in units of the largest sample
    vec* matrix  # with room for a border
    vec* work
    vec shift  # the logarithm of that unit
    vec complete
    vec good


cdef object prepare(
    Block* block, matrix, ridge, pivots, samples, weights, theta, status
):
    """Fill in `block`; return the buffer that it points into."""
    cdef const double[::1] ridge_view = ridge, pivot_view = pivots
    block.design = as_design(matrix)
    cdef Py_ssize_t p = block.design.n_params, n = padded(block.design.n_volumes)
    if (
        ridge_view.shape[0] != packed(p) or pivot_view.shape[0] != p
        or samples.shape != (len(status), block.design.n_volumes)
        or (weights is not None and np.shape(weights) != samples.shape)
        or theta.shape != (len(status), p)
    ):
        raise ValueError("the arrays do not agree in shape")
    block.ridge, block.pivots = &ridge_view[0], &pivot_view[0]
    buffer = np.zeros((4 * n + 2 * padded(p) + 2 * padded(packed(p))) * LANES + 8)
    block.y = aligned(buffer)
    block.used, block.weights = block.y + n, block.y + 2 * n
    block.residuals, block.theta = block.y + 3 * n, block.y + 4 * n
    block.matrix = block.theta + padded(p)
    block.work = block.matrix + padded(packed(p)) + padded(p)
    return buffer


cdef inline vec screen(Block* block) noexcept nogil:
    """Use the finite samples; return 1 / the largest."""
    cdef vec largest = splat(DBL_MIN), zero = splat(0), used, value
    cdef vec complete = splat(1)
    cdef Py_ssize_t i
    for i in range(block.design.n_volumes):
        value = block.y[i]
        used = where_less(vabs(value), splat(DBL_MAX), splat(1), zero)
        value = where_less(zero, used, value, zero)
        block.y[i], block.used[i] = value, used
        complete, largest = vmin(complete, used), vmax(largest, value)
    block.complete, block.good, block.shift = complete, splat(1), vlog(largest)
    return splat(1) / largest


cdef inline void build(Block* block, const vec* weights) noexcept nogil:
    cdef Py_ssize_t k
    normal_matrix(&block.design, weights, block.work, block.matrix)
    for k in range(packed(block.design.n_params)):
        block.matrix[k] += block.ridge[k]


cdef inline void step(Block* block) noexcept nogil:
    """Add to theta the solution for the weighted `residuals`.

    Solving for a correction keeps rounding errors relative to the residuals.
    """
    cdef Py_ssize_t k, p = block.design.n_params
    cdef vec* border = block.matrix + packed(p)
    multiply(&block.design.columns, block.residuals, border)
    block.good *= bordered_cholesky(block.matrix, p, p + 1, SINGULAR)
    solve_upper(block.matrix, p, border)
    for k in range(p):
        block.theta[k] = where_less(
            splat(0), block.good, block.theta[k] + border[k], splat(0)
        )


cdef inline void step_with_used(Block* block) noexcept nogil:
    """Solve with `used` as the only weights."""
    cdef Py_ssize_t i
    multiply(&block.design.rows, block.theta, block.residuals)
    for i in range(block.design.n_volumes):
        block.residuals[i] = block.used[i] * (block.y[i] - block.residuals[i])
    build(block, block.used)
    step(block)


cdef inline void unweighted(Block* block) noexcept nogil:
    cdef Py_ssize_t k, p = block.design.n_params
    multiply(&block.pseudo_inverse, block.y, block.theta)
    if not any_less(block.complete, splat(1)):
        return
    step_with_used(block)
    for k in range(p):
        block.good = where_less(
            block.matrix[packed(k) + k] * block.pivots[k],
            splat(MOST_INFLATION), block.good, splat(0),
        )


cdef inline void weigh(Block* block, bint measured) noexcept nogil:
    cdef Py_ssize_t i
    cdef vec level
    multiply(&block.design.rows, block.theta, block.residuals)
    for i in range(block.design.n_volumes):
        level = block.y[i] if measured else block.residuals[i]
        level = vmin(vmax(level, splat(LOWEST)), splat(HIGHEST))
        block.weights[i] = block.used[i] * vexp(2.0 * level)
        block.residuals[i] = block.weights[i] * (block.y[i] - block.residuals[i])
    build(block, block.weights)


cdef inline void measure_noise(
    Block* block, const unsigned char* groups, double spent, vec* sigmas
) noexcept nogil:
    """The noise level of the volumes of group 0, and that of groups 1 and 2.

    The first have `spent` degrees of freedom on the fit. The others, of low b, count
    about their own group's mean residual, which is the model's error and no noise.
    """
    cdef vec zero = splat(0), one = splat(1), residual, term, freedom, variance
    cdef vec count[3]
    cdef vec total[3]
    cdef vec sums[3]
    cdef vec squares[3]
    cdef Py_ssize_t i, k
    for k in range(3):
        count[k], total[k], sums[k], squares[k] = zero, splat(1e-300), zero, zero
    multiply(&block.design.rows, block.theta, block.residuals)
    for i in range(block.design.n_volumes):
        k, residual = groups[i], block.y[i] - block.residuals[i]
        term = block.weights[i] * residual
        count[k] += where_less(zero, block.used[i], one, zero)
        total[k] += block.weights[i]
        sums[k] += term
        squares[k] += term * residual
    variance = squares[0] / vmax(count[0] - spent, splat(0.5))
    term, freedom = LOW_BORROWS * variance, splat(LOW_BORROWS)
    for k in range(1, 3):
        term += vmax(squares[k] - sums[k] * sums[k] / total[k], zero)
        freedom += vmax(count[k] - 1.0, zero)
    sigmas[0], sigmas[1] = variance, term / freedom
    freedom = (count[0] - spent) * block.good
    for k in range(2):
        sigmas[k] = where_less(
            splat(0.5), freedom, vsqrt(sigmas[k]) * vexp(block.shift), zero
        )


cdef inline void mark_left_out(
    Block* block, unsigned char[:, ::1] bits, Py_ssize_t first
) noexcept nogil:
    """Set the bit of each sample that is not used, as np.packbits would."""
    cdef Py_ssize_t i, l
    for l in range(min(<Py_ssize_t> LANES, bits.shape[0] - first)):
        if not lane(block.complete, l):
            for i in range(block.design.n_volumes):
                if not lane(block.used[i], l):
                    bits[first + l, i >> 3] |= 128 >> (i & 7)


cdef inline void finish(
    Block* block, double[:, ::1] theta, unsigned short[::1] status, Py_ssize_t first
) noexcept nogil:
    cdef Py_ssize_t l, k
    block.theta[0] += block.shift
    store_lanes(block.theta, theta, first)
    for l in range(min(<Py_ssize_t> LANES, theta.shape[0] - first)):
        if not lane(block.complete, l):
            status[first + l] |= SAMPLES_LEFT_OUT
        if not lane(block.good, l) or status[first + l] & FAILED:
            status[first + l] = FAILED
            for k in range(theta.shape[1]):
                theta[first + l, k] = 0


def fit(
    matrix, ridge, pivots, const double[:, :, ::1] pseudo_inverse,
    const floating[:, :] samples,  # IN
    const double[:, :] weights,  # IN, or None
    double[:, ::1] theta,  # OUT; IN too if the start is GIVEN
    unsigned short[::1] status,  # IN and OUT
    Start start, int n_reweights,
    double[:, ::1] normal=None,  # OUT
    noise=None,  # IN and OUT
):
    """Fit `samples` (n, N) from `start`, then reweight by the predicted signal.

    `weights` (n, N), at most 1, multiply each sample's term in every pass. Column 0
    of X is ones. `ridge` (packed) is added to each normal matrix, and `pivots` (P,)
    is the diagonal of the Cholesky factor with unit weights. If given, `normal`
    receives the last weighted normal matrices, packed, and a `Noise` the residuals'
    level in the last weighted pass.
    """
    cdef Block block
    cdef bint weighted = weights is not None
    buffer = prepare(
        &block, matrix, ridge, pivots, np.asarray(samples), weights,
        np.asarray(theta), status,
    )
    cdef Py_ssize_t n = block.design.n_volumes, p = block.design.n_params, b, i
    cdef bint keep = normal is not None
    cdef vec scale, share, least = splat(least_share())
    cdef int k
    block.pseudo_inverse = as_panels(pseudo_inverse, p, n)
    if keep and (normal.shape[0] != theta.shape[0] or normal.shape[1] != packed(p)):
        raise ValueError("the normal matrices have the wrong shape")
    cdef bint measure = noise is not None
    cdef const unsigned char[::1] groups = noise.groups if measure else None
    cdef double spent = noise.spent if measure else 0
    cdef double[:, ::1] sigmas = noise.sigmas if measure else None
    cdef unsigned char[:, ::1] left_out = noise.left_out if measure else None
    cdef vec levels[2]
    if measure and (
        noise.sigmas.shape != (theta.shape[0], 2)
        or noise.left_out.shape != (theta.shape[0], (n + 7) // 8)
        or noise.groups.shape != (n,) or noise.groups.max() > 2
        or (n_reweights < 1 and start != MEASURED)
    ):
        raise ValueError("the noise needs a weighted pass, and arrays that fit")
    with nogil:
        for b in range((samples.shape[0] + LANES - 1) // LANES):
            load_lanes(samples, b * LANES, block.y)
            scale = screen(&block)
            for i in range(n):
                share = block.y[i] * scale
                block.used[i] = where_less(least, share, splat(1), splat(0))
                block.complete *= block.used[i]
                block.y[i] = block.used[i] * vlog(vmax(share, least))
            if start == GIVEN:
                load_lanes[double](theta, b * LANES, block.theta)
                block.theta[0] -= block.shift
            else:
                unweighted(&block)
            if weighted:
                load_lanes[double](weights, b * LANES, block.weights)
                for i in range(n):
                    block.used[i] *= block.weights[i]
                if start != GIVEN:
                    step_with_used(&block)
            for k in range(0 if start == MEASURED else 1, n_reweights + 1):
                weigh(&block, k == 0)
                if keep:
                    store_lanes(block.matrix, normal, b * LANES)
                step(&block)
            if measure:
                measure_noise(&block, &groups[0], spent, levels)
                store_lanes(levels, sigmas, b * LANES)
                mark_left_out(&block, left_out, b * LANES)
            finish(&block, theta, status, b * LANES)


cdef inline vec squared_error(Block* block, const vec* theta) noexcept nogil:
    """The cost at `theta`; leaves the prediction in `weights`."""
    cdef Py_ssize_t i
    multiply(&block.design.rows, theta, block.weights)
    for i in range(block.design.n_volumes):
        block.weights[i] = block.used[i] * vexp(vmin(block.weights[i], splat(100)))
        block.residuals[i] = block.y[i] - block.weights[i]
    return dot(block.residuals, block.residuals, block.design.n_volumes)


cdef vec levenberg_marquardt(Block* block) noexcept nogil:
    """Minimise the squared error of the signal; return 1 where it has not settled."""
    cdef Py_ssize_t i, k, p = block.design.n_params
    cdef vec trial[MAX_PARAMS]
    cdef vec zero = splat(0), busy = splat(1), damping = splat(1e-6)
    cdef vec cost, after, promise, better
    for _ in range(NLS_STEPS):
        cost = squared_error(block, block.theta)
        for i in range(block.design.n_volumes):
            block.residuals[i] *= block.weights[i]
            block.weights[i] *= block.weights[i]
        build(block, block.weights)
        multiply(&block.design.columns, block.residuals, block.work)
        for k in range(p):
            block.matrix[packed(k) + k] *= 1.0 + damping
            trial[k] = block.work[k]
        better = cholesky(block.matrix, p, SINGULAR)
        solve(block.matrix, p, trial)
        promise = where_less(zero, better, dot(trial, block.work, p), splat(DBL_MAX))
        for k in range(p):
            trial[k] += block.theta[k]
        after = squared_error(block, trial)
        better = where_less(after, cost, better * busy, zero)
        for k in range(p):
            block.theta[k] = where_less(zero, better, trial[k], block.theta[k])
        damping = where_less(
            zero, better, vmax(0.2 * damping, splat(1e-9)), 10.0 * damping
        )
        busy = where_less(promise, NLS_TOLERANCE * cost + 1e-24, zero, busy)
        if not any_less(zero, busy):
            break
    return busy


def refine(
    matrix, ridge, pivots,
    const floating[:, :] samples,  # IN
    const double[:, :] weights,  # IN, or None
    double[:, ::1] theta,  # IN and OUT
    unsigned short[::1] status,  # IN and OUT
):
    """Nonlinear least squares on the signal itself, from a `fit`.

    Samples at or below 0 count here, so their flag is cleared.
    """
    cdef Block block
    cdef bint weighted = weights is not None
    buffer = prepare(
        &block, matrix, ridge, pivots, np.asarray(samples), weights,
        np.asarray(theta), status,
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


def solve_packed(const double[:, :] matrices, double[:, ::1] vectors):
    """Replace each of `vectors` (n, P) by inv(matrix) @ vector; NaN if singular."""
    cdef Py_ssize_t p = vectors.shape[1], b, k
    cdef vec matrix[MAX_PACKED]
    cdef vec x[MAX_PARAMS]
    cdef vec good, blank = splat(np.nan)
    if (
        p > MAX_PARAMS or matrices.shape[0] != vectors.shape[0]
        or matrices.shape[1] != packed(p)
    ):
        raise ValueError("the arrays do not agree in shape")
    with nogil:
        for b in range((vectors.shape[0] + LANES - 1) // LANES):
            load_lanes(matrices, b * LANES, matrix)
            load_lanes[double](vectors, b * LANES, x)
            good = cholesky(matrix, p, SINGULAR)
            solve(matrix, p, x)
            for k in range(p):
                x[k] = where_less(splat(0), good, x[k], blank)
            store_lanes(x, vectors, b * LANES)
