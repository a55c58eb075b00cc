# The voxels, one to a lane, that wls.pyx and nls.pyx have in hand.

from libc.float cimport DBL_MAX, DBL_MIN

from flags cimport FAILED, SAMPLES_LEFT_OUT
from linalg cimport Panels, aligned, packed, padded, store_lanes
from normal cimport Design, as_design, normal_matrix
from simd cimport LANES, lane, splat, vabs, vec, vlog, vmax, vmin, where_less


cdef struct Block:
    Design design
    Panels pseudo_inverse
    const double* ridge  # or NULL for none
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


cdef inline object prepare(Block* block, regressors, samples, weights, theta, status):
    """Fill in `block`; return the buffer that it points into."""
    import numpy as np

    cdef const double[::1] ridge_view = regressors.ridge, pivot_view = regressors.pivots
    block.design = as_design(regressors.matrix)
    cdef Py_ssize_t p = block.design.n_params, n = padded(block.design.n_volumes)
    if (
        ridge_view.shape[0] != packed(p) or pivot_view.shape[0] != p
        or samples.shape != (len(status), block.design.n_volumes)
        or (weights is not None and np.shape(weights) != samples.shape)
        or theta.shape != (len(status), p)
    ):
        raise ValueError("the arrays do not agree in shape")
    block.ridge = &ridge_view[0] if regressors.ridge.any() else NULL
    block.pivots = &pivot_view[0]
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
    cdef vec* y = block.y
    cdef vec* in_use = block.used
    cdef Py_ssize_t i
    for i in range(block.design.n_volumes):
        value = y[i]
        used = where_less(vabs(value), splat(DBL_MAX), splat(1), zero)
        value = where_less(zero, used, value, zero)
        y[i], in_use[i] = value, used
        complete, largest = vmin(complete, used), vmax(largest, value)
    block.complete, block.good, block.shift = complete, splat(1), vlog(largest)
    return splat(1) / largest


cdef inline void build(Block* block, const vec* weights) noexcept nogil:
    cdef Py_ssize_t k
    normal_matrix(&block.design, weights, block.work, block.matrix)
    if block.ridge != NULL:
        for k in range(packed(block.design.n_params)):
            block.matrix[k] += block.ridge[k]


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
