"""The odds that each sample of a voxel is an outlier, with one voxel to a lane.

A sample is either its model's value with normal noise, or an outlier. Outliers are
nearly always dropouts, which lie anywhere between 0 and that value. The fit
``log S = X theta`` and each sample's chance of being sound are updated in turn.
"""

import numpy as np

from cython cimport floating
from libc.float cimport DBL_MAX, DBL_MIN

from flags cimport least_share
from linalg cimport (
    Panels, aligned, as_panels, cholesky, copies, invert, load_lanes, multiply, packed,
    padded, singular, solve, store_lanes,
)
from normal cimport Design, as_design, normal_matrix
from simd cimport (
    LANES, exp_each, log_each, splat, vabs, vec, vmax, vmin, vsqrt, where_less
)

cdef int N_ROUNDS = 6
# In the first rounds, the fit is still bent by the outliers, so no sample's chance of
# being sound falls below this.
cdef int EARLY_ROUNDS = 2
cdef double EARLY_FLOOR = 0.05
cdef double MOST_LEVERAGE = 0.99
# Bright outliers are this much rarer than dark ones.
cdef double BRIGHT = 0.03
cdef double ROOT_TWO_PI = 2.5066282746310002


cdef struct Block:
    Design design
    Panels forms  # takes a matrix's distinct sums to x' M x for each volume
    Py_ssize_t n_forms
    # For each volume, see `Volumes` in reconst/_quality/_outliers.py:
    const double* counted
    const double* noise_factor
    const double* model_error
    # For each sample, in units of the voxel's largest:
    vec* signal
    vec* y  # its logarithm
    vec* used  # 1, or 0 if it is left out already
    vec* sound  # its chance of being no outlier
    vec* fitted  # the fit of y
    vec* weights
    vec* spread  # x' inv(X' W X) x
    vec* exponentials[2]  # scratch
    vec* evidence
    # For each voxel:
    vec* theta
    vec* matrix
    vec* work
    vec good


cdef inline vec load(Block* block) noexcept nogil:
    """Scale `signal`, and choose the samples as wls does; return the largest."""
    cdef vec zero = splat(0), largest = splat(DBL_MIN), least = splat(least_share())
    cdef vec scale, value
    cdef Py_ssize_t i
    for i in range(block.design.n_volumes):
        value = block.signal[i]
        block.signal[i] = where_less(vabs(value), splat(DBL_MAX), value, zero)
        largest = vmax(largest, block.signal[i])
    scale = splat(1) / largest
    for i in range(block.design.n_volumes):
        value = block.signal[i] * scale
        block.used[i] = where_less(least, value, splat(1), zero)
        block.signal[i] = vmax(value, least)
        block.y[i] = block.signal[i]
        block.sound[i], block.fitted[i] = block.used[i], zero
    log_each(block.y, block.design.n_volumes)
    block.good = splat(1)
    return largest


cdef inline void refit(Block* block) noexcept nogil:
    """Weigh by `sound` and the last fit's square; leave the factor in `matrix`."""
    cdef Py_ssize_t i, p = block.design.n_params
    for i in range(block.design.n_volumes):
        block.weights[i] = 2.0 * block.fitted[i]
    exp_each(block.weights, block.design.n_volumes)
    for i in range(block.design.n_volumes):
        block.weights[i] *= block.sound[i]
        block.spread[i] = block.weights[i] * block.y[i]
    normal_matrix(&block.design, block.weights, block.work, block.matrix)
    multiply(&block.design.columns, block.spread, block.theta)
    block.good *= cholesky(block.matrix, p, singular())
    solve(block.matrix, p, block.theta)
    multiply(&block.design.rows, block.theta, block.fitted)
    for i in range(block.design.n_volumes):
        block.fitted[i] = vmin(vmax(block.fitted[i], splat(-15)), splat(5))


cdef inline void find_spread(Block* block) noexcept nogil:
    cdef Py_ssize_t i, j, k
    invert(block.matrix, block.design.n_params, block.work)
    for k in range(block.n_forms):
        block.work[k] = splat(0)
    for i in range(block.design.n_params):
        for j in range(i + 1):
            k = packed(i) + j
            block.work[block.design.index[k]] += block.matrix[k] * (
                block.design.factor[k] * copies(i, j)
            )
    multiply(&block.forms, block.work, block.spread)


cdef inline vec freedom_of(Block* block, Py_ssize_t i) noexcept nogil:
    """1 minus the leverage of sample i."""
    return 1.0 - vmin(block.weights[i] * block.spread[i], splat(MOST_LEVERAGE))


cdef inline void sum_squares(Block* block, vec* squares, vec* freedom) noexcept nogil:
    """The squared residuals of the sound samples, and their degrees of freedom."""
    cdef vec residual, share
    cdef vec* predicted = block.exponentials[0]
    cdef Py_ssize_t i
    for i in range(block.design.n_volumes):
        predicted[i] = block.fitted[i]
    exp_each(predicted, block.design.n_volumes)
    squares[0], freedom[0] = splat(0), splat(0)
    for i in range(block.design.n_volumes):
        residual = block.signal[i] - predicted[i]
        share = block.sound[i] * block.counted[i]
        squares[0] += share * residual * residual
        freedom[0] += share * freedom_of(block, i)


cdef inline void weigh_samples(
    Block* block, vec variance, double odds, double floor
) noexcept nogil:
    """Compare each sample with what the others predict, which it has not bent.

    The sample's noise is normal, but the prediction's error is log-normal. So that
    error is scaled to a signal between the two, their geometric mean.
    """
    cdef vec* expected = block.exponentials[0]
    cdef vec* surprise = block.exponentials[1]
    cdef vec inflation, level, error, gap
    cdef Py_ssize_t i, n = block.design.n_volumes
    for i in range(n):
        level = block.y[i] - (block.y[i] - block.fitted[i]) / freedom_of(block, i)
        expected[i] = vmin(vmax(level, splat(-15)), splat(5))
    exp_each(expected, n)
    for i in range(n):
        inflation = splat(1) / freedom_of(block, i)
        error = expected[i] * block.model_error[i]
        error = variance * block.noise_factor[i] + error * error
        error *= 1.0 + block.spread[i] * inflation * expected[i] * block.signal[i]
        gap = block.signal[i] - expected[i]
        surprise[i] = vmin(0.5 * gap * gap / error, splat(60))
        # An outlier's density, 1 / expected, over a sound sample's normal one.
        block.evidence[i] = (
            block.used[i] * where_less(gap, splat(0), splat(1), splat(BRIGHT))
            * vsqrt(error) * ROOT_TWO_PI / expected[i]
        )
    exp_each(surprise, n)
    for i in range(n):
        block.evidence[i] *= surprise[i]
        block.sound[i] = block.used[i] * vmax(
            splat(1) / (1.0 + odds * block.evidence[i]), splat(floor)
        )


def weigh_evidence(
    matrix, const double[:, :, ::1] forms, volumes,  # IN
    const floating[:, :] samples,  # IN
    const double[:, :] sigma,  # IN
    double trust, double share,
    double[:, ::1] evidence,  # OUT
    double[:, ::1] noise,  # OUT
):
    """Fill `evidence` (n, N): each sample's likelihood as an outlier over as sound.

    A `share` of all samples are outliers. `sigma` (n, 1) is the noise level expected
    in each voxel, and counts as `trust` degrees of freedom beside the voxel's own
    residuals. `noise` (n, 2) receives the level of those alone, and their degrees of
    freedom. A voxel that cannot be fitted gets zeros.
    """
    cdef Block block
    cdef const double[::1] counted = volumes.counted, factor = volumes.noise_factor
    cdef const double[::1] model_error = volumes.model_error
    block.design = as_design(matrix)
    cdef Py_ssize_t count = samples.shape[0], n = block.design.n_volumes
    cdef Py_ssize_t p = block.design.n_params, stride = padded(n), b, i
    block.n_forms = len(matrix.products.left)
    block.forms = as_panels(forms, n, block.n_forms)
    if (
        np.shape(samples) != (count, n) or np.shape(evidence) != (count, n)
        or np.shape(sigma) != (count, 1) or np.shape(noise) != (count, 2)
        or np.shape(volumes) != (3, n)
    ):
        raise ValueError("the arrays do not agree in shape")
    block.counted, block.noise_factor = &counted[0], &factor[0]
    block.model_error = &model_error[0]
    buffer = np.zeros((10 * stride + padded(p) + 2 * padded(packed(p))) * LANES + 8)
    block.signal = aligned(buffer)
    block.y, block.used = block.signal + stride, block.signal + 2 * stride
    block.sound, block.fitted = block.signal + 3 * stride, block.signal + 4 * stride
    block.weights, block.spread = block.signal + 5 * stride, block.signal + 6 * stride
    block.evidence, block.theta = block.signal + 7 * stride, block.signal + 10 * stride
    block.exponentials[:] = [block.signal + 8 * stride, block.signal + 9 * stride]
    block.matrix = block.theta + padded(p)
    block.work = block.matrix + padded(packed(p))
    cdef vec zero = splat(0), largest, expected, squares = zero, freedom = zero
    cdef vec found[2]
    cdef int k
    with nogil:
        for b in range((count + LANES - 1) // LANES):
            load_lanes(samples, b * LANES, block.signal)
            load_lanes[double](sigma, b * LANES, &expected)
            largest = load(&block)
            expected = vmin(expected / largest, splat(1e6))
            refit(&block)
            for k in range(N_ROUNDS):
                refit(&block)
                find_spread(&block)
                sum_squares(&block, &squares, &freedom)
                weigh_samples(
                    &block,
                    (squares + trust * expected * expected) / (freedom + trust + 1e-9),
                    share / (1 - share),
                    EARLY_FLOOR if k < EARLY_ROUNDS else 1e-6,
                )
            found[0], found[1] = largest * vsqrt(squares / (freedom + 1e-9)), freedom
            for i in range(2):
                found[i] = where_less(zero, block.good, found[i], zero)
            for i in range(n):
                block.evidence[i] = where_less(
                    zero, block.good, block.evidence[i], zero
                )
            store_lanes(found, noise, b * LANES)
            store_lanes(block.evidence, evidence, b * LANES)
