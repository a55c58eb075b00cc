"""Cost and Gauss-Newton steps of the voxelwise free-water fits.

`theta` is DKI's, in units of sigma, then the water's amplitude if there is water.
"""

import numpy as np

from cython cimport floating

from likelihood cimport (
    N_FULL, N_PACKED, N_TISSUE, Likelihood, as_likelihood, linearise, misfit,
    normalise, work_size, y_size,
)
from linalg cimport aligned, cholesky, load_lanes, packed, solve, store_lanes
from simd cimport LANES, splat, vec, where_less


def evaluate(
    model,  # IN: a reconst._likelihood.Likelihood
    const floating[:, :] samples,  # IN
    const double[:, :] weights,  # IN, or None
    const double[:, :] sigma, const double[:, :] theta,  # IN
    double[:, ::1] cost,  # OUT
    const double[:, :] damping=None,  # IN
    double[:, ::1] normal=None, double[:, ::1] steps=None,  # OUT
):
    """Fill `cost` (n, 1) with minus the log-likelihood; `sigma` is (n, 1).

    With `damping` (n, 1), also fill `normal` with the packed, damped information
    and `steps` (n, P) with the Levenberg-Marquardt steps.
    """
    cdef Likelihood likelihood = as_likelihood(model, weights is not None)
    cdef Py_ssize_t count = samples.shape[0], p = likelihood.n_params, b, k, first
    cdef bint stepping = damping is not None
    cdef vec x[N_FULL]
    cdef vec score[N_FULL]
    cdef vec matrix[N_PACKED]
    cdef vec value, scale
    cdef double floor
    shapes = [(samples, likelihood.design.n_volumes), (sigma, 1), (theta, p), (cost, 1)]
    if likelihood.weighted:
        shapes += [(weights, likelihood.design.n_volumes)]
    if stepping:
        shapes += [(damping, 1), (normal, packed(p)), (steps, p)]
    if any([array.shape != (count, width) for array, width in shapes]):
        raise ValueError("the arrays do not agree in shape")
    buffer = np.zeros((work_size(&likelihood) + y_size(&likelihood)) * LANES + 8)
    cdef vec* work = aligned(buffer)
    cdef vec* y = work + work_size(&likelihood)
    with nogil:
        x[N_TISSUE] = splat(0)
        for b in range((count + LANES - 1) // LANES):
            first = b * LANES
            load_lanes(samples, first, y)
            if likelihood.weighted:
                load_lanes[double](weights, first, y + samples.shape[1])
            load_lanes(sigma, first, &value)
            normalise(&likelihood, value, y)
            load_lanes(theta, first, x)
            value = misfit(&likelihood, y, x, x[N_TISSUE], work)
            store_lanes(&value, cost, first)
            if not stepping:
                continue
            linearise(&likelihood, y, x[N_TISSUE], work, score, matrix)
            load_lanes(damping, first, &value)
            for k in range(p):  # a floor holds tissue on which the data are silent
                floor = 1 if k < N_TISSUE else 0
                matrix[packed(k) + k] += value * (matrix[packed(k) + k] + floor)
            store_lanes(matrix, normal, first)
            scale = cholesky(matrix, p, 1e-14)
            solve(matrix, p, score)
            for k in range(p):
                score[k] = where_less(splat(0), scale, score[k], splat(0))
            store_lanes(score, steps, first)
