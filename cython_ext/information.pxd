"""The Fisher information of one noisy sample, as a weight on its Jacobian."""

from simd cimport splat, vec, vexp, vsqrt

cdef enum:
    MAX_COMPARTMENTS = 4


cdef struct Noise:
    double snr
    double centre
    const double* series  # see core._rician.information_series
    Py_ssize_t n_terms


cdef inline Noise make_noise(
    double snr, double centre, const double[::1] series
) noexcept:
    cdef Noise noise = Noise(snr, centre, NULL, series.shape[0])
    if noise.n_terms:
        noise.series = &series[0]
    return noise


cdef inline void weigh(const Noise* noise, vec* values, Py_ssize_t n) noexcept nogil:
    """Turn n compartments' exponents into amplitudes times sqrt(information).

    IN noise. IN and OUT values (n).
    """
    cdef vec a = splat(0), t, this, last, following, weight = splat(1)
    cdef Py_ssize_t c, k
    for c in range(n):
        values[c] = vexp(values[c]) * noise.snr
        a += values[c]
    if noise.n_terms:
        t = 2.0 * (a - noise.centre) / (a + noise.centre)
        this, last = splat(0), splat(0)
        for k in range(noise.n_terms - 1, 0, -1):  # Clenshaw's recurrence
            following = t * this + (noise.series[k] - last)
            last = this
            this = following
        weight = a * vsqrt((0.5 * t * this + (noise.series[0] - last)) / (1.0 + a * a))
    for c in range(n):
        values[c] *= weight
