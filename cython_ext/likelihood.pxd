# The likelihood of DKI with free water, one voxel to a lane.
#
# The signal is in units of sigma: `exp(X theta) + amplitude * water`. A sample
# that is left out is stored as infinity. If the samples have weights, which multiply
# their log-likelihoods, those follow the N samples in `y`.
#
# For a sample y of the signal A, and z = y A, minus the log-likelihood is
#
#     (y - A)^2 / 2 - log(exp(-z) I0(z))
#
# up to a constant, and its derivative in A is -(y - A) + y (1 - I1(z) / I0(z)).
# Gaussian noise has the first term of each alone. For the root sum of squares of n
# coils, I(n-1)(z) / z^(n-1) takes the place of I0(z), and In(z) / z^(n-1) that of I1(z).

from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY

from linalg cimport multiply, packed, padded
from normal cimport Design, as_design, normal_matrix
from simd cimport exp_each, prefetch, splat, vabs, vec, vlog, vmax, vmin, where_less

cdef enum:
    N_TISSUE = 22
    N_FULL = 23
    N_PACKED = 276
    N_TERMS = 16


cdef struct Likelihood:
    Design design
    Py_ssize_t n_params  # N_TISSUE without water
    const double* water  # its attenuation in each volume
    const double* series  # core._rician.bessel_series, or NULL if Gaussian
    double n_coils
    double centre  # of the series
    bint weighted


cdef inline Likelihood as_likelihood(model, bint weighted) except *:
    """View a reconst._likelihood.Likelihood, which the caller keeps alive."""
    cdef Likelihood out
    cdef const double[::1] water = model.water
    cdef const double[:, ::1] series = model.series
    out.design = as_design(model.matrix)
    if (
        out.design.n_params != N_TISSUE or water.shape[0] != out.design.n_volumes
        or series.shape[0] not in (0, 2) or series.shape[1] != N_TERMS
        or model.n_params not in (N_TISSUE, N_FULL)
    ):
        raise ValueError("the likelihood's arrays do not agree in shape")
    out.n_params, out.water, out.series = model.n_params, &water[0], NULL
    out.weighted, out.n_coils, out.centre = weighted, model.n_coils, 2 * model.n_coils + 2
    if series.shape[0]:
        out.series = &series[0, 0]
    return out


cdef inline Py_ssize_t work_size(const Likelihood* model) noexcept nogil:
    return 3 * padded(model.design.n_volumes) + padded(N_PACKED)


cdef inline Py_ssize_t y_size(const Likelihood* model) noexcept nogil:
    return 2 * model.design.n_volumes if model.weighted else model.design.n_volumes


cdef inline void normalise(
    const Likelihood* model, vec sigma,  # IN
    vec* y,  # IN and OUT
) noexcept nogil:
    """Divide samples by sigma. A magnitude cannot be negative, so it becomes 0."""
    cdef vec scale = splat(1) / sigma, value
    cdef Py_ssize_t i
    for i in range(model.design.n_volumes):
        value = y[i] * scale
        if model.series != NULL:
            value = vmax(value, splat(0))
        y[i] = where_less(vabs(y[i]), splat(DBL_MAX), value, splat(INFINITY))


cdef inline vec polynomial(const double* c, vec t) noexcept nogil:
    cdef vec t2 = t * t
    cdef vec t4 = t2 * t2
    return (
        ((c[0] + c[1] * t) + (c[2] + c[3] * t) * t2)
        + ((c[4] + c[5] * t) + (c[6] + c[7] * t) * t2) * t4
        + (
            ((c[8] + c[9] * t) + (c[10] + c[11] * t) * t2)
            + ((c[12] + c[13] * t) + (c[14] + c[15] * t) * t2) * t4
        ) * (t4 * t4)
    )


cdef inline vec squared_bessel(const Likelihood* model, vec inverse) noexcept nogil:
    """(exp(-z) I0(z))^(2 / (2 n_coils - 1)), given 1 / (z + centre)."""
    cdef vec scaled = polynomial(model.series, 1.0 - 2 * model.centre * inverse)
    return scaled * scaled * inverse


cdef inline vec weighted_misfit(
    const Likelihood* model, const vec* y, const vec* tissue, vec amplitude,  # IN
) noexcept nogil:
    """The sum in `misfit` with weights, which need a logarithm for each sample."""
    cdef vec zero = splat(0), total = splat(0), signal, value, term, inverse
    cdef Py_ssize_t i, n = model.design.n_volumes
    for i in range(n):
        signal = tissue[i] + amplitude * model.water[i]
        value = where_less(y[i], splat(DBL_MAX), y[i], zero)
        term = (value - signal) * (value - signal)
        if model.series != NULL:
            inverse = splat(1) / (value * signal + model.centre)
            value = vmax(squared_bessel(model, inverse), splat(DBL_MIN))
            term -= (2 * model.n_coils - 1) * vlog(value)
        total += where_less(y[i], splat(DBL_MAX), y[n + i] * term, zero)
    return 0.5 * total


cdef inline vec misfit(
    const Likelihood* model, const vec* y, const vec* theta, vec amplitude,  # IN
    vec* work,  # OUT: it begins with the tissue's signal
) noexcept nogil:
    """Minus the log-likelihood, up to a constant.

    It takes several short passes, in which the processor overlaps many samples.
    """
    cdef Py_ssize_t i, first, n = model.design.n_volumes
    cdef vec* tissue = work
    cdef vec* inverses = work + padded(n)
    cdef vec zero = splat(0), limit = splat(DBL_MAX), total = splat(0)
    cdef vec product, signal, residual
    multiply(&model.design.rows, theta, tissue)
    for i in range(n):
        prefetch(y + i)
        tissue[i] = vmin(tissue[i], splat(60))
    exp_each(tissue, n)
    if model.weighted:
        return weighted_misfit(model, y, tissue, amplitude)
    for i in range(n):
        signal = tissue[i] + amplitude * model.water[i]
        residual = where_less(y[i], limit, y[i] - signal, zero)
        total += residual * residual
        product = where_less(y[i], limit, y[i], zero) * signal
        inverses[i] = splat(1) / (product + model.centre)
    if model.series == NULL:
        return 0.5 * total
    for first in range(0, n, 16):  # one logarithm serves sixteen Bessel terms
        product = splat(1)
        for i in range(first, min(first + 16, n)):
            product *= squared_bessel(model, inverses[i])
        total -= (2 * model.n_coils - 1) * vlog(vmax(product, splat(DBL_MIN)))
    return 0.5 * total


cdef inline void linearise(
    const Likelihood* model, const vec* y, vec amplitude,  # IN
    vec* work,  # IN: the tissue's signal, which is lost
    vec* score, vec* information,  # OUT
) noexcept nogil:
    """The score and the packed information, just after a `misfit` into `work`.

    The parameters are theta, then the water's amplitude. A magnitude counts as
    ``A^2 / (A^2 + n_coils)`` of a Gaussian sample, which is within 7% of the truth; that
    shapes steps and proposals, but moves no estimate.
    """
    cdef Py_ssize_t i, n = model.design.n_volumes
    cdef vec* tissue = work
    cdef vec* pulls = work + padded(n)
    cdef vec* cross = work + 2 * padded(n)
    cdef vec* rest = work + 3 * padded(n)
    cdef vec zero = splat(0), water_score = splat(0), water_information = splat(0)
    cdef vec signal, value, pull, weight, inverse
    for i in range(n):
        signal = tissue[i] + amplitude * model.water[i]
        weight = where_less(y[i], splat(DBL_MAX), splat(1), zero)
        value = where_less(zero, weight, y[i], zero)
        pull = weight * (value - signal)
        if model.series != NULL:
            inverse = splat(1) / (value * signal + model.centre)
            pull -= value * inverse * polynomial(
                model.series + N_TERMS, 1.0 - 2 * model.centre * inverse
            )
            weight *= signal * signal / (signal * signal + model.n_coils)
        if model.weighted:
            pull, weight = pull * y[n + i], weight * y[n + i]
        water_score += pull * model.water[i]
        water_information += weight * (model.water[i] * model.water[i])
        pulls[i], cross[i] = pull * tissue[i], weight * tissue[i] * model.water[i]
        tissue[i] *= weight * tissue[i]
    normal_matrix(&model.design, tissue, rest, information)
    multiply(&model.design.columns, pulls, rest)
    for i in range(N_TISSUE):
        score[i] = rest[i]
    if model.n_params == N_FULL:
        multiply(&model.design.columns, cross, rest)
        for i in range(N_TISSUE):
            information[packed(N_TISSUE) + i] = rest[i]
        score[N_TISSUE], information[N_PACKED - 1] = water_score, water_information
