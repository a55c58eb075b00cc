"""Least squares for log S = X theta, with one voxel to a lane."""

import numpy as np

from cython cimport floating

from block cimport Block, build, finish, prepare, screen
from flags cimport least_share
from linalg cimport (
    as_panels, bordered_cholesky, load_lanes, multiply, packed, singular, solve_upper,
    store_lanes,
)
from simd cimport (
    LANES, any_less, exp_each, lane, log_each, splat, vec, vexp, vmax, vmin, vsqrt,
    where_less,
)

cpdef enum Start:
    UNWEIGHTED  # ordinary least squares
    MEASURED  # weights from the measured signal
    GIVEN  # the theta that is passed in

# Samples that are left out may shrink a pivot's root by this factor at most.
cdef double MOST_INFLATION = 30
# Limits of a predicted log signal in a weight, from the voxel's largest sample.
cdef enum:
    LOWEST = -15
    HIGHEST = 5
# The few volumes of low b borrow this many degrees of freedom of the others' noise.
cdef double LOW_BORROWS = 1


cdef inline void take_logs(Block* block) noexcept nogil:
    """Replace each sample by its logarithm, or by 0 if it is left out."""
    cdef vec scale = screen(block), least = splat(least_share()), one = splat(1)
    cdef vec share, complete = block.complete
    cdef vec *y = block.y
    cdef vec *used = block.used
    cdef Py_ssize_t i, n = block.design.n_volumes
    for i in range(n):
        share = y[i] * scale
        used[i] = where_less(least, share, one, splat(0))
        y[i] = where_less(least, share, share, one)
        complete = vmin(complete, used[i])
    block.complete = complete
    log_each(y, n)


cdef inline void step(Block* block) noexcept nogil:
    """Add to theta the solution for the weighted `residuals`.

    Solving for a correction keeps rounding errors relative to the residuals.
    """
    cdef Py_ssize_t k, p = block.design.n_params
    cdef vec* border = block.matrix + packed(p)
    multiply(&block.design.columns, block.residuals, border)
    block.good *= bordered_cholesky(block.matrix, p, p + 1, singular())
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
    cdef Py_ssize_t i, n = block.design.n_volumes
    cdef vec *y = block.y
    cdef vec *used = block.used
    cdef vec *weights = block.weights
    cdef vec *residuals = block.residuals
    cdef const vec* level = y if measured else residuals
    multiply(&block.design.rows, block.theta, residuals)
    for i in range(n):
        weights[i] = 2.0 * vmin(vmax(level[i], splat(LOWEST)), splat(HIGHEST))
    exp_each(weights, n)
    for i in range(n):
        weights[i] *= used[i]
        residuals[i] = weights[i] * (y[i] - residuals[i])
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


def fit(
    regressors,  # IN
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
    of X is ones. If given, `normal` receives the last weighted normal matrices,
    packed, and `noise` the residuals' level in the last weighted pass. `Regressors`
    and `Residuals` are in solvers/_least_squares.py.
    """
    cdef Block block
    cdef bint weighted = weights is not None
    buffer = prepare(
        &block, regressors, np.asarray(samples), weights, np.asarray(theta), status
    )
    cdef Py_ssize_t n = block.design.n_volumes, p = block.design.n_params, b, i
    cdef bint keep = normal is not None
    cdef int k
    block.pseudo_inverse = as_panels(regressors.pseudo_inverse, p, n)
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
            take_logs(&block)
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
